//! The replicated state. Every coordinator gets the same one by applying the same commands.

mod dirty;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

pub use dirty::DirtyTable;
use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{Change, ClusterMap, Command, Member, MembershipTable, Node, NodeId, StateImage, Tally};

/// The oldest membership tables are forgotten past this many rows in all.
const MEMBERSHIP_ROWS: usize = 20_000;

#[derive(Debug, Default, PartialEq)]
pub struct State {
    pub map: Arc<ClusterMap>,
    pub dirty: DirtyTable,
    /// The epochs in which a node went on, to sleep or down, oldest first.
    pub membership: VecDeque<MembershipTable>,
    pub tallies: BTreeMap<NodeId, Tally>,
}

impl State {
    /// A rejected command changes nothing.
    pub fn apply(&mut self, command: &Command) -> Result<(), Rejection> {
        match command.kind.as_ref().ok_or(Rejection::UnknownAction)? {
            Kind::Change(change) => self.change_map(change)?,
            Kind::NoteDirty(dirty) => {
                // One from before a split or a merge is dropped, which leaves a gap and so a mark.
                dirty
                    .lists
                    .iter()
                    .filter(|list| self.map.partition(list.range).is_some())
                    .for_each(|list| self.dirty.note(list));
            }
            Kind::SaveTallies(saved) => self.tallies.extend(saved.tallies.iter().map(|tally| (tally.node, *tally))),
        }
        self.dirty.tidy(&self.map);
        Ok(())
    }

    fn change_map(&mut self, change: &Change) -> Result<(), Rejection> {
        let next = self.map.apply(change)?;
        let word = |node: &Node| node.state().word();
        if !next.nodes.iter().map(word).eq(self.map.nodes.iter().map(word)) {
            let members = next.nodes.iter().map(|node| Member { name: node.name.clone(), state: node.state }).collect();
            self.membership.push_back(MembershipTable { epoch: next.epoch, reason: change.reason.clone(), members });
            let excess = self.membership.len().saturating_sub(MEMBERSHIP_ROWS / next.nodes.len().max(1));
            self.membership.drain(..excess);
        }
        self.map = Arc::new(next);
        Ok(())
    }

    pub fn image(&self) -> StateImage {
        StateImage {
            map: ClusterMap::clone(&self.map),
            dirty: self.dirty.lists().collect(),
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
            tallies: image.tallies.into_iter().map(|tally| (tally.node, tally)).collect(),
        }
    }
}
