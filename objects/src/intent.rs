//! The intent of an upload: the record that a commit and an abort compete for. See "How it works" in
//! `docs/objects.md`.
//!
//! A commit is guarded by the intent's version, and the intent changes only by compare-and-set. So once it is closed
//! no commit can happen, and a read of the object's key then tells for good whether one has.

use std::time::Duration;

use bytes::Bytes;
use ebb_common::{Key, Value};

use crate::cluster::Guard;
use crate::error::{invalid, malformed};
use crate::names::{INTENTS, OPEN};
use crate::records::{Stored, encoded};
use crate::{Attributes, Bucket, Client, Cluster, Condition, Error, Stage, UploadId, Version, messages};

/// How often a writer shows that it is alive, within each `collect_after`.
const HEARTBEATS_PER_WAIT: u32 = 4;
/// How often a writer looks whether `collect_after` has changed, and repeats a heartbeat that has failed.
const HEARTBEAT_POLL: Duration = Duration::from_millis(250);
/// How many ids are tried for a new upload, while the outcome of writing its intent is unknown.
const CREATE_TRIES: u32 = 3;

/// What an intent's record holds. This is the message `Intent` of `objects.proto`, with its stage checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Intent {
    /// The bucket of the object that is being uploaded.
    pub bucket: String,
    /// The key of that object.
    pub key: String,
    pub stage: Stage,
    /// What a multipart upload was opened with. Trimming clears it.
    pub attributes: Attributes,
    /// The runs that the object is made of, sorted. Trimming fills it in.
    pub runs: Vec<u64>,
}

impl Intent {
    /// Fails on a stage that this release does not know, since nothing can be done safely with such an upload.
    pub fn decode(bytes: Bytes) -> Result<Intent, Error> {
        let messages::Intent { bucket, key, stage, attributes, runs } =
            prost::Message::decode(bytes).map_err(malformed)?;
        let Ok(stage) = Stage::try_from(stage) else {
            return Err(malformed(format!("{stage} is not a Stage that this release knows")));
        };
        Ok(Intent { bucket, key, stage, attributes, runs })
    }

    fn to_value(&self) -> Result<Value, Error> {
        let Intent { bucket, key, stage, attributes, runs } = self.clone();
        encoded(&messages::Intent { bucket, key, stage: stage.into(), attributes, runs })
    }
}

impl Stage {
    /// Whether the upload is past the point where it could be committed. No stage leads back from there.
    pub fn is_closed(self) -> bool {
        match self {
            Stage::Streaming | Stage::Open => false,
            Stage::Closed | Stage::Trimmed | Stage::Aborted => true,
        }
    }
}

/// An upload's intent as it was at one version, with the means to act on it.
pub(crate) struct IntentRecord<C> {
    pub client: Client<C>,
    pub id: UploadId,
    pub version: Version,
    pub intent: Intent,
}

impl<C> Clone for IntentRecord<C> {
    fn clone(&self) -> IntentRecord<C> {
        IntentRecord { client: self.client.clone(), intent: self.intent.clone(), ..*self }
    }
}

impl<C: Cluster> IntentRecord<C> {
    /// Begins an upload of `key` under a new id.
    pub async fn create(
        bucket: &Bucket<C>,
        key: &str,
        stage: Stage,
        attributes: Attributes,
    ) -> Result<IntentRecord<C>, Error> {
        assert!(!stage.is_closed(), "an upload begins as streaming or open");
        let client = bucket.client.for_one_operation();
        let token = bucket.key(key)?.token();
        let intent = Intent { bucket: bucket.name.clone(), key: key.to_owned(), stage, attributes, runs: Vec::new() };

        let mut tries = 0;
        loop {
            // Each try has a new id. A second write of one id could arrive late, and revive an aborted upload.
            let id = UploadId { began_ms: client.cluster().wall_ms(), nonce: client.cluster().random(), token };
            tries += 1;
            match client.any_bucket(INTENTS).change(&id.intent_name(), Some(intent.to_value()?), None, None).await {
                Ok(version) => return Ok(IntentRecord { client, id, version, intent }),
                Err(Error::OutcomeUnknown(_)) if tries < CREATE_TRIES => client.back_off(tries - 1).await,
                Err(error) => return Err(error.of_preparation()),
            }
        }
    }

