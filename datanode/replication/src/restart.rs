//! Keeps a node from acting on what it finds on its disk until that is known to be safe. It implements "A restart" in
//! `docs/protocol.md`.
//!
//! A data directory that was put back to an earlier state looks like any other. What it says of its records is still
//! true, but the node may have forgotten maps, promises and writes that other nodes rely on. So every start is treated
//! as if that had happened, in a way that costs little when it has not.

use ebb_common::{ClusterMap, Epoch, FeatureLevel, LogDoubt, NodeId, Run, Welcome};
use tracing::{debug, warn};

use crate::replica::{Ledger, Replica, Replicas};

/// What this run of the node knows about the runs before it.
pub(crate) struct Restart {
    /// The epoch of the map that this run found on its disk.
    found_epoch: Epoch,
    /// The last epoch that an earlier run can have seen. It is `None` until the coordinators' welcome has said so.
    horizon: Option<Epoch>,
    /// Whether the data directory is known to have been put back.
    was_put_back: bool,
    /// Whether no partition depends any more on a log that this node has from an earlier run.
    has_rejoined: bool,
}

impl Restart {
    pub fn new(found_epoch: Epoch) -> Restart {
        Restart { found_epoch, horizon: None, was_put_back: false, has_rejoined: false }
    }

    /// Takes in the coordinators' welcome. Only the first counts, since a later one would disown this run's own work.
    pub fn on_welcome(&mut self, welcome: Welcome) {
        if self.horizon.is_some() {
            return;
        }
        debug!(epoch = %welcome.epoch, "welcomed by the coordinators");
        self.horizon = Some(welcome.epoch.max(self.found_epoch));
        if welcome.was_put_back {
            self.note_put_back("the coordinators know of later changes to it");
        }
    }

    /// Whether the map is at least as new as any that an earlier run has seen. Until then the node may have forgotten
    /// a promise, so it grants no lease and makes no other promise.
    pub fn is_up_to_date(&self, map: &ClusterMap) -> bool {
        trusts_the_disk(map) || self.horizon.is_some_and(|horizon| map.epoch >= horizon)
    }

    /// Whether no earlier run can have led this generation, and given out versions that this one has forgotten.
    pub fn may_lead(&self, generation: Epoch, map: &ClusterMap) -> bool {
        if trusts_the_disk(map) { self.is_new_to_its_disk(generation) } else { self.began_in_this_run(generation) }
    }

    /// Whether the generation began after the map that this run found on its disk.
    pub fn is_new_to_its_disk(&self, generation: Epoch) -> bool {
        generation > self.found_epoch
    }

    /// Whether no earlier run can have followed this generation, and acknowledged writes that this one has forgotten.
    pub fn may_follow(&self, generation: Epoch, map: &ClusterMap) -> bool {
        trusts_the_disk(map) || self.began_in_this_run(generation)
    }

    fn began_in_this_run(&self, generation: Epoch) -> bool {
        self.horizon.is_some_and(|horizon| generation > horizon)
    }

    /// Why the ledger's log may lack writes that this node has acknowledged, if it may.
    pub fn doubt_about(&self, ledger: &Ledger, map: &ClusterMap) -> Option<LogDoubt> {
        if trusts_the_disk(map) || self.has_rejoined || self.has_joined_in_this_run(ledger) {
            return None;
        }
        Some(if self.was_put_back { LogDoubt::PutBack } else { LogDoubt::Restarted })
    }

    fn has_joined_in_this_run(&self, ledger: &Ledger) -> bool {
        self.is_new_to_its_disk(ledger.joined())
    }

    /// Notices when the map shows that every log from an earlier run has been replaced, or is needed no more.
    pub fn check_rejoined(&mut self, replicas: &Replicas, map: &ClusterMap, me: NodeId) {
        if self.has_rejoined || self.horizon.is_none_or(|horizon| map.epoch < horizon) {
            return;
        }

        let is_in_doubt = |replica: &Replica| {
            let partition = &replica.partition;
            let is_relied_on = partition.write.contains(&me) || partition.earlier_holders().any(|id| id == me);
            is_relied_on && !(partition.started && self.has_joined_in_this_run(&replica.ledger))
        };
        self.has_rejoined = !replicas.values().any(is_in_doubt);
    }

    /// Notices a copy that the map takes to be current, and that has a gap once it has joined. The coordinators miss
    /// a directory that was put back if it is newer than the last mark that they have.
    pub fn check_copy(&mut self, replica: &Replica, me: NodeId) {
        if self.has_rejoined || self.was_put_back {
            return;
        }

        let Replica { partition, ledger, .. } = replica;
        // An accepted loss can give a reader a gap too.
        let should_have_no_gap = partition.read.contains(&me) && partition.loss_epoch == Epoch::ZERO;
        if should_have_no_gap && self.has_joined_in_this_run(ledger) && ledger.first_gap().is_some() {
            self.note_put_back("it lacks writes that this node has acknowledged");
        }
    }

    fn note_put_back(&mut self, evidence: &str) {
        self.was_put_back = true;
        warn!("the data directory was put back to an earlier state: {evidence}; the node catches up before it serves");
    }

    /// What the heartbeats say about this run. The marks are left to the caller, which knows the store.
    pub fn report(&self) -> Run {
        Run {
            wants_welcome: self.horizon.is_none(),
            has_rejoined: self.has_rejoined,
            was_put_back: self.was_put_back,
            ..Run::default()
        }
    }
}

/// Below feature level 2 the coordinators may send no welcome, and cannot renew a generation for a follower. A node
/// then takes its disk at its word.
fn trusts_the_disk(map: &ClusterMap) -> bool {
    map.is_formed() && map.feature_level() < FeatureLevel::RECORDED_RELEASES
}
