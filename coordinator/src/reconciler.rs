//! The leader's one loop: plan against the state, propose, and run the power hooks that are due.
//! See "Sleep and wake" and "Operations" in `docs/architecture.md`.
//!
//! Each pass starts from the replicated state as it is then, so the next pass is the retry of whatever failed.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::{Addresses, Change, ClusterMap, Command};
use ebb_control::{Calendar, Hook};
use jiff::civil::Time;
use jiff::{Timestamp, Zoned};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::PowerHooks;
use crate::group::Group;
use crate::leadership::Leadership;
use crate::raft::{Consensus, NotLeader};

/// How long the reconciler waits to be woken before it makes a pass anyway.
const INTERVAL: Duration = Duration::from_millis(50);
/// A pass that is quicker than this is followed by no rest.
const MIN_REST: Duration = Duration::from_millis(5);
const MAX_REST: Duration = Duration::from_millis(100);
const HOOK_RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Carries out what the controller decides. It runs on every coordinator, and does nothing on those that do not lead.
pub(crate) struct Reconciler {
    pub consensus: Consensus,
    pub leadership: Arc<Leadership>,
    pub group: Arc<Group>,
    pub hooks: PowerHooks,
}

/// What one pass did to the map.
#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    /// There may be more to do, so the next pass follows at once.
    MapChanged,
    MapUnchanged,
}

impl Reconciler {
    /// Makes passes for ever. The hooks that it starts go into `running_hooks`, so that the caller can wait for them.
    pub async fn run(self: Arc<Self>, running_hooks: &mut JoinSet<()>) -> Infallible {
        let mut was_leading = false;
        loop {
            // Forget the hooks that have finished.
            while running_hooks.try_join_next().is_some() {}

            let began = Instant::now();
            let outcome = self.pass(running_hooks).await;

            let is_leading = outcome.is_ok();
            if is_leading != was_leading {
                tracing::info!("{}", if is_leading { "leading" } else { "no longer leading" });
                was_leading = is_leading;
            }

            if !matches!(outcome, Ok(Outcome::MapChanged)) {
                rest_after(began.elapsed()).await;
                self.leadership.wait_until_woken(INTERVAL).await;
            }
        }
    }

    async fn pass(self: &Arc<Self>, running_hooks: &mut JoinSet<()>) -> Result<Outcome, NotLeader> {
        let term = self.consensus.term_led()?;
        let outcome = self.change_map().await?;
        self.save_figures().await?;

        let due = self.leadership.in_term(term, |controller, state, now| controller.start_hooks(&state.map, now));
        for hook in due.unwrap_or_default() {
            running_hooks.spawn(self.clone().run_hook(term, hook));
        }
        Ok(outcome)
    }

    /// Proposes the next change to the map, if one is due.
    async fn change_map(&self) -> Result<Outcome, NotLeader> {
        let addresses = self.consensus.addresses();
        let planned = self.leadership.as_leader(|controller, state, now| {
            // The list of coordinators goes first, since the feature level waits only for those that the map names.
            update_coordinators(&state.map, addresses).or_else(|| controller.plan(state, calendar(&state.map), now))
        })?;
        let Some(change) = planned else {
            return Ok(Outcome::MapUnchanged);
        };

        let reason = change.reason.clone();
        match self.consensus.propose(Command::from(Kind::Change(change))).await? {
            Ok(epoch) => {
                tracing::info!(%epoch, "{reason}");
                Ok(Outcome::MapChanged)
            }
            Err(rejection) => {
                tracing::debug!("not applied: {reason}: {rejection}");
                Ok(Outcome::MapUnchanged)
            }
        }
    }

    /// Replicates the tallies and the timeline's next sample, when they are due. They are dropped while any
    /// coordinator's disk is full.
    async fn save_figures(&self) -> Result<(), NotLeader> {
        let due = self.leadership.as_leader(|controller, state, now| {
            let sample = controller.sample(&state.map, now, Timestamp::now().as_second());
            let tallies = controller.tallies_to_save(state, now);
            [tallies.map(Kind::SaveTallies), sample.map(Kind::NoteSample)]
        })?;
        for figures in due.into_iter().flatten() {
            if self.group.count_full_disks() == 0 {
                self.consensus.propose(figures.into()).await?.ok();
            }
        }
        Ok(())
    }

    /// Runs a hook that the controller of `term` asked for, and tells that controller how it went.
    async fn run_hook(self: Arc<Self>, term: u64, hook: Hook) {
        let outcome = self.try_hook(term, &hook).await;
        self.leadership.in_term(term, |controller, _, now| controller.hook_finished(&hook, outcome, now));
        self.leadership.wake_reconciler();
    }

    /// Runs a hook until it succeeds or has no retry left. It returns `None` if the hook stopped being due first.
    async fn try_hook(&self, term: u64, hook: &Hook) -> Option<Result<(), String>> {
        let mut attempt: u32 = 0;
        loop {
            if !self.is_still_due(term, hook).await {
                return None;
            }
            let Err(failure) = self.hooks.run(hook).await else {
                return Some(Ok(()));
            };

            tracing::warn!(node = hook.machine, attempt, "the power hook failed: {failure}");
            if attempt == self.hooks.retries() {
                return Some(Err(failure));
            }
            attempt += 1;
            sleep(HOOK_RETRY_PAUSE).await;
        }
    }

    /// A hook acts outside the log, so it must not run on the word of a deposed or lagging leader.
    async fn is_still_due(&self, term: u64, hook: &Hook) -> bool {
        if self.consensus.confirm().await.is_err() {
            return false;
        }
        if self.consensus.term_led().ok() != Some(term) {
            return false;
        }
        hook.is_still_due(&self.consensus.map())
    }
}

/// Heartbeats wait while a pass holds the controller, so a pass that changes nothing is followed by a rest as long.
async fn rest_after(pass_took: Duration) {
    if pass_took >= MIN_REST {
        sleep(pass_took.min(MAX_REST)).await;
    }
}

/// The change that puts the group's addresses in the map, unless the map has them already.
fn update_coordinators(map: &ClusterMap, addresses: Vec<String>) -> Option<Change> {
    if !map.is_formed() || map.coordinators == addresses {
        return None;
    }
    Some(map.change("the coordinators have changed", Action::SetCoordinators(Addresses { addresses })))
}

/// Reads the wall clock for the controller, in the time zone of the power schedule if there is one.
fn calendar(map: &ClusterMap) -> Calendar {
    let now = Timestamp::now();
    let local = map.schedule().and_then(|schedule| now.in_tz(&schedule.time_zone).ok());
    Calendar { unix_seconds: now.as_second(), into_week: local.as_ref().map(time_into_week) }
}

/// How far the local clock is past the start of Monday.
fn time_into_week(local: &Zoned) -> Duration {
    let whole_days = local.weekday().to_monday_zero_offset().unsigned_abs();
    let into_day = local.time().duration_since(Time::midnight()).unsigned_abs();
    Duration::from_hours(24 * u64::from(whole_days)) + into_day
}
