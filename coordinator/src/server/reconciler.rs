//! The leader's one loop: plan against the state, propose, and run the power hooks that are due.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::Command;
use ebb_common::command::Kind;
use tokio::time::timeout;

use super::{PowerHooks, Shared};
use crate::control::Hook;
use crate::raft::NotLeader;

const INTERVAL: Duration = Duration::from_millis(50);

pub(super) async fn reconcile(shared: Arc<Shared>, hooks: PowerHooks) -> Infallible {
    let hooks = Arc::new(hooks);
    let mut leading = false;
    loop {
        let outcome = pass(&shared, &hooks).await;
        if std::mem::replace(&mut leading, outcome.is_ok()) != leading {
            tracing::info!("{}", if leading { "leading" } else { "no longer leading" });
        }
        if !matches!(outcome, Ok(true)) {
            timeout(INTERVAL, shared.wake.notified()).await.ok();
        }
    }
}

/// Returns whether the map changed, in which case there may be more to do.
async fn pass(shared: &Arc<Shared>, hooks: &Arc<PowerHooks>) -> Result<bool, NotLeader> {
    let term = shared.consensus.term_led()?;
    let mut changed = false;
    if let Some(change) = shared.as_leader(|controller, state, now| controller.plan(&state.map, now))? {
        let reason = change.reason.clone();
        match shared.consensus.propose(Command { kind: Some(Kind::Change(change)) }).await? {
            Ok(epoch) => {
                tracing::info!(%epoch, "{reason}");
                changed = true;
            }
            Err(rejection) => tracing::debug!("not applied: {reason}: {rejection}"),
        }
    }
    if let Some(tallies) = shared.as_leader(|controller, state, now| controller.tallies_to_save(state, now))? {
        shared.consensus.propose(Command { kind: Some(Kind::SaveTallies(tallies)) }).await?.ok();
    }
    for hook in
        shared.in_term(term, |controller, state, now| controller.start_hooks(&state.map, now)).unwrap_or_default()
    {
        tokio::spawn(run_hook(shared.clone(), hooks.clone(), term, hook));
    }
    Ok(changed)
}

async fn run_hook(shared: Arc<Shared>, hooks: Arc<PowerHooks>, term: u64, hook: Hook) {
    // A hook acts outside the log, so it must not run on the word of a deposed or lagging leader.
    let is_due = shared.consensus.confirm().await.is_ok()
        && shared.consensus.replicated.state().map.node(hook.node.id).is_some_and(|node| node.since == hook.node.since);
    let outcome = if is_due { hooks.run(&hook).await } else { Err("the coordinators' leader changed".to_owned()) };
    if let Err(failure) = &outcome {
        tracing::warn!(node = hook.node.name, "the power hook failed: {failure}");
    }
    shared.in_term(term, |controller, _, now| controller.hook_finished(&hook, outcome, now));
    shared.wake.notify_one();
}
