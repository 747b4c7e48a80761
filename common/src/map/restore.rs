//! Goes on from a data node's map after the coordinators' state is lost. See "Restore" in `docs/coordinators.md`.

use std::collections::BTreeSet;

use super::Rejection;
use crate::change::Action;
use crate::{ClusterMap, Epoch, NodeId};

/// A restore skips this many epochs, which is more than the lost coordinators can have made without a data node
/// hearing of them.
const EPOCH_GAP: u64 = 1_000_000;

/// Why a newer map than the one that was found may have taken effect. Each variant holds the names of silent nodes.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Doubt {
    /// Some holders have not answered, and the operator has not said that they are gone.
    #[error(
        "no answer from {0}, which may know of later changes; start each, give its new address with --node, or name it with --without if it is gone for good"
    )]
    SilentHolders(String),
    /// A holder is gone, so every other ranked node must answer, and some have not.
    #[error("without a holder, every other node must answer, so switch on {0}")]
    SilentOthers(String),
    /// So many nodes are gone that they may have run a generation among themselves.
    #[error("{0} may have taken writes that no other node knows of; --accept-loss goes on without those")]
    Loss(String),
}

impl ClusterMap {
    /// The epoch below which the nodes are to ignore maps, given the highest seal that any has.
    pub fn seal_above(&self, sealed: Epoch) -> Epoch {
        Epoch(self.epoch.max(sealed).0.saturating_add(EPOCH_GAP))
    }

    /// Says why a restore cannot rely on this map, if it cannot. This must be the newest map of the nodes that have
    /// `answered`, and `gone` are the nodes that the operator has said will never run again.
    pub fn doubt(&self, answered: &BTreeSet<NodeId>, gone: &[NodeId]) -> Option<Doubt> {
        let is_silent = |id: &NodeId| !answered.contains(id) && !self.is_lost(*id);
        let not_gone =
            |ids: &[NodeId]| -> Vec<NodeId> { ids.iter().copied().filter(|id| !gone.contains(id)).collect() };

        // A later generation of a partition can have started only by fencing a holder of this map's, and that holder
        // would have the later map on disk.
        let holders = self.partitions.iter().flat_map(|partition| &partition.write);
        let silent_holders: Vec<NodeId> = holders.copied().filter(is_silent).collect();
        if silent_holders.is_empty() {
            return None;
        }

        let awaited_holders = not_gone(&silent_holders);
        if !awaited_holders.is_empty() {
            return Some(Doubt::SilentHolders(self.names(&awaited_holders)));
        }

        // With a holder gone, a later generation shows only on its own holders, which may be any ranked nodes.
        let silent_nodes: Vec<NodeId> = self.nodes.iter().map(|node| node.id).filter(is_silent).collect();
        let awaited_nodes = not_gone(&silent_nodes);
        if !awaited_nodes.is_empty() {
            return Some(Doubt::SilentOthers(self.names(&awaited_nodes)));
        }

        // That generation had at least `min_copies` holders, so one has answered unless that many nodes are gone.
        if silent_nodes.len() >= self.settings.min_copies as usize {
            return Some(Doubt::Loss(self.names(&silent_nodes)));
        }
        None
    }

    /// Removes the extra nodes that have not answered, if the restore may lose writes. Such a node may hold some of
    /// those writes, so it must not come back.
    pub fn without_doubtful_extras(
        self,
        answered: &BTreeSet<NodeId>,
        gone: &[NodeId],
    ) -> Result<ClusterMap, Rejection> {
        let may_lose_writes = matches!(self.doubt(answered, gone), Some(Doubt::Loss(_)));
        if !may_lose_writes {
            return Ok(self);
        }

        let extras = self.extra_nodes.iter().map(|node| node.id);
        let silent_extras: Vec<NodeId> = extras.filter(|id| !answered.contains(id)).collect();
        let mut map = self;
        for id in silent_extras {
            map = map.apply(&map.change("", Action::Decommission(id)))?;
        }
        Ok(map)
    }

    /// The map that new coordinators go on with. This one's epoch has been raised to the seal, so every partition
    /// begins a generation above any that the lost coordinators can have named.
    pub(super) fn restored(&self) -> Result<ClusterMap, Rejection> {
        self.check()?;
        let mut next = self.clone();
        for partition in &mut next.partitions {
            partition.renew_generation(self.epoch);
        }
        Ok(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Layout, Node, NodeClass};

    fn node(id: u64) -> Node {
        Node { id: NodeId(id), name: format!("n{id}"), address: format!("a:{id}"), capacity: 1, ..Node::default() }
    }

    fn ids(ids: &[u64]) -> Vec<NodeId> {
        ids.iter().copied().map(NodeId).collect()
    }

    #[test]
    fn every_holder_must_answer_or_else_every_other_node() {
        let mut map = ClusterMap::form((1..=5).map(node).collect(), 3, Layout::EqualWork, &[]).unwrap();
        for partition in &mut map.partitions {
            partition.write = ids(&[1, 2, 3]);
        }
        let doubt = |answered, gone| map.doubt(&ids(answered).into_iter().collect(), &ids(gone));
        assert_eq!(doubt(&[1, 2, 3], &[]), None);
        assert_eq!(doubt(&[1, 2, 4, 5], &[]), Some(Doubt::SilentHolders("n3".into())));
        assert_eq!(doubt(&[1, 2, 4], &[3]), Some(Doubt::SilentOthers("n5".into())));
        assert_eq!(doubt(&[1, 2, 4, 5], &[3]), None);
        assert_eq!(doubt(&[1, 2, 4], &[3, 5]), Some(Doubt::Loss("n3, n5".into())));
    }

    #[test]
    fn a_silent_extra_node_is_removed_only_if_writes_may_be_lost() {
        let member = |id| Node { class: if id > 3 { NodeClass::Extension } else { NodeClass::Ranked }, ..node(id) };
        let map = ClusterMap::form((1..=5).map(member).collect(), 3, Layout::EqualWork, &[]).unwrap();
        let extras_kept = |answered, gone| {
            let kept = map.clone().without_doubtful_extras(&ids(answered).into_iter().collect(), &ids(gone));
            Vec::from_iter(kept.unwrap().extra_nodes.iter().map(|node| node.id.0))
        };
        assert_eq!(extras_kept(&[1, 2, 4], &[3]), [4, 5]);
        assert_eq!(extras_kept(&[1, 4], &[2, 3]), [4]);
    }
}