    /// Writes a closed intent for the object of `key`, which upload `id` has made, unless that has an intent. Only an
    /// accepted loss leaves an object without one.
    pub async fn restore(bucket: &Bucket<C>, key: &str, id: UploadId) -> Result<(), Error> {
        let intents = bucket.client.any_bucket(INTENTS);
        let is_of_this_key = id.token == bucket.key(key)?.token();
        if !is_of_this_key || intents.stat_record(&id.intent_name()).await?.is_some() {
            return Ok(());
        }

        let intent = Intent {
            bucket: bucket.name.clone(),
            key: key.to_owned(),
            stage: Stage::Closed,
            attributes: Attributes::new(),
            runs: Vec::new(),
        };
        match intents.change(&id.intent_name(), Some(intent.to_value()?), Some(Condition::Absent), None).await {
            Ok(_) | Err(Error::ConditionFailed { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// The upload's intent as it is now, or `None` if it has none.
    pub async fn read(client: &Client<C>, id: UploadId) -> Result<Option<IntentRecord<C>>, Error> {
        let client = client.for_one_operation();
        let Some(stored) = client.any_bucket(INTENTS).get_record(&id.intent_name()).await? else { return Ok(None) };
        Ok(Some(IntentRecord { client, id, version: stored.version, intent: Intent::decode(stored.bytes)? }))
    }

    /// The intent as it is now. Fails with [`Error::Aborted`] if it is gone, or has left this stage.
    pub async fn reread(&self) -> Result<IntentRecord<C>, Error> {
        match IntentRecord::read(&self.client, self.id).await? {
            Some(current) if current.intent.stage == self.intent.stage => Ok(current),
            _ => Err(Error::Aborted),
        }
    }

    /// Lets a write happen only while the intent is at this version.
    pub fn guard(&self) -> Result<Guard, Error> {
        let key = Key::new(INTENTS, &self.id.intent_name()).map_err(invalid)?;
        Ok(Guard { key, version: self.version.0 })
    }

    /// Writes the intent with `stage`. Fails with [`Error::ConditionFailed`] if someone has written it meanwhile.
    pub async fn advance(mut self, stage: Stage) -> Result<IntentRecord<C>, Error> {
        assert!(stage.is_closed() || !self.intent.stage.is_closed(), "a closed upload is never opened again");
        self.intent.stage = stage;
        let value = self.intent.to_value()?;
        let unchanged = Condition::Version(self.version);
        let intents = self.client.any_bucket(INTENTS);
        self.version = intents.change(&self.id.intent_name(), Some(value), Some(unchanged), None).await?;
        Ok(self)
    }

    /// Makes sure that no commit can happen any more.
    pub async fn close(self) -> Result<IntentRecord<C>, Error> {
        if self.intent.stage.is_closed() {
            return Ok(self);
        }
        self.advance(Stage::Closed).await
    }

    /// The bucket of the object.
    pub fn bucket(&self) -> Bucket<C> {
        self.client.any_bucket(&self.intent.bucket)
    }

    /// Whether the object's key holds this upload's manifest.
    pub async fn is_committed(&self) -> Result<bool, Error> {
        let described = self.bucket().stat_record(&self.intent.key).await?;
        Ok(described.is_some_and(|stored| stored.label.names(self.id)))
    }

    /// The record of the object's key, if it holds this upload's manifest.
    pub async fn committed(&self) -> Result<Option<Stored>, Error> {
        // A stat comes first, since the key may hold a large value that is none of this upload's business.
        if !self.is_committed().await? {
            return Ok(None);
        }
        let stored = self.bucket().get_record(&self.intent.key).await?;
        Ok(stored.filter(|stored| stored.label.names(self.id)))
    }

    /// The name of the record that puts this upload in the list of open multipart uploads.
    pub fn marker_name(&self) -> String {
        self.id.marker_name(&self.intent.bucket, &self.intent.key)
    }

    /// Takes a closed upload off the list of open ones.
    pub async fn delete_marker(&self) -> Result<(), Error> {
        self.client.any_bucket(OPEN).delete(&self.marker_name()).await
    }

    /// Writes the intent again and again, to show the collector that the writer is alive. It returns only when it
    /// finds that the upload has been aborted.
    pub async fn keep_alive(self) {
        let cluster = self.client.cluster();
        let mut last_heartbeat = cluster.now();
        loop {
            let gap = Duration::from_millis(cluster.map().settings.collect_after_ms) / HEARTBEATS_PER_WAIT;
            let now = cluster.now();
            let time_left = gap.saturating_sub(now.since(last_heartbeat));
            if !time_left.is_zero() {
                cluster.sleep(time_left.min(HEARTBEAT_POLL)).await;
                continue;
            }

            match self.reread_and_advance(Stage::Streaming).await {
                // The gap counts from here, so that on a slow disk a commit finds a moment when its guard holds.
                Ok(()) => last_heartbeat = cluster.now(),
                Err(Error::Aborted) => return,
                Err(_) => cluster.sleep(HEARTBEAT_POLL).await,
            }
        }
    }

    /// Aborts a streaming upload. Only its one writer may call this, and only when it knows that no commit of its own
    /// can have happened. If this fails, the collector gets there later.
    pub async fn give_up(&self) {
        self.reread_and_advance(Stage::Aborted).await.ok();
    }

    async fn reread_and_advance(&self, stage: Stage) -> Result<(), Error> {
        self.reread().await?.advance(stage).await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An intent for the key "k" in the bucket "b", up to the number of its stage.
    const START: [u8; 7] = [0x0a, 1, b'b', 0x12, 1, b'k', 0x18];

    fn with_stage(number: u8) -> Bytes {
        [&START[..], &[number]].concat().into()
    }

    #[test]
    fn a_stage_is_stored_as_its_number() {
        let intent = Intent::decode(with_stage(2)).unwrap();
        assert_eq!(intent.stage, Stage::Closed);
        assert_eq!(intent.to_value().unwrap().bytes, with_stage(2));
    }

    #[test]
    fn an_unknown_stage_is_refused_and_named() {
        let error = Intent::decode(with_stage(99)).unwrap_err().to_string();
        assert!(error.contains("99 is not a Stage that this release knows"), "{error}");
    }
}
