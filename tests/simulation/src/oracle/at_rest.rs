//! What must hold once the faults and the load have ended, and the cluster has settled.

use std::time::Duration;

use ebb_common::NodeId;

use super::{Failure, Latest, broken, state_of};
use crate::World;

/// How long the cluster is given to go quiet, and then how long it must stay so.
const QUIET_TIME: Duration = Duration::from_secs(2);

impl World {
    /// With no load and no fault, the map stays as it is and no disk is written.
    pub fn check_quiet(&mut self) -> Result<(), Failure> {
        self.run_for(QUIET_TIME)?;
        let before = (self.map().epoch, self.oracle.batches);
        self.run_for(QUIET_TIME)?;
        let after = (self.map().epoch, self.oracle.batches);
        if before != after {
            return broken(format!("at rest, the epoch and the disk batches went from {before:?} to {after:?}"));
        }

        let is_purging = |id: NodeId| self.disk(id).states.values().any(|state| state.is_purging);
        if let Some(node) = self.map().nodes_on().find(|node| is_purging(node.id)) {
            return broken(format!("at rest, {} has not finished a purge", node.name));
        }
        Ok(())
    }

    /// At rest and at full power, every home has the latest of every key and no other node has any.
    pub fn check_replicas(&self) -> Result<(), Failure> {
        for latest in self.oracle.latest_writes() {
            for node in &self.map().nodes {
                self.check_replica(node.id, &latest)?;
            }
        }
        match self.status().dirty_entries {
            0 => Ok(()),
            entries => broken(format!("at rest, the dirty table has {entries} entries")),
        }
    }

    fn check_replica(&self, id: NodeId, latest: &Latest) -> Result<(), Failure> {
        let key = latest.key;
        let is_home = self.map().partition_of(key.token()).is_some_and(|partition| partition.homes.contains(&id));
        if let Some(record) = self.disk(id).records.get(key)
            && record.value.is_none()
            && is_home
            && state_of(self.disk(id), key)
                .is_some_and(|state| record.version <= state.purge_floor && !state.is_purging)
        {
            return broken(format!("at rest, node {id} has a tombstone of {} below its purge floor", key.name()));
        }

        let held = match self.disk(id).records.get(key) {
            // A home may keep a tombstone that it has not purged yet.
            Some(record) if is_home && record.value.is_none() => None,
            Some(record) => Some(record.version),
            None => None,
        };
        let due = if is_home && latest.content.is_some() { Some(latest.version) } else { None };
        if held != due {
            return broken(format!("at rest, node {id} has {} at {held:?} instead of {due:?}", key.name()));
        }
        Ok(())
    }
}
