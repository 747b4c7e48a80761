//! Records in the map what the partitions' leaders report: that a generation has started, that a holder
//! has caught up and so becomes a reader, or that a reader has turned out to be behind.
//!
//! See "A new generation" and "Catch-up" in `docs/protocol.md`.

use ebb_common::change::Action;
use ebb_common::limits::HEARTBEAT;
use ebb_common::{Change, ClusterMap, RecordProgress, Time};

use crate::observations::Observations;
use crate::planners::power::is_catching_up;

/// Gathers the reported progress into few changes, since every node syncs every new map.
pub(crate) struct ProgressRecorder {
    /// During a catch-up, no more progress is recorded before this time.
    next_batch: Time,
}

impl ProgressRecorder {
    pub fn new(now: Time) -> ProgressRecorder {
        ProgressRecorder { next_batch: now }
    }

    /// The change that records all the progress which the map lacks, if one is due.
    pub fn plan(&mut self, map: &ClusterMap, observations: &Observations, now: Time) -> Option<Change> {
        // An operation waits for each record before it goes on, so nothing is held back while one runs.
        if now < self.next_batch && map.operations.is_empty() && is_catching_up(map) {
            return None;
        }

        let mut partitions = Vec::new();
        for report in map.nodes.iter().filter_map(|node| observations.report(node.id)) {
            partitions.extend(report.progress.iter().filter(|progress| map.learns_from(progress)).cloned());
        }
        if partitions.is_empty() {
            return None;
        }

        self.next_batch = now + HEARTBEAT;
        let reason = format!("{} partitions started or caught up", partitions.len());
        Some(map.change(reason, Action::RecordProgress(RecordProgress { partitions })))
    }
}
