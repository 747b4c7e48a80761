//! Watches a data node's disk space, and frees what it can.

use std::path::PathBuf;
use std::time::Duration;

use ebb_common::{ClusterMap, NodeId, Room};
use ebb_disk::DiskError;
use tokio::task::{JoinSet, spawn_blocking};

use crate::Shared;
use crate::driver::Event;
use crate::gauges::Meter;
use ebb_replication::Input;

const INTERVAL: Duration = Duration::from_millis(100);
/// A rewrite of the store is worth it once deletes have freed one part in this many: on a full disk, and on any.
const WORTHWHILE_IF_FULL: u64 = 50;
const WORTHWHILE: u64 = 4;
/// Less than this is left to RocksDB, unless the disk is full.
const LEAST_BYTES: u64 = 32 << 20;
/// Rounds without a further delete before that begins.
const QUIET_ROUNDS: u32 = 10;

/// The damaged store of an identity that this node has given up.
#[derive(Clone, Debug)]
pub struct SetAside {
    pub id: NodeId,
    pub dir: PathBuf,
}

impl SetAside {
    /// It is kept until it has been rebuilt, unless it is in the way of that and others have it all.
    fn may_go(&self, map: &ClusterMap, is_short: bool) -> bool {
        map.is_formed() && (map.node(self.id).is_none() || is_short && map.others_have_all_of(self.id))
    }
}

/// Returns only if the disk fails.
pub(crate) async fn keep_up(shared: &Shared) -> DiskError {
    let (mut kept, mut chores) = (shared.set_aside.clone(), JoinSet::new());
    let mut meter = Meter::new();
    let (mut peak, mut last, mut quiet, mut is_spent) = (0, 0, 0, false);
    loop {
        let store = shared.store.clone();
        let free = match spawn_blocking(move || store.tend()).await {
            Ok(Ok(free)) => free,
            Ok(Err(error)) => return error,
            Err(error) => return DiskError::Failed(error.to_string()),
        };
        let stored = shared.store.stored_bytes();
        let room = Room { free_bytes: free.bytes, full: free.is_past_watermark || stored >= shared.identity.capacity };
        shared.gauge.send_replace(meter.read(&shared.identity, stored, room));
        if shared.room.send_replace(room).full != room.full {
            shared.events.send(Event::Input(Input::Full(room.full))).await.ok();
        }

        if std::mem::replace(&mut is_spent, free.is_spent) != is_spent {
            shared.events.send(Event::Input(Input::Spent(is_spent))).await.ok();
        }

        while chores.try_join_next().is_some() {}
        let map = shared.map.borrow().clone();
        for gone in kept.extract_if(.., |it| it.may_go(&map, free.is_past_watermark)) {
            chores.spawn_blocking(move || match std::fs::remove_dir_all(&gone.dir) {
                Ok(()) => tracing::info!("the damaged store in {} is deleted", gone.dir.display()),
                Err(error) => tracing::warn!("cannot delete {}: {error}", gone.dir.display()),
            });
        }
        quiet = if std::mem::replace(&mut last, stored) == stored { QUIET_ROUNDS.min(quiet + 1) } else { 0 };
        peak = stored.max(peak);
        let enough =
            if free.is_past_watermark { peak / WORTHWHILE_IF_FULL } else { LEAST_BYTES.max(peak / WORTHWHILE) };
        if quiet == QUIET_ROUNDS && peak - stored > enough && chores.is_empty() && shared.store.can_reclaim(free.bytes)
        {
            let store = shared.store.clone();
            peak = stored;
            chores.spawn_blocking(move || store.reclaim().unwrap_or_else(|error| tracing::warn!("{error}")));
        }
        tokio::time::sleep(INTERVAL).await;
    }
}
