//! The replicated state. Every coordinator gets the same one by applying the same commands.

mod dirty;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

pub use dirty::DirtyTable;
use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{
    Act, Change, ClusterMap, Command, Member, MembershipTable, Node, NodeId, Sample, StateImage, Tally, Timeline,
};

/// The oldest membership tables are forgotten past this many rows in all.
const MEMBERSHIP_ROWS: usize = 20_000;
const AUDIT_ACTS: usize = 10_000;
/// Two weeks of minutes.
const SAMPLES: usize = 14 * 24 * 60;

#[derive(Debug, Default, PartialEq)]
pub struct State {
    pub map: Arc<ClusterMap>,
    pub dirty: DirtyTable,
    /// The epochs in which a node went on, to sleep or down, oldest first.
    pub membership: VecDeque<MembershipTable>,
    pub tallies: BTreeMap<NodeId, Tally>,
    /// What operators have changed, oldest first.
    pub audit: VecDeque<Act>,
    pub timeline: Timeline,
}

pub fn extend_timeline(timeline: &mut Timeline, sample: Sample) {
    timeline.node_seconds_on += f64::from(sample.nodes_on * sample.seconds);
    timeline.node_seconds_off += f64::from(sample.nodes_off * sample.seconds);
    timeline.samples.drain(..timeline.samples.len().saturating_sub(SAMPLES - 1));
    timeline.samples.push(sample);
}

impl State {
    /// A rejected command changes nothing.
    pub fn apply(&mut self, command: &Command) -> Result<(), Rejection> {
        match command.kind.as_ref().ok_or(Rejection::UnknownAction)? {
            Kind::Change(change) => self.change_map(change)?,
            Kind::NoteDirty(dirty) => self.dirty.note_all(&dirty.lists, &self.map),
            Kind::SaveTallies(saved) => self.tallies.extend(saved.tallies.iter().map(|tally| (tally.node, *tally))),
            Kind::NoteSample(sample) => extend_timeline(&mut self.timeline, *sample),
            Kind::Nothing(_) => {}
            Kind::RestoreRecords(_) if self.map.is_formed() => return Err(Rejection::AlreadyFormed),
            Kind::RestoreRecords(image) => {
                *self =
                    State { map: self.map.clone(), dirty: DirtyTable::default(), ..State::from_image(image.clone()) };
            }
        }
        self.audit.extend(command.act.clone().map(|act| Act { epoch: Some(self.map.epoch.0), ..act }));
        self.audit.drain(..self.audit.len().saturating_sub(AUDIT_ACTS));
        Ok(())
    }

    fn change_map(&mut self, change: &Change) -> Result<(), Rejection> {
        let next = self.map.apply(change)?;
        let word = |node: &Node| node.state.word();
        if !next.members().map(word).eq(self.map.members().map(word)) {
            let members = next.members().map(|node| Member { name: node.name.clone(), state: node.state }).collect();
            self.membership.push_back(MembershipTable { epoch: next.epoch, reason: change.reason.clone(), members });
            let excess = self.membership.len().saturating_sub(MEMBERSHIP_ROWS / next.members().count().max(1));
            self.membership.drain(..excess);
        }
        self.map = Arc::new(next);
        self.dirty.tidy(&self.map);
        Ok(())
    }

    pub fn image(&self) -> StateImage {
        StateImage { dirty: self.dirty.lists().collect(), ..self.backup() }
    }

    /// Without the dirty table, whose loss costs only a scan.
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

    pub fn from_image(image: StateImage) -> State {
        let mut dirty = DirtyTable::default();
        image.dirty.iter().for_each(|list| dirty.note(list));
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
