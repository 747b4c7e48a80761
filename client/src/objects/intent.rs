//! The record that a commit and an abort compete for.
//!
//! A commit is guarded by the intent's version, and the intent changes only by compare-and-set. So once
//! it is closed no commit can happen, and a read of the object's key then tells for good whether one has.

use std::time::Duration;

use ebb_common::objects::{INTENTS, UploadId};
use ebb_common::{Intent, Key, Stage};
use ebb_proto::v1::Guard;

use crate::error::{Error, invalid};
use crate::records::{Stored, encoded, now_ms};
use crate::{Attributes, Bucket, Client, Condition, Version};

const BEATS_PER_GRACE: u32 = 4;
const CREATE_TRIES: u32 = 3;

/// An intent as it was at one version.
#[derive(Clone)]
pub(super) struct Held {
    pub client: Client,
    pub id: UploadId,
    pub version: Version,
    pub intent: Intent,
}

impl Held {
    pub async fn create(bucket: &Bucket, key: &str, stage: Stage, attributes: Attributes) -> Result<Held, Error> {
        let (client, token) = (bucket.client.clone(), Key::new(&bucket.name, key).map_err(invalid)?.token());
        let intent = Intent { bucket: bucket.name.clone(), key: key.to_owned(), stage, attributes, runs: Vec::new() };
        let mut tries = 0;
        loop {
            // An id is written once only. A second write could arrive late, and revive an aborted upload.
            let id = UploadId { began_ms: now_ms(), nonce: rand::random(), token };
            tries += 1;
            match client.any_bucket(INTENTS).change(&id.intent_name(), Some(encoded(&intent)?), None, None).await {
                Ok(version) => return Ok(Held { client, id, version, intent }),
                Err(Error::OutcomeUnknown(_)) if tries < CREATE_TRIES => {}
                Err(error) => return Err(error.of_preparation()),
            }
        }
    }

    pub async fn read(client: &Client, id: UploadId) -> Result<Option<Held>, Error> {
        let Some(stored) = client.any_bucket(INTENTS).get_record(&id.intent_name()).await? else { return Ok(None) };
        Ok(Some(Held { client: client.clone(), id, version: stored.version, intent: stored.decode()? }))
    }

    /// The intent as it is now, if it is still at this one's stage.
    pub async fn again(&self) -> Result<Held, Error> {
        let now = Held::read(&self.client, self.id).await?;
        now.filter(|now| now.intent.stage == self.intent.stage).ok_or(Error::Aborted)
    }

    /// Lets a write happen only while the intent is at this version.
    pub fn guard(&self) -> Option<Guard> {
        Some(Guard { bucket: INTENTS.to_owned(), key: self.id.intent_name(), version: Some(self.version.0) })
    }

    pub async fn advance(mut self, stage: Stage) -> Result<Held, Error> {
        self.intent.stage = stage;
        let (value, unchanged) = (encoded(&self.intent)?, Condition::Version(self.version));
        let intents = self.client.any_bucket(INTENTS);
        let version = intents.change(&self.id.intent_name(), Some(value), Some(unchanged), None).await?;
        Ok(Held { version, ..self })
    }

    /// After this no commit can happen.
    pub async fn close(self) -> Result<Held, Error> {
        match self.intent.stage {
            Stage::Streaming | Stage::Open => self.advance(Stage::Closed).await,
            Stage::Closed | Stage::Trimmed | Stage::Aborted => Ok(self),
        }
    }

    pub fn bucket(&self) -> Bucket {
        self.client.any_bucket(&self.intent.bucket)
    }

    /// The record of the object's key, if it is this upload's manifest.
    pub async fn committed(&self) -> Result<Option<Stored>, Error> {
        let is_ours = |it: &Stored| it.label.chunked.as_ref().is_some_and(|it| it.upload == self.id.to_string());
        let bucket = self.bucket();
        if !bucket.stat_record(&self.intent.key).await?.is_some_and(|stored| is_ours(&stored)) {
            return Ok(None);
        }
        Ok(bucket.get_record(&self.intent.key).await?.filter(is_ours))
    }

    /// Shows the collector that the writer lives. Returns once the upload is aborted.
    pub async fn keep_alive(self) {
        loop {
            let grace = Duration::from_millis(self.client.router.maps.map().settings.collect_after_ms);
            tokio::time::sleep(grace / BEATS_PER_GRACE).await;
            if let Err(Error::Aborted) = async { self.again().await?.advance(Stage::Streaming).await }.await {
                return;
            }
        }
    }

    /// For the one writer of a stream, when no commit of its can have happened. If this fails, the
    /// collector gets there later.
    pub async fn give_up(&self) {
        async { self.again().await?.advance(Stage::Aborted).await }.await.ok();
    }
}
