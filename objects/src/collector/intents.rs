//! The pass over the intents, which finds the uploads that are due to be collected or trimmed.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use ebb_common::{Key, Settings, Time, Version, Write};
use futures::{StreamExt, stream};

use super::pace::Pace;
use super::{DataNode, Failure, Scan, collect, collect_after, trim};
use crate::names::INTENTS;
use crate::{Client, Error, Intent, Label, Stage, UploadId};

const UPLOADS_AT_ONCE: usize = 4;
/// The least time between two passes, unless `collect_after` is short.
const USUAL_GAP: Duration = Duration::from_secs(10);
/// If `collect_after` is short, this many passes fit in it.
const PASSES_PER_WAIT: u32 = 8;

/// An upload as the node's own store shows it.
struct Sighting {
    id: UploadId,
    /// The version of its intent.
    version: Version,
    stage: Stage,
    /// The key of its object.
    object: Key,
    /// Whether that key holds this upload's manifest.
    is_live: bool,
}

/// When an upload is due.
enum Due {
    Never,
    Now,
    /// When it is `multipart_expiry` old.
    AtExpiry,
    /// When it has been seen unchanged, and without a manifest that names it, for `collect_after`.
    AfterDisuse,
}

impl Sighting {
    /// Reads an intent's record, and gives `None` if that is deleted or malformed. `is_live` is yet to be filled in.
    fn of(write: Write) -> Option<Sighting> {
        let intent = Intent::decode(write.value?.bytes).ok()?;
        Some(Sighting {
            id: UploadId::of_record(&write.key.name())?,
            version: write.version,
            stage: intent.stage,
            object: Key::new(&intent.bucket, &intent.key).ok()?,
            is_live: false,
        })
    }

    fn due(&self) -> Due {
        match self.stage {
            Stage::Aborted => Due::Now,
            // The object exists, and has a use for every chunk.
            Stage::Streaming | Stage::Trimmed if self.is_live => Due::Never,
            // The object exists, and its parts are yet to be trimmed.
            Stage::Open | Stage::Closed if self.is_live => Due::Now,
            Stage::Open => Due::AtExpiry,
            // The writer may still be at work, or a reader may be reading an object that has been replaced.
            Stage::Streaming | Stage::Closed | Stage::Trimmed => Due::AfterDisuse,
        }
    }
}

/// Since when each upload has been seen with its intent at one version, and with no manifest that names it.
type UnusedSince = HashMap<(UploadId, Version), Time>;

/// What the passes over the intents remember from one to the next.
struct Watcher {
    pace: Pace,
    /// Each pass builds this anew, so that it forgets the uploads that have changed or gone.
    unused_since: UnusedSince,
}

pub(super) async fn watch<N: DataNode>(node: &N) -> Infallible {
    let mut watcher = Watcher { pace: Pace::new(node.now()), unused_since: UnusedSince::new() };
    loop {
        watcher.pace.wait_for_turn(node, least_gap).await;
        if let Err(failure) = watcher.pass(node).await {
            watcher.pace.retry(node.now(), &failure);
        }
    }
}

fn least_gap<N: DataNode>(node: &N) -> Duration {
    USUAL_GAP.min(collect_after(node) / PASSES_PER_WAIT)
}

impl Watcher {
    async fn pass(&mut self, node: &impl DataNode) -> Result<(), Failure> {
        let settings = node.map().settings;
        let began = node.now();
        let unused_before = std::mem::take(&mut self.unused_since);

        let mut due = Vec::new();
        let mut scan = Scan::new(INTENTS);
        while let Some(keys) = scan.next_page(node).await? {
            for sighting in sight(node, keys).await? {
                match self.time_left(node, &settings, &sighting, &unused_before) {
                    None => {}
                    Some(Duration::ZERO) => due.push(sighting),
                    Some(wait) => self.pace.again_at(node.now() + wait),
                }
            }
        }
        let now = node.now();
        self.pace.rest(now, now.since(began));

        if !due.is_empty() {
            act_on(node, due).await?;
        }
        Ok(())
    }

    /// How long it is until an upload is due, or `None` if it never is as things stand.
    fn time_left(
        &mut self,
        node: &impl DataNode,
        settings: &Settings,
        sighting: &Sighting,
        unused_before: &UnusedSince,
    ) -> Option<Duration> {
        match sighting.due() {
            Due::Never => None,
            Due::Now => Some(Duration::ZERO),
            Due::AtExpiry => {
                let age_ms = node.wall_ms().saturating_sub(sighting.id.began_ms);
                Some(Duration::from_millis(settings.multipart_expiry_ms.saturating_sub(age_ms)))
            }
            Due::AfterDisuse => {
                let now = node.now();
                let intent = (sighting.id, sighting.version);
                let since = unused_before.get(&intent).copied().unwrap_or(now);
                self.unused_since.insert(intent, since);
                Some(Duration::from_millis(settings.collect_after_ms).saturating_sub(now.since(since)))
            }
        }
    }
}

/// Reads these intents from the node's store, and then the keys of their objects.
async fn sight(node: &impl DataNode, intents: Vec<Key>) -> Result<Vec<Sighting>, Failure> {
    let records = node.read_records(intents).await?;
    let mut sightings: Vec<Sighting> = records.into_iter().filter_map(Sighting::of).collect();

    let objects = sightings.iter().map(|sighting| sighting.object.clone()).collect();
    let labels = node.read_labels(objects).await?;
    for (sighting, label) in sightings.iter_mut().zip(labels) {
        sighting.is_live = Label::read(label).names(sighting.id);
    }
    Ok(sightings)
}

/// Trims or collects each of these uploads. A failure with one does not keep the others from being tried.
async fn act_on(node: &impl DataNode, due: Vec<Sighting>) -> Result<(), Error> {
    let client = &Client::new(node.connect());
    let act = |upload: Sighting| async move {
        if upload.is_live { trim(client, upload.id).await } else { collect(client, upload.id, upload.version).await }
    };
    let outcomes: Vec<_> = stream::iter(due).map(act).buffer_unordered(UPLOADS_AT_ONCE).collect().await;
    outcomes.into_iter().collect()
}
