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

use super::{GARBAGE, Reply, Shared, outcome_of, through_library};
use crate::history::Entry;

const KEYS: u64 = 2;
/// Every object is just over two chunks.
const CHUNKS_EACH: usize = 3;
/// The longest that a client rests, which keeps the objects from starving the other workloads.
const REST_MS: u64 = 1000;

/// The source of contents.
#[derive(Default)]
pub(super) struct Objects(AtomicU64);

fn name(key: u64) -> String {
    format!("object/{key}")
}

/// Every word depends on the content and on its place, so that a chunk that is out of place shows.
fn encode(content: u64) -> Vec<u8> {
    let words = 0..=MAX_VALUE_BYTES as u64 / 8 + content % 1000;
    words.map(|place| (content | place << 32).to_le_bytes()).collect::<Vec<_>>().into_flattened()
}

fn decode(value: &[u8]) -> u64 {
    let content = value.first_chunk().map(|&bytes| u64::from_le_bytes(bytes));
    content.filter(|&content| encode(content) == value).unwrap_or(GARBAGE)
}

async fn read(bucket: &Bucket, name: &str) -> Reply {
    let object = match bucket.open(name).await {
        Ok(Some(object)) => object,
        Ok(None) => return (Outcome::Saw(None), None),
        Err(_) => return (Outcome::Failed, None),
    };
    let version = object.stat().version;
    match object.read(..).try_collect::<Vec<_>>().await {
        Ok(pieces) => (Outcome::Saw(Some(decode(&pieces.concat()))), Some(version)),
        // Only a version that has been replaced may lose a chunk.
        Err(Error::Incomplete(_))
            if bucket.stat(name).await.is_ok_and(|it| it.is_some_and(|it| it.version == version)) =>
        {
            (Outcome::Saw(Some(GARBAGE)), None)
        }
        Err(_) => (Outcome::Failed, None),
    }
}

/// `delay` comes before the commit. Without one, the upload is abandoned.
async fn write(
    bucket: &Bucket,
    name: &str,
    content: u64,
    condition: Option<Condition>,
    delay: Option<Duration>,
) -> Reply {
    let (Ok(upload), Some(delay)) = (bucket.upload(name, &encode(content)[..]).await, delay) else {
        return (Outcome::Failed, None);
    };
    tokio::time::sleep(delay).await;
    outcome_of(upload.commit(condition).await.map(|stat| Some(stat.version)))
}

pub(super) async fn run_client(shared: Arc<Shared>, mut rng: SmallRng) {
    let mut seen: [Option<(u64, Version)>; KEYS as usize] = Default::default();
    while shared.rest(&mut rng, REST_MS).await {
        let (key, content) = (rng.random_range(0..KEYS), shared.objects.0.fetch_add(1, Ordering::Relaxed));
        let (bucket, name, last) = (&shared.bucket, name(key), seen[key as usize]);
        let (action, condition) = match rng.random_range(0..10) {
            0..5 => (Action::Read, None),
            5 => (Action::Write(None), None),
            6..8 => (Action::Write(Some(content)), None),
            _ => {
                let condition = last.map_or(Condition::Absent, |(_, version)| Condition::Version(version));
                (Action::Swap { expected: last.map(|(content, _)| content), new: Some(content) }, Some(condition))
            }
        };
        // Some commits come late enough to race with the collector, if a fault keeps the upload silent.
        let delay = [None, Some(rng.random_range(0..2500))].get(rng.random_range(0..8)).copied().unwrap_or(Some(0));
        let call = async {
            match action {
                Action::Read => read(bucket, &name).await,
                Action::Write(None) => through_library(bucket, &name, action, None).await,
                _ => write(bucket, &name, content, condition, delay.map(Duration::from_millis)).await,
            }
        };
        let (operation, version) = shared.timed(action, call).await;
        shared.recorder.record(&Entry::Object { key, operation });
        if let Outcome::Saw(content) = operation.outcome {
            seen[key as usize] = content.zip(version);
        }
    }
}

/// Returns whether every read was answered.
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
        (chunks, intents) == (CHUNKS_EACH * objects, objects),
        "{objects} objects have {chunks} chunks and {intents} intents"
    );
    Ok(())
}
