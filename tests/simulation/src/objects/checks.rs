//! Follows every committed write of an object's records, and checks the promises of `docs/objects.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::{Key, NodeId, Time, Value, Write};
use ebb_objects::collector::SHORT_GRACE;
use ebb_objects::names::{CHUNKS, INTENTS};
use ebb_objects::{Intent, Label, Manifest, Stage, UploadId};
use ebb_replication::{DiskBatch, Operation};
use prost::Message;

use crate::{Failure, Path, World};

/// The bucket that the checks look for objects in.
pub const OBJECT_BUCKET: &str = "objects";
/// The attribute in which a writer repeats all the bytes of its object, so that any reader can check them.
pub(super) const CONTENT: &str = "content";
/// The share of a wait that is sure to have passed when a clock that runs fast says that all of it has.
const SURE_SHARE: f64 = 0.95;

/// The records of objects as they have committed.
#[derive(Default)]
pub(super) struct Records {
    /// The latest write of each key in [`OBJECT_BUCKET`] and in the internal buckets.
    latest: BTreeMap<Key, Write>,
    /// The objects that are in chunks and are the current value of their key.
    objects: BTreeMap<Key, ChunkedObject>,
    /// The chunks of the objects that have been replaced or deleted, and when that was.
    replaced_at: BTreeMap<Key, Time>,
    /// The uploads whose manifest has ever committed.
    committed: BTreeSet<UploadId>,
    /// The attribute [`CONTENT`] of every object that has ever committed.
    committed_contents: BTreeSet<String>,
}

struct ChunkedObject {
    upload: UploadId,
    /// The keys of the chunks that its manifest names.
    chunks: Vec<Key>,
}

fn internal_key(bucket: &str, name: &str) -> Key {
    Key::from_path(format!("{bucket}\0{name}").into())
}

fn stage_of(intent: &Value) -> Option<Stage> {
    Some(Intent::decode(intent.bytes.clone()).ok()?.stage)
}

impl ChunkedObject {
    /// Reads the value of an object's key. Gives `None` if it is not a manifest.
    fn of(value: &Value) -> Option<ChunkedObject> {
        let chunked = Label::read(value.label.clone()).chunked?;
        let upload = UploadId::parse(&chunked.upload)?;
        let slices = Manifest::decode(value.bytes.clone()).ok()?.slices(upload, 0..chunked.size);
        let chunks = slices.map(|slice| internal_key(CHUNKS, &slice.chunk.name(slice.choice))).collect();
        Some(ChunkedObject { upload, chunks })
    }
}

impl Records {
    fn value(&self, key: &Key) -> Option<&Value> {
        self.latest.get(key)?.value.as_ref()
    }

    fn is_current(&self, upload: UploadId) -> bool {
        self.objects.values().any(|object| object.upload == upload)
    }

    /// Takes a write that is newer than the latest of its key.
    fn apply(&mut self, write: &Write, now: Time) {
        self.latest.insert(write.key.clone(), write.clone());
        if write.key.is_internal() {
            return;
        }

        if let Some(replaced) = self.objects.remove(&write.key) {
            self.replaced_at.extend(replaced.chunks.into_iter().map(|chunk| (chunk, now)));
        }
        let Some(value) = &write.value else { return };
        if let Some(content) = Label::read(value.label.clone()).attributes.remove(CONTENT) {
            self.committed_contents.insert(content);
        }
        if let Some(object) = ChunkedObject::of(value) {
            self.committed.insert(object.upload);
            self.objects.insert(write.key.clone(), object);
        }
    }

    /// The current object of a key never lacks a chunk.
    fn check_whole(&self) -> Result<(), Failure> {
        for (key, object) in &self.objects {
            if let Some(chunk) = object.chunks.iter().find(|chunk| self.value(chunk).is_none()) {
                return Err(Failure::Broken(format!("the object {} lacks its chunk {}", key.name(), chunk.name())));
            }
        }
        Ok(())
    }

