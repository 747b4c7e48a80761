//! Large objects: a few clients read, overwrite, swap and delete two keys, and abandon some uploads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_checker::{Action, Outcome};
use ebb_objects::names::{CHUNKS, INTENTS};
use ebbstore::{Bucket, Condition, Error, MAX_VALUE_BYTES, Version};
use futures::TryStreamExt;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{GARBAGE, Reply, Seen, Shared, library};
use crate::history::Entry;

const KEYS: u64 = 2;
/// Every object is just over two chunks.
const CHUNKS_EACH: usize = 3;
/// The longest that a client rests, which keeps the objects from starving the other workloads.
const REST_MS: u64 = 2000;

/// What the clients of this workload share.
#[derive(Default)]
pub(super) struct Objects {
    /// Each operation takes the next number, so no two writes store the same content.
    next_content: AtomicU64,
}

/// What a client does once it has uploaded an object's chunks.
enum Ending {
    Abandon,
    CommitAfter(Duration),
}

fn name(key: u64) -> String {
    format!("object/{key}")
}

/// The value that stands for `content`. Every word depends on the content and on its place, so that a chunk that is
/// out of place shows.
fn encode(content: u64) -> Vec<u8> {
    let places = 0..=MAX_VALUE_BYTES as u64 / 8 + content % 1000;
    let words: Vec<[u8; 8]> = places.map(|place| (content | place << 32).to_le_bytes()).collect();
    words.into_flattened()
}

/// The content that a stored value stands for. Every byte is checked.
fn decode(value: &[u8]) -> u64 {
    let content = value.first_chunk().map(|&bytes| u64::from_le_bytes(bytes));
    content.filter(|&content| encode(content) == value).unwrap_or(GARBAGE)
}

async fn read(bucket: &Bucket, name: &str) -> Reply {
    let object = match bucket.open(name).await {
        Ok(Some(object)) => object,
        Ok(None) => return Outcome::Saw(None).into(),
        Err(_) => return Outcome::Failed.into(),
    };
    let version = object.stat().version;
    match object.read(..).try_collect::<Vec<_>>().await {
        Ok(pieces) => Reply { outcome: Outcome::Saw(Some(decode(&pieces.concat()))), version: Some(version) },
        // Only a version that has been replaced may lose a chunk.
        Err(Error::Incomplete(_)) if is_current(bucket, name, version).await => Outcome::Saw(Some(GARBAGE)).into(),
        Err(_) => Outcome::Failed.into(),
    }
}

/// Whether the object is known to be still at `version`.
async fn is_current(bucket: &Bucket, name: &str, version: Version) -> bool {
    matches!(bucket.stat(name).await, Ok(Some(stat)) if stat.version == version)
}

async fn write(bucket: &Bucket, name: &str, content: u64, condition: Option<Condition>, ending: Ending) -> Reply {
    let Ok(upload) = bucket.upload(name, &encode(content)[..]).await else { return Outcome::Failed.into() };
    let Ending::CommitAfter(delay) = ending else { return Outcome::Failed.into() };
    tokio::time::sleep(delay).await;
    let committed = upload.commit(condition).await;
    library::reply_to_write(committed.map(|stat| Some(stat.version)))
}

fn choose_action(content: u64, last_seen: Option<Seen>, rng: &mut SmallRng) -> Action {
    match rng.random_range(0..10) {
        0..5 => Action::Read,
        5 => Action::Write(None),
        6..8 => Action::Write(Some(content)),
        _ => Action::Swap { expected: last_seen.map(|seen| seen.content), new: Some(content) },
    }
}

/// Some commits come late enough to race with the collector, if a fault keeps the upload silent.
fn choose_ending(rng: &mut SmallRng) -> Ending {
    let late = Duration::from_millis(rng.random_range(0..2500));
    match rng.random_range(0..8_usize) {
        0 => Ending::Abandon,
        1 => Ending::CommitAfter(late),
        _ => Ending::CommitAfter(Duration::ZERO),
    }
}

pub(super) async fn run_client(shared: Arc<Shared>, mut rng: SmallRng) {
    let bucket = &shared.bucket;
    // This is what the client last read from each key.
    let mut seen: [Option<Seen>; KEYS as usize] = Default::default();
    while shared.rest(&mut rng, REST_MS).await {
        let key = rng.random_range(0..KEYS);
        let name = name(key);
        let content = shared.objects.next_content.fetch_add(1, Ordering::Relaxed);
        let last_seen = seen[key as usize];
        let action = choose_action(content, last_seen, &mut rng);
        let ending = choose_ending(&mut rng);

        let call = async {
            match action {
                Action::Read => read(bucket, &name).await,
                Action::Write(None) => library::send(bucket, &name, action, None).await,
                Action::Write(Some(_)) => write(bucket, &name, content, None, ending).await,
                Action::Swap { .. } => {
                    let condition = last_seen.map_or(Condition::Absent, |seen| Condition::Version(seen.version));
                    write(bucket, &name, content, Some(condition), ending).await
                }
            }
        };
        let (operation, version) = shared.timed(action, call).await;

        shared.recorder.record(&Entry::Object { key, operation });
        if let Outcome::Saw(content) = operation.outcome {
            seen[key as usize] = Seen::new(content, version);
        }
    }
}

/// Reads both keys, and returns whether every read was answered.
pub(super) async fn read_all(shared: &Shared) -> bool {
    let mut are_answered = true;
    for key in 0..KEYS {
        let (operation, _) = shared.timed(Action::Read, read(&shared.patient, &name(key))).await;
        shared.recorder.record(&Entry::Object { key, operation });
        are_answered &= operation.succeeded();
    }
    are_answered
}

/// Succeeds if no more is stored than the objects that exist.
pub(super) async fn check_collected(shared: &Shared) -> Result<()> {
    let objects = shared.patient.list("object/").try_collect::<Vec<_>>().await?.len();
    let chunks = shared.inspector.any_bucket(CHUNKS).list("").try_collect::<Vec<_>>().await?.len();
    let intents = shared.inspector.any_bucket(INTENTS).list("").try_collect::<Vec<_>>().await?.len();
    ensure!(
        chunks == CHUNKS_EACH * objects && intents == objects,
        "{objects} objects have {chunks} chunks and {intents} intents"
    );
    Ok(())
}
