//! Ends a data node in good order: when it is told to stop (`docs/servers.md`), or has found its store damaged
//! (`docs/disk-faults.md`).

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, NodeId};
use ebb_disk::DiskError;
use ebb_net::{Coordinators, MapFollower};
use ebb_replication::{HandOverStatus, Input};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::fast::FastTier;
use crate::inbox::Inbox;
use crate::storage::Storage;
use crate::view::View;
use crate::vitals::Vitals;

/// This leaves time for a sleeping server to wake and take over. The systemd unit allows a little more.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a hand-over waits for coordinators that answer but have no leader. It is longer than an election.
const LEADERLESS_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the sessions get to answer the requests that they have taken.
const SESSIONS_TIMEOUT: Duration = Duration::from_secs(1);
/// Lets the sessions' last responses leave before the sockets close.
const LINGER: Duration = Duration::from_millis(100);
const HAND_OVER_POLL: Duration = Duration::from_millis(10);
const DAMAGE_POLL: Duration = Duration::from_millis(200);

/// How a node has come to its end.
pub(crate) enum Ending {
    /// It was told to stop.
    Stopped { last_sync: Result<(), DiskError> },
    /// A read found the store damaged, and other nodes have all that the store has.
    StoreGivenUp { damage: String },
}

/// Why a node stops while others may still rely on it.
#[derive(Debug, thiserror::Error)]
enum HandOverFailure {
    #[error("the nodes that could take over are down")]
    NobodyToTakeOver,
    /// Only the coordinators can give the node's partitions to others.
    #[error("{cause}")]
    HeartbeatsFail { cause: String },
    #[error("no node took over in time")]
    TimedOut,
}

/// Waits for a reason to end the node, and then winds it down.
pub(crate) struct Shutdown {
    pub view: Arc<View>,
    pub store: Storage,
    pub inbox: Inbox,
    pub vitals: Arc<Vitals>,
    pub fast_tier: Arc<FastTier>,
    /// Set to true to end the clients' sessions, each of which holds a receiver.
    pub closing: watch::Sender<bool>,
}

impl Shutdown {
    /// Returns once the node has handed over, closed its sessions and synced its store, after `stop` or after damage.
    pub async fn run(&self, stop: impl Future<Output = ()>) -> Ending {
        let stop_and_hand_over = async {
            stop.await;
            self.hand_over().await;
        };
        let damage = tokio::select! {
            () = stop_and_hand_over => None,
            damage = self.hand_over_after_damage() => Some(damage),
        };

        self.close_sessions().await;
        self.fast_tier.save_hits().await;
        let store = self.store.clone();
        let last_sync = tokio::task::spawn_blocking(move || store.sync_all()).await.unwrap_or(Ok(()));
        match damage {
            Some(damage) => Ending::StoreGivenUp { damage },
            None => Ending::Stopped { last_sync },
        }
    }

    async fn close_sessions(&self) {
        let has_sessions = self.closing.send(true).is_ok();
        if has_sessions {
            timeout(SESSIONS_TIMEOUT, self.closing.closed()).await.ok();
            sleep(LINGER).await;
        }
    }

    async fn hand_over(&self) {
        self.inbox.tell(Input::HandOver).await;
        let outcome = timeout(HAND_OVER_TIMEOUT, self.await_hand_over()).await;
        match outcome.unwrap_or(Err(HandOverFailure::TimedOut)) {
            Ok(()) => tracing::info!("stopping, with every partition handed over"),
            Err(failure) => tracing::warn!("stopping without a hand-over: {failure}"),
        }
    }

    async fn await_hand_over(&self) -> Result<(), HandOverFailure> {
        loop {
            match HandOverStatus::of(&self.view.map(), self.view.id()) {
                HandOverStatus::Done => return Ok(()),
                HandOverStatus::Impossible => return Err(HandOverFailure::NobodyToTakeOver),
                HandOverStatus::UnderWay => {}
            }

            if let Some(trouble) = self.vitals.heartbeat_trouble()
                && (trouble.is_total || trouble.since.elapsed() >= LEADERLESS_TIMEOUT)
            {
                return Err(HandOverFailure::HeartbeatsFail { cause: trouble.cause });
            }
            sleep(HAND_OVER_POLL).await;
        }
    }

    /// Waits until a read has met damage and other nodes have all that the store has, and returns the damage.
    ///
    /// A damaged store serves all that it still can for as long as any of it is the only current copy.
    async fn hand_over_after_damage(&self) -> String {
        let me = self.view.id();
        let mut has_begun = false;
        loop {
            sleep(DAMAGE_POLL).await;
            let Some(damage) = self.store.damage() else { continue };

            // A node that hands over takes no writes, and only the coordinators can end that. So it begins only while
            // they hear it.
            if !has_begun && self.vitals.heartbeat_trouble().is_none() {
                has_begun = true;
                self.inbox.tell(Input::HandOver).await;
            }

            // Only a map that has this node down counts, since the other copies may be damaged too, and the
            // coordinators let such nodes go one at a time. An impossible hand-over will do: in a cluster too small to
            // go on without this node, writes pause until it is back.
            let map = self.view.map();
            let is_let_go = !map.is_on(me) && HandOverStatus::of(&map, me) != HandOverStatus::UnderWay;
            if is_let_go && map.others_have_all_of(me) {
                return damage.to_owned();
            }
        }
    }

    /// After a write has met damage, returns whether other nodes have come to hold all that this one has.
    ///
    /// The node must be silent meanwhile. If it started again, the same write would end it again, too soon for the
    /// coordinators to wake the other copies.
    pub async fn await_rebuild(&self, coordinators: Coordinators, damage: &str) -> bool {
        tracing::error!("a write met damage, so the node is silent until the others have its data: {damage}");
        self.closing.send_replace(true);

        let me = self.view.id();
        let maps = MapFollower::start(coordinators, self.view.map());
        let patience = maps.map().settings.wake_timeout();
        timeout(patience, maps.subscribe().wait_for(|map| Rebuild::of(map, me) != Rebuild::UnderWay)).await.ok();
        Rebuild::of(&maps.map(), me) == Rebuild::Done
    }
}

/// How far the other nodes are with rebuilding the data of a node that has fallen silent.
#[derive(PartialEq, Eq)]
enum Rebuild {
    UnderWay,
    Done,
    /// Too many other nodes are down.
    Impossible,
}

impl Rebuild {
    fn of(map: &ClusterMap, me: NodeId) -> Rebuild {
        // Only a map that has this node down counts, since the same write may have ended the other holders too.
        if map.is_on(me) {
            Rebuild::UnderWay
        } else if map.others_have_all_of(me) {
            Rebuild::Done
        } else if HandOverStatus::of(map, me) == HandOverStatus::Impossible {
            Rebuild::Impossible
        } else {
            Rebuild::UnderWay
        }
    }
}