    /// The rare path that a write takes, if any. The write must not have been applied yet.
    fn rare_path(&self, write: &Write) -> Option<Path> {
        let upload = UploadId::of_record(&write.key.name())?;
        let intent = self.value(&internal_key(INTENTS, &upload.intent_name()));
        let bucket = write.key.bucket();
        if bucket == CHUNKS && write.value.is_some() && intent.is_none() {
            return Some(Path::ChunkAfterCollection);
        }
        if bucket != INTENTS {
            return None;
        }

        let was_committed = self.committed.contains(&upload);
        match (stage_of(intent?)?, write.value.as_ref().and_then(stage_of)) {
            // Only a collector closes a streaming upload.
            (Stage::Streaming, Some(Stage::Closed)) if self.is_current(upload) => Some(Path::CommitBeatTheCollector),
            (Stage::Streaming, Some(Stage::Closed)) if !was_committed => Some(Path::SilentUploadClosed),
            (Stage::Closed, Some(Stage::Trimmed)) => Some(Path::UploadTrimmed),
            (_, None) if was_committed => Some(Path::ReplacedObjectCollected),
            _ => None,
        }
    }

    /// The internal records that no current object needs. An object needs only its chunks and its intent.
    fn unneeded(&self) -> Vec<String> {
        let mut needed = BTreeSet::new();
        for object in self.objects.values() {
            needed.insert(internal_key(INTENTS, &object.upload.intent_name()));
            needed.extend(object.chunks.iter().cloned());
        }
        let live = self.latest.values().filter(|write| write.value.is_some()).map(|write| &write.key);
        let unneeded = live.filter(|key| key.is_internal() && !needed.contains(key));
        unneeded.map(|key| format!("{}/{}", key.bucket(), key.name())).collect()
    }
}

impl World {
    /// Checks the writes that a node is storing, which have committed.
    pub(crate) fn inspect_object_writes(&mut self, batch: &DiskBatch) -> Result<(), Failure> {
        for operation in &batch.operations {
            let Operation::Store(write) = operation else { continue };
            if !write.key.is_internal() && !write.key.path().starts_with(OBJECT_BUCKET.as_bytes()) {
                continue;
            }
            let records = &mut self.objects.records;
            if records.latest.get(&write.key).is_some_and(|latest| latest.version >= write.version) {
                continue;
            }

            if let Some(path) = records.rare_path(write) {
                self.oracle.count(path, true);
            }
            records.apply(write, self.now);
            records.check_whole()?;
            self.check_grace(write)?;
        }
        Ok(())
    }

    /// The chunks of an object outlast it by the time that its readers are promised.
    fn check_grace(&self, write: &Write) -> Result<(), Failure> {
        let Some(&replaced_at) = self.objects.records.replaced_at.get(&write.key) else { return Ok(()) };
        let waited = self.now.since(replaced_at);
        if write.value.is_none() && waited < self.least_grace().mul_f64(SURE_SHARE) {
            return Err(Failure::Broken(format!("the chunk {} outlasted its object by {waited:?}", write.key.name())));
        }
        Ok(())
    }

    /// The shortest wait for readers that a collector may have gone by in this run.
    fn least_grace(&self) -> Duration {
        let settings = self.coordinator.maps.iter().map(|map| map.settings.collect_after_ms);
        let collect_after = Duration::from_millis(settings.min().unwrap_or_default());
        if self.objects.collectors.was_short_of_space { collect_after.min(SHORT_GRACE) } else { collect_after }
    }

    /// After an accepted loss of the only partition, the writes that `survivor` lacks count as never made.
    pub fn keep_only_the_writes_on(&mut self, survivor: NodeId) {
        let kept = self.disk(survivor).records.clone();
        self.oracle.forget_writes_above(|key| kept.get(key).map(|write| write.version));
        self.objects.records = Records::default();
        for write in kept.values() {
            self.objects.records.apply(write, self.now);
        }
    }

    /// The keys of the records in one of the internal buckets.
    pub fn keys_in(&self, bucket: &str) -> Vec<Key> {
        let live = self.objects.records.latest.values().filter(|write| write.value.is_some());
        live.filter(|write| write.key.bucket() == bucket).map(|write| write.key.clone()).collect()
    }

    /// How many records one of the internal buckets holds.
    pub fn count_records(&self, bucket: &str) -> usize {
        self.keys_in(bucket).len()
    }

    /// Waits until the collectors have left no chunk, part, marker or intent that no current object needs.
    pub fn wait_until_collected(&mut self) -> Result<(), Failure> {
        match self.run_until("all is collected", |world| world.objects.records.unneeded().is_empty()) {
            Err(Failure::Stuck(_)) => {
                Err(Failure::Broken(format!("no object needs these records: {:?}", self.objects.records.unneeded())))
            }
            outcome => outcome,
        }
    }

    /// Whether an object with these bytes has ever been the value of its key.
    pub(super) fn has_committed(&self, content: &str) -> bool {
        self.objects.records.committed_contents.contains(content)
    }
}
