//! Sums up what the nodes report of unused chunks, and of the need for their space. See "When the cluster is full" in
//! `docs/objects.md`.

use ebb_common::{ClusterMap, Report, Time};

use crate::Controller;

impl Controller {
    /// The bytes of the unused chunks that the collectors have yet to delete, counting every copy.
    pub fn uncollected_bytes(&self, map: &ClusterMap, now: Time) -> u64 {
        let of_nodes = self.reports_of_ranked_nodes(map, now).filter_map(|report| report.uncollected_bytes);
        of_nodes.fold(0, u64::saturating_add).saturating_mul(map.replicas.into())
    }

    /// Whether a ranked node that is on is full, or has just been.
    pub fn is_short_of_space(&self, map: &ClusterMap, now: Time) -> bool {
        self.reports_of_ranked_nodes(map, now).any(|report| report.short_of_space.unwrap_or(report.room.full))
    }

    fn reports_of_ranked_nodes(&self, map: &ClusterMap, now: Time) -> impl Iterator<Item = &Report> {
        map.nodes_on().filter_map(move |node| self.observations.recent_report(node.id, now))
    }
}
