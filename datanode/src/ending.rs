//! Ends a data node in good order: when it is told to stop, or has found its store damaged.

use std::time::Duration;

use ebb_common::ClusterMap;
use ebb_disk::DiskError;
use ebb_net::{Coordinators, MapFollower};
use tokio::time::{sleep, timeout};

use crate::Shared;
use crate::driver::Event;
use ebb_replication::{Input, Parting};

/// Time for a sleeping server to wake and take over. The systemd unit allows a little more.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(300);
/// Longer than an election.
const LEADERLESS_TIMEOUT: Duration = Duration::from_secs(5);
const SESSIONS_TIMEOUT: Duration = Duration::from_secs(1);
/// Lets the sessions' last words leave before the sockets close.
const LINGER: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_millis(10);
const DAMAGE_POLL: Duration = Duration::from_millis(200);

pub(crate) enum Ending {
    /// With the outcome of its last sync.
    Stopped(Result<(), DiskError>),
    /// With the damage. Other nodes have all that the store has.
    GivenUp(String),
}

pub(crate) async fn end(shared: &Shared, stop: impl Future<Output = ()>) -> Ending {
    let damage = tokio::select! {
        () = async { stop.await; hand_over(shared).await } => None,
        damage = give_up_store(shared) => Some(damage),
    };
    if shared.closing.send(true).is_ok() {
        timeout(SESSIONS_TIMEOUT, shared.closing.closed()).await.ok();
        sleep(LINGER).await;
    }
    shared.save_hits().await;
    let store = shared.store.clone();
    let synced = tokio::task::spawn_blocking(move || store.sync_all()).await;
    damage.map_or(Ending::Stopped(synced.unwrap_or(Ok(()))), Ending::GivenUp)
}

async fn hand_over(shared: &Shared) {
    shared.events.send(Event::Input(Input::HandOver)).await.ok();
    let wait = async {
        loop {
            let (map, trouble) = (shared.map.borrow().clone(), shared.trouble.borrow().clone());
            let trouble = trouble.filter(|it| it.is_total || it.since.elapsed() >= LEADERLESS_TIMEOUT);
            match (Parting::of(&map, shared.identity.id), trouble) {
                (Parting::Done, _) => return Ok(()),
                (Parting::Impossible, _) => return Err("the nodes that could take over are down".to_owned()),
                (Parting::UnderWay, Some(trouble)) => return Err(trouble.cause),
                (Parting::UnderWay, None) => sleep(POLL).await,
            }
        }
    };
    match timeout(HAND_OVER_TIMEOUT, wait).await.unwrap_or_else(|_| Err("no node took over in time".to_owned())) {
        Ok(()) => tracing::info!("stopping, with every token handed over"),
        Err(why) => tracing::warn!("stopping without a hand-over: {why}"),
    }
}

/// A damaged store serves all that it still can for as long as any of it is the only current copy.
async fn give_up_store(shared: &Shared) -> String {
    let (me, mut is_asked) = (shared.identity.id, false);
    loop {
        sleep(DAMAGE_POLL).await;
        let Some(damage) = shared.store.damage() else { continue };
        // A node that hands over takes no writes, and only the coordinators can end that.
        if shared.trouble.borrow().is_none() && !std::mem::replace(&mut is_asked, true) {
            shared.events.send(Event::Input(Input::HandOver)).await.ok();
        }
        let map = shared.map.borrow().clone();
        // In a cluster too small to go on without it, writes pause until it is back.
        if Parting::of(&map, me) != Parting::UnderWay && map.others_have_all_of(me) {
            return damage.to_owned();
        }
    }
}

/// Returns whether other nodes have come to hold all that this one has. It must be silent meanwhile: if it started
/// again, the same write would end it again, too soon for the coordinators to wake the other copies.
pub(crate) async fn await_rebuild(shared: &Shared, coordinators: Coordinators, damage: &str) -> bool {
    tracing::error!("a write met damage, so the node is silent until the others have its data: {damage}");
    shared.closing.send_replace(true);
    let (me, maps) = (shared.identity.id, MapFollower::start(coordinators, shared.map.borrow().clone()));
    // Only a map that has this node down counts. The same write may have ended the other holders too.
    let verdict = |map: &ClusterMap| {
        let is_needless = map.others_have_all_of(me);
        (!map.is_on(me) && (is_needless || Parting::of(map, me) == Parting::Impossible)).then_some(is_needless)
    };
    let patience = maps.map().settings.wake_timeout();
    timeout(patience, maps.subscribe().wait_for(|map| verdict(map).is_some())).await.ok();
    verdict(&maps.map()) == Some(true)
}
