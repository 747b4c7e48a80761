//! Watches a data node's disk space, and frees what it can. `docs/disk-faults.md` says what happens on a full disk.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, Room};
use ebb_disk::{DiskError, Free};
use ebb_replication::Input;
use ebb_store::Need;
use tokio::task::{JoinSet, spawn_blocking};

use crate::gauges::{Gauges, Meter};
use crate::inbox::Inbox;
use crate::reclaim_schedule::{Prospect, ReclaimSchedule};
use crate::storage::Storage;
use crate::view::{SetAside, View};
use crate::vitals::Vitals;

/// The time between two rounds.
const INTERVAL: Duration = Duration::from_millis(100);

/// The task that measures the node's room, tells the state machine when it runs out, and frees space.
pub(crate) struct Upkeep {
    pub view: Arc<View>,
    pub store: Storage,
    pub inbox: Inbox,
    pub vitals: Arc<Vitals>,
    pub gauges: Arc<Gauges>,
}

impl Upkeep {
    /// Returns only if the disk fails.
    pub async fn run(self) -> DiskError {
        let mut set_aside = self.view.set_aside.clone();
        let mut meter = Meter::new();
        let mut schedule = ReclaimSchedule::default();
        let mut was_spent = false;
        // Deletions and rewrites take long, so they run beside the rounds.
        let mut jobs = JoinSet::new();
        loop {
            let free = match self.maintain_store().await {
                Ok(free) => free,
                Err(error) => return error,
            };
            let stored = self.store.stored_bytes();

            let room = self.publish_room(&mut meter, free, stored).await;
            if free.is_spent != was_spent {
                was_spent = free.is_spent;
                self.inbox.tell(Input::OutOfSpace(free.is_spent)).await;
            }

            // The set keeps each job that has ended until it is joined.
            while jobs.try_join_next().is_some() {}

            let map = self.view.map();
            // An old store may have the last good bytes of a value that the new one has not found anywhere.
            let is_unneeded = |store: &mut SetAside| may_be_deleted(store, &map, free) && !self.store.has_lost_values();
            for unneeded in set_aside.extract_if(.., is_unneeded) {
                jobs.spawn_blocking(move || delete(&unneeded));
            }

            let need = if room.full { Need::Urgent } else { Need::Usual };
            if jobs.is_empty() && schedule.is_due(Prospect::of(&self.store.survey(), need)) {
                let store = self.store.clone();
                jobs.spawn_blocking(move || {
                    if let Err(error) = store.reclaim(need) {
                        tracing::warn!("cannot free space: {error}");
                    }
                });
            }

            tokio::time::sleep(INTERVAL).await;
        }
    }

    async fn maintain_store(&self) -> Result<Free, DiskError> {
        let store = self.store.clone();
        match spawn_blocking(move || store.maintain()).await {
            Ok(outcome) => outcome,
            Err(error) => Err(DiskError::Failed(error.to_string())),
        }
    }

    /// Updates the gauge and the room, and tells the state machine if the node has become full or has room again.
    async fn publish_room(&self, meter: &mut Meter, free: Free, stored: u64) -> Room {
        let identity = &self.view.identity;
        let room = Room { free_bytes: free.bytes, full: free.is_past_watermark || stored >= identity.capacity };
        self.gauges.set_own(meter.read(identity, stored, room));
        self.view.garbage.note_room(room);
        let before = self.vitals.replace_room(room);
        if room.full != before.full {
            self.inbox.tell(Input::LowOnSpace(room.full)).await;
        }
        room
    }
}

/// A damaged store is kept until it has been rebuilt, unless it is in the way of that and others have all its data.
fn may_be_deleted(store: &SetAside, map: &ClusterMap, free: Free) -> bool {
    if !map.is_formed() {
        return false;
    }
    let is_rebuilt = map.node(store.id).is_none();
    is_rebuilt || (free.is_past_watermark && map.others_have_all_of(store.id))
}

fn delete(store: &SetAside) {
    match std::fs::remove_dir_all(&store.dir) {
        Ok(()) => tracing::info!("the damaged store in {} is deleted", store.dir.display()),
        Err(error) => tracing::warn!("cannot delete {}: {error}", store.dir.display()),
    }
}
