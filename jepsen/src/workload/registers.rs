//! Registers: many clients read, write, delete and swap a few keys at a time.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ebb_checker::{Action, Outcome};
use ebbstore::Version;
use futures::StreamExt;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Shared, through_library};
use crate::history::{Entry, Via};

const HOT_KEYS: u64 = 5;
/// A new key comes in and the oldest goes cold this often, which keeps each history quick to check.
const OPERATIONS_PER_KEY: u64 = 100;

#[derive(Default)]
pub(super) struct Registers(Mutex<State>);

#[derive(Default)]
struct State {
    /// Also the source of contents, since no two operations share a count.
    operations: u64,
    /// By key: the content that a client last saw, with its version.
    seen: Vec<Option<(u64, Version)>>,
}

fn name(key: u64) -> String {
    format!("register/{key}")
}

impl Registers {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn next(&self, rng: &mut SmallRng) -> (u64, Action, Option<Version>) {
        let mut state = self.state();
        state.operations += 1;
        let keys = HOT_KEYS + state.operations / OPERATIONS_PER_KEY;
        state.seen.resize(keys as usize, None);
        // Cold keys hold what was written before a fault, so they show what it lost.
        let oldest = if rng.random_bool(0.25) { keys.saturating_sub(200) } else { keys - HOT_KEYS };
        let key = rng.random_range(oldest..keys);
        let (seen, new) = (state.seen[key as usize], Some(state.operations));
        let expected = seen.map(|(content, _)| content);
        let action = match rng.random_range(0..20) {
            0..11 => Action::Read,
            11..14 => Action::Write(new),
            14 => Action::Write(None),
            15 if seen.is_some() => Action::Swap { expected, new: None },
            _ => Action::Swap { expected, new },
        };
        (key, action, seen.map(|(_, version)| version))
    }
}

pub(super) async fn run_client(shared: Arc<Shared>, mut rng: SmallRng) {
    while shared.rest(&mut rng, super::REST_MS).await {
        let (key, action, version) = shared.registers.next(&mut rng);
        let name = name(key);
        let goes_direct = rng.random_bool(if action == Action::Read { 0.5 } else { 0.05 });
        let (via, (operation, version)) = match shared.direct.pick(&name, &mut rng).filter(|_| goes_direct) {
            Some((via, node)) => (via, shared.timed(action, shared.direct.send(node, &name, action, version)).await),
            None => (Via::Library, shared.timed(action, through_library(&shared.bucket, &name, action, version)).await),
        };
        shared.recorder.record(&Entry::Register { key, via, operation });
        if let (_, Outcome::Saw(content))
        | (Action::Write(content) | Action::Swap { new: content, .. }, Outcome::Written) =
            (action, operation.outcome)
        {
            shared.registers.state().seen[key as usize] = content.zip(version);
        }
    }
}

/// Returns whether every read was answered.
pub(super) async fn read_all(shared: &Shared) -> bool {
    let read = |key| async move {
        let (operation, _) =
            shared.timed(Action::Read, through_library(&shared.patient, &name(key), Action::Read, None)).await;
        shared.recorder.record(&Entry::Register { key, via: Via::Library, operation });
        operation.succeeded()
    };
    let keys = shared.registers.state().seen.len() as u64;
    futures::stream::iter(0..keys).map(read).buffer_unordered(32).all(std::future::ready).await
}
