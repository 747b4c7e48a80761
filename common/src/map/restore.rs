//! Going on from a data node's map after the coordinators' state is lost.

use std::collections::BTreeSet;

use super::Rejection;
use crate::change::Action;
use crate::{ClusterMap, Epoch, NodeId};

/// More epochs than the lost coordinators can have made without a data node hearing of them.
const EPOCH_GAP: u64 = 1_000_000;

/// Why a map may not be the last that counts. Each holds the names of nodes.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Doubt {
    #[error(
        "no answer from {0}, which may know of later changes; start each, give its new address with --node, or name it with --without if it is gone for good"
    )]
    SilentHolders(String),
    #[error("without a holder, every other node must answer, so switch on {0}")]
    SilentOthers(String),
    #[error("{0} may have taken writes that no other node knows of; --accept-loss goes on without those")]
    Loss(String),
}

impl ClusterMap {
    /// The epoch below which the nodes are to ignore maps, given the highest seal that any has.
    pub fn seal_above(&self, sealed: Epoch) -> Epoch {
        Epoch(self.epoch.max(sealed).0.saturating_add(EPOCH_GAP))
    }

    /// For the newest map of the nodes that have `answered`. A later generation of a partition can have
    /// started only by fencing a holder of this map's, and that holder would have the later map on disk.
    pub fn doubt(&self, answered: &BTreeSet<NodeId>, gone: &[NodeId]) -> Option<Doubt> {
        let is_silent = |id: &NodeId| !answered.contains(id) && !self.is_lost(*id);
        let holders: Vec<NodeId> = self.partitions.iter().flat_map(|it| &it.write).copied().filter(is_silent).collect();
        let silent: Vec<NodeId> = self.nodes.iter().map(|node| node.id).filter(is_silent).collect();
        let awaited = |ids: &[NodeId]| {
            let ids: Vec<NodeId> = ids.iter().copied().filter(|id| !gone.contains(id)).collect();
            (!ids.is_empty()).then(|| self.names(&ids))
        };
        if holders.is_empty() {
            return None;
        }
        // With a holder gone, a later generation shows only on its own holders, of which there were enough.
        let loss = (silent.len() >= self.settings.min_copies as usize).then(|| Doubt::Loss(self.names(&silent)));
        awaited(&holders).map(Doubt::SilentHolders).or(awaited(&silent).map(Doubt::SilentOthers)).or(loss)
    }

    /// Where writes may be lost, an extra node that is silent may hold some, so it must not come back.
    pub fn without_doubtful_extras(
        self,
        answered: &BTreeSet<NodeId>,
        gone: &[NodeId],
    ) -> Result<ClusterMap, Rejection> {
        let is_lossy = matches!(self.doubt(answered, gone), Some(Doubt::Loss(_)));
        let silent = self.extra_nodes.iter().map(|node| node.id).filter(|id| is_lossy && !answered.contains(id));
        Vec::from_iter(silent)
            .into_iter()
            .try_fold(self, |map, id| map.apply(&map.change("", Action::Decommission(id))))
    }

    /// Every partition starts a generation above any that the lost coordinators can have named.
    pub(super) fn restored(&self) -> Result<ClusterMap, Rejection> {
        self.check()?;
        let mut next = self.clone();
        for partition in &mut next.partitions {
            partition.begin_generation(self.epoch, partition.leader, partition.write.clone());
        }
        Ok(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Layout, Node, NodeClass};

    #[test]
    fn every_holder_must_answer_or_else_every_other_node() {
        let node = |id| Node {
            id: NodeId(id),
            name: format!("n{id}"),
            address: format!("a:{id}"),
            capacity: 1,
            ..Node::default()
        };
        let mut map = ClusterMap::form((1..=5).map(node).collect(), 3, Layout::EqualWork, &[]).unwrap();
        map.partitions.iter_mut().for_each(|partition| partition.write = [1, 2, 3].map(NodeId).to_vec());
        let ids = |ids: &[u64]| ids.iter().copied().map(NodeId).collect::<Vec<_>>();
        let doubt = |answered, gone| map.doubt(&ids(answered).into_iter().collect(), &ids(gone));
        assert_eq!(doubt(&[1, 2, 3], &[]), None);
        assert_eq!(doubt(&[1, 2, 4, 5], &[]), Some(Doubt::SilentHolders("n3".into())));
        assert_eq!(doubt(&[1, 2, 4], &[3]), Some(Doubt::SilentOthers("n5".into())));
        assert_eq!(doubt(&[1, 2, 4, 5], &[3]), None);
        assert_eq!(doubt(&[1, 2, 4], &[3, 5]), Some(Doubt::Loss("n3, n5".into())));

        let extension = |id| Node { class: if id > 3 { NodeClass::Extension } else { NodeClass::Ranked }, ..node(id) };
        let map = ClusterMap::form((1..=5).map(extension).collect(), 3, Layout::EqualWork, &[]).unwrap();
        let extras = |answered, gone| {
            let kept = map.clone().without_doubtful_extras(&ids(answered).into_iter().collect(), &ids(gone));
            Vec::from_iter(kept.unwrap().extra_nodes.iter().map(|node| node.id.0))
        };
        assert_eq!([extras(&[1, 2, 4], &[3]), extras(&[1, 4], &[2, 3])], [vec![4, 5], vec![4]]);
    }
}
