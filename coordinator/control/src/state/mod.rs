//! The replicated state. Every coordinator gets the same one by applying the same commands of the Raft log.
//!
//! Nothing here may depend on a clock, on chance or on the order of a hash table. `docs/coordinators.md`
//! says how the state is backed up and restored.

mod dirty;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

pub use dirty::DirtyTable;
use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{
    Act, Change, ClusterMap, Command, Member, MembershipTable, NodeId, Sample, StateImage, Tally, Timeline,
};

/// The oldest membership tables are forgotten past this many rows in all.
const MOST_MEMBERSHIP_ROWS: usize = 20_000;
/// The oldest acts of the audit log are forgotten past this many.
const MOST_AUDIT_ACTS: usize = 10_000;
/// The oldest samples are forgotten past this many, which at one a minute is two weeks.
const MOST_SAMPLES: usize = 14 * 24 * 60;

/// All that the coordinators agree on.
#[derive(Debug, Default, PartialEq)]
pub struct State {
    /// The current cluster map. Each change replaces it with a new one.
    pub map: Arc<ClusterMap>,
    /// The keys that some home has missed.
    pub dirty: DirtyTable,
    /// The nodes' states after each epoch in which one joined, left, or went on, to sleep or down, oldest first.
    pub membership: VecDeque<MembershipTable>,
    /// Each node's running totals, as a leader last saved them.
    pub tallies: BTreeMap<NodeId, Tally>,
    /// What operators have changed, oldest first.
    pub audit: VecDeque<Act>,
    /// The power and the load over time. The leader adds a sample about once a minute.
    pub timeline: Timeline,
}

/// Adds a sample to a timeline and to its totals, and forgets the samples that are too old.
pub fn extend_timeline(timeline: &mut Timeline, sample: Sample) {
    timeline.node_seconds_on += f64::from(sample.nodes_on * sample.seconds);
    timeline.node_seconds_off += f64::from(sample.nodes_off * sample.seconds);

    let excess = (timeline.samples.len() + 1).saturating_sub(MOST_SAMPLES);
    timeline.samples.drain(..excess);
    timeline.samples.push(sample);
}

impl State {
    /// Applies one command of the Raft log. A command that is rejected changes nothing.
    pub fn apply(&mut self, command: &Command) -> Result<(), Rejection> {
        self.apply_with(command, None)
    }

    /// Like [`Self::apply`]. For a change, `next_map` may be what [`ClusterMap::apply`] has made of this state's map
    /// and that change. That takes long for a large map, so a caller that locks the state does it beforehand.
    pub fn apply_with(&mut self, command: &Command, next_map: Option<Arc<ClusterMap>>) -> Result<(), Rejection> {
        let Some(kind) = &command.kind else { return Err(Rejection::UnknownAction) };
        match kind {
            Kind::Change(change) => match next_map {
                Some(next) => self.change_map(change, next),
                None => self.change_map(change, Arc::new(self.map.apply(change)?)),
            },
            Kind::NoteDirty(dirty) => self.dirty.note_all(&dirty.lists, &self.map),
            Kind::SaveTallies(saved) => self.tallies.extend(saved.tallies.iter().map(|tally| (tally.node, *tally))),
            Kind::NoteSample(sample) => extend_timeline(&mut self.timeline, *sample),
            Kind::Nothing(_) => {}
            Kind::RestoreRecords(backup) => self.restore_records(backup)?,
        }

        if let Some(act) = &command.act {
            self.audit.push_back(Act { epoch: Some(self.map.epoch.0), ..act.clone() });
        }
        keep_newest(&mut self.audit, MOST_AUDIT_ACTS);
        Ok(())
    }

    fn change_map(&mut self, change: &Change, next: Arc<ClusterMap>) {
        assert_eq!(change.parent, self.map.epoch, "the next map was made from this state's map");

        // The phases of sleep all show as "asleep", so a step from one to the next adds no table.
        let states_look_the_same = shown_states(&next).eq(shown_states(&self.map));
        if !states_look_the_same {
            self.add_membership_table(&next, &change.reason);
        }

        self.map = next;
        self.dirty.fit_to(&self.map);
    }

    fn add_membership_table(&mut self, map: &ClusterMap, reason: &str) {
        let members: Vec<Member> =
            map.members().map(|node| Member { name: node.name.clone(), state: node.state }).collect();
        let most_tables = MOST_MEMBERSHIP_ROWS / members.len().max(1);
        self.membership.push_back(MembershipTable { epoch: map.epoch, reason: reason.to_owned(), members });
        keep_newest(&mut self.membership, most_tables);
    }

    /// Takes from a backup all but its map and its dirty table. The map is restored afterwards, by a change.
    fn restore_records(&mut self, backup: &StateImage) -> Result<(), Rejection> {
        if self.map.is_formed() {
            return Err(Rejection::AlreadyFormed);
        }
        *self = State { map: self.map.clone(), dirty: DirtyTable::default(), ..State::from_image(backup.clone()) };
        Ok(())
    }

    /// The whole state, for a Raft snapshot.
    pub fn image(&self) -> StateImage {
        StateImage { dirty: self.dirty.lists().collect(), ..self.backup() }
    }

    /// The state for a backup. It leaves out the dirty table, whose loss costs only a scan.
    pub fn backup(&self) -> StateImage {
        StateImage {
            map: ClusterMap::clone(&self.map),
            dirty: Vec::new(),
            audit: self.audit.iter().cloned().collect(),
            timeline: self.timeline.clone(),
            membership: self.membership.iter().cloned().collect(),
            tallies: self.tallies.values().copied().collect(),
        }
    }

    /// The state that [`Self::image`] was taken of.
    pub fn from_image(image: StateImage) -> State {
        let mut dirty = DirtyTable::default();
        for list in &image.dirty {
            dirty.note(list);
        }
        State {
            map: Arc::new(image.map),
            dirty,
            membership: image.membership.into(),
            audit: image.audit.into(),
            timeline: image.timeline,
            tallies: image.tallies.into_iter().map(|tally| (tally.node, tally)).collect(),
        }
    }
}

/// Each member's state as users see it.
fn shown_states(map: &ClusterMap) -> impl Iterator<Item = &'static str> {
    map.members().map(|node| node.state.word())
}

fn keep_newest<T>(oldest_first: &mut VecDeque<T>, most: usize) {
    let excess = oldest_first.len().saturating_sub(most);
    oldest_first.drain(..excess);
}
