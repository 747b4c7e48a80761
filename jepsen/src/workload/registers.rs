//! Registers: many clients read, write, delete and swap a few keys at a time.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ebb_checker::{Action, Content, Operation, Outcome};
use ebbstore::Version;
use futures::StreamExt;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{FINAL_READS_IN_FLIGHT, REST_MS, Seen, Shared, library};
use crate::history::{Entry, Via};

/// Most operations go to this many of the newest keys.
const HOT_KEYS: u64 = 5;
/// The other operations go to this many of the newest keys.
const RECENT_KEYS: u64 = 200;
/// A new key comes in and the oldest goes cold this often, which keeps each history quick to check.
const OPERATIONS_PER_KEY: u64 = 100;

/// What the clients of this workload share.
#[derive(Default)]
pub(super) struct Registers(Mutex<State>);

#[derive(Default)]
struct State {
    /// How many operations have begun. A write stores this count as its content, so no two store the same.
    operations: u64,
    /// What a client last saw of each key, by the key's number.
    seen: Vec<Option<Seen>>,
}

/// What a client is to do next.
struct Request {
    key: u64,
    action: Action,
    /// The version of the content that a swap expects.
    version: Option<Version>,
}

fn name(key: u64) -> String {
    format!("register/{key}")
}

impl Registers {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn next_request(&self, rng: &mut SmallRng) -> Request {
        let mut state = self.state();
        state.operations += 1;
        let keys = HOT_KEYS + state.operations / OPERATIONS_PER_KEY;
        state.seen.resize(keys as usize, None);

        // Cold keys hold what was written before a fault, so they show what it lost.
        let oldest = if rng.random_bool(0.25) { keys.saturating_sub(RECENT_KEYS) } else { keys - HOT_KEYS };
        let key = rng.random_range(oldest..keys);

        let seen = state.seen[key as usize];
        let expected = seen.map(|seen| seen.content);
        let new = Some(state.operations);
        let action = match rng.random_range(0..20) {
            0..11 => Action::Read,
            11..14 => Action::Write(new),
            14 => Action::Write(None),
            15 if seen.is_some() => Action::Swap { expected, new: None },
            _ => Action::Swap { expected, new },
        };
        Request { key, action, version: seen.map(|seen| seen.version) }
    }
}

/// What the key held after an operation, if its outcome says.
fn content_after(operation: &Operation) -> Option<Content> {
    match (operation.action, operation.outcome) {
        (_, Outcome::Saw(content)) => Some(content),
        (Action::Write(new) | Action::Swap { new, .. }, Outcome::Written) => Some(new),
        _ => None,
    }
}

pub(super) async fn run_client(shared: Arc<Shared>, mut rng: SmallRng) {
    while shared.rest(&mut rng, REST_MS).await {
        let Request { key, action, version } = shared.registers.next_request(&mut rng);
        let name = name(key);

        let goes_direct = rng.random_bool(if action == Action::Read { 0.5 } else { 0.05 });
        let target = shared.direct.pick(&name, &mut rng).filter(|_| goes_direct);
        let (operation, version) = match target {
            Some((_, node)) => shared.timed(action, shared.direct.send(node, &name, action, version)).await,
            None => shared.timed(action, library::send(&shared.bucket, &name, action, version)).await,
        };

        let via = target.map_or(Via::Library, |(role, _)| role);
        shared.recorder.record(&Entry::Register { key, via, operation });
        if let Some(content) = content_after(&operation) {
            shared.registers.state().seen[key as usize] = Seen::new(content, version);
        }
    }
}

/// Reads every key, and returns whether every read was answered.
pub(super) async fn read_all(shared: &Shared) -> bool {
    let read = |key| async move {
        let name = name(key);
        let (operation, _) =
            shared.timed(Action::Read, library::send(&shared.patient, &name, Action::Read, None)).await;
        shared.recorder.record(&Entry::Register { key, via: Via::Library, operation });
        operation.succeeded()
    };
    let keys = shared.registers.state().seen.len() as u64;
    let answers = futures::stream::iter(0..keys).map(read).buffer_unordered(FINAL_READS_IN_FLIGHT);
    answers.all(std::future::ready).await
}
