//! The leader's one loop: plan against the state, propose, and run the power hooks that are due.

use std::convert::Infallible;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::{Addresses, Change, ClusterMap, Command};
use jiff::Timestamp;
use jiff::civil::Time;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::raft::NotLeader;
use crate::{PowerHooks, Shared};
use ebb_control::{Calendar, Hook};

const INTERVAL: Duration = Duration::from_millis(50);
/// Heartbeats wait while the map is looked over, so a look that finds nothing is followed by as long a rest.
const RESTS: RangeInclusive<Duration> = Duration::from_millis(5)..=Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// `running` holds the hooks that it starts.
pub(crate) async fn reconcile(shared: Arc<Shared>, hooks: PowerHooks, running: &mut JoinSet<()>) -> Infallible {
    let hooks = Arc::new(hooks);
    let mut leading = false;
    loop {
        while running.try_join_next().is_some() {}
        let began = Instant::now();
        let outcome = pass(&shared, &hooks, running).await;
        if std::mem::replace(&mut leading, outcome.is_ok()) != leading {
            tracing::info!("{}", if leading { "leading" } else { "no longer leading" });
        }
        if !matches!(outcome, Ok(true)) {
            if began.elapsed() >= *RESTS.start() {
                sleep(began.elapsed().min(*RESTS.end())).await;
            }
            timeout(INTERVAL, shared.wake.notified()).await.ok();
        }
    }
}

/// Returns whether the map changed, in which case there may be more to do.
async fn pass(shared: &Arc<Shared>, hooks: &Arc<PowerHooks>, running: &mut JoinSet<()>) -> Result<bool, NotLeader> {
    let term = shared.consensus.term_led()?;
    let mut changed = false;
    let addresses = shared.addresses();
    let planned = shared.as_leader(|it, state, now| {
        // The list of coordinators goes first, since the feature level waits only for those that the map names.
        publish(&state.map, addresses).or_else(|| it.plan(state, calendar(&state.map), now))
    })?;
    if let Some(change) = planned {
        let reason = change.reason.clone();
        match shared.consensus.propose(Command::from(Kind::Change(change))).await? {
            Ok(epoch) => {
                tracing::info!(%epoch, "{reason}");
                changed = true;
            }
            Err(rejection) => tracing::debug!("not applied: {reason}: {rejection}"),
        }
    }
    let figures = shared.as_leader(|controller, state, now| {
        let sample = controller.sample(&state.map, now, Timestamp::now().as_second());
        [controller.tallies_to_save(state, now).map(Kind::SaveTallies), sample.map(Kind::NoteSample)]
    })?;
    for figures in figures.into_iter().flatten().filter(|_| shared.group.count_full() == 0) {
        shared.consensus.propose(figures.into()).await?.ok();
    }
    for hook in
        shared.in_term(term, |controller, state, now| controller.start_hooks(&state.map, now)).unwrap_or_default()
    {
        running.spawn(run_hook(shared.clone(), hooks.clone(), term, hook));
    }
    Ok(changed)
}

fn calendar(map: &ClusterMap) -> Calendar {
    let now = Timestamp::now();
    let local = map.schedule().and_then(|schedule| now.in_tz(&schedule.time_zone).ok());
    let into_week = local.map(|local| {
        let days = local.weekday().to_monday_zero_offset().unsigned_abs();
        Duration::from_hours(24 * u64::from(days)) + local.time().duration_since(Time::midnight()).unsigned_abs()
    });
    Calendar { unix_seconds: now.as_second(), into_week }
}

fn publish(map: &ClusterMap, addresses: Vec<String>) -> Option<Change> {
    let is_due = map.is_formed() && map.coordinators != addresses;
    is_due.then(|| map.change("the coordinators have changed", Action::SetCoordinators(Addresses { addresses })))
}

async fn run_hook(shared: Arc<Shared>, hooks: Arc<PowerHooks>, term: u64, hook: Hook) {
    let mut outcome = None;
    for attempt in 0..=hooks.retries() {
        if attempt > 0 {
            sleep(RETRY_PAUSE).await;
        }
        // A hook acts outside the log, so it must not run on the word of a deposed or lagging leader.
        let is_due = shared.consensus.confirm().await.is_ok()
            && shared.consensus.term_led().is_ok_and(|led| led == term)
            && shared.consensus.replicated.state().map.node(hook.node.id).is_some_and(|it| it.since == hook.node.since);
        outcome = if is_due { Some(hooks.run(&hook).await) } else { None };
        let Some(Err(failure)) = &outcome else { break };
        tracing::warn!(node = hook.node.name, attempt, "the power hook failed: {failure}");
    }
    shared.in_term(term, |controller, _, now| controller.hook_finished(&hook, outcome, now));
    shared.wake.notify_one();
}
