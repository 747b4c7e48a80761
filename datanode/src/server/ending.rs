//! Ends a data node in good order: when it is told to stop, or has found its store damaged.

use std::time::Duration;

use ebb_disk::DiskError;
use tokio::time::{sleep, timeout};

use super::Shared;
use super::driver::Event;
use crate::protocol::{Input, Parting};

/// Time for a sleeping server to wake and take over. The systemd unit allows a little more.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(300);
/// Longer than an election.
const LEADERLESS_TIMEOUT: Duration = Duration::from_secs(5);
const SESSIONS_TIMEOUT: Duration = Duration::from_secs(1);
/// Lets the sessions' last words leave before the sockets close.
const LINGER: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_millis(10);
const DAMAGE_POLL: Duration = Duration::from_millis(200);

pub(super) async fn end(shared: &Shared, stop: impl Future<Output = ()>) -> Result<(), DiskError> {
    let outcome = tokio::select! {
        () = async { stop.await; hand_over(shared).await } => Ok(()),
        damage = give_up_store(shared) => Err(DiskError::Damaged(damage)),
    };
    if shared.closing.send(true).is_ok() {
        timeout(SESSIONS_TIMEOUT, shared.closing.closed()).await.ok();
        sleep(LINGER).await;
    }
    shared.save_hits().await;
    let store = shared.store.clone();
    let synced = tokio::task::spawn_blocking(move || store.sync_all()).await;
    outcome.and(synced.unwrap_or(Ok(())))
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
        if !std::mem::replace(&mut is_asked, true) {
            shared.events.send(Event::Input(Input::HandOver)).await.ok();
        }
        let map = shared.map.borrow().clone();
        // In a cluster too small to go on without it, writes pause until it is back.
        if Parting::of(&map, me) != Parting::UnderWay && map.others_have_all_of(me) {
            return damage.to_owned();
        }
    }
}
