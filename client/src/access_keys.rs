//! The keys that the S3 gateway accepts. They are records, so every gateway sees a change at once.

use ebb_common::AccessKey;
use ebb_common::objects::ACCESS_KEYS;
use futures::TryStreamExt;
use rand::RngExt;
use rand::distr::Alphanumeric;

use crate::records::{encoded, now_ms};
use crate::{Bucket, Client, Condition, Error};

const EVERY_BUCKET: &str = "*";

/// What an access key may do in a bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    /// Get and list.
    Read,
    /// That, and every change.
    Write,
}

impl Right {
    /// Whether `key` has this right in `bucket`.
    pub fn is_held(self, key: &AccessKey, bucket: &str) -> bool {
        let mut granted = key.write.iter().chain(key.read.iter().filter(|_| self == Right::Read));
        granted.any(|name| name == bucket || name == EVERY_BUCKET)
    }
}

/// The access keys of a cluster, by id.
pub struct AccessKeys(Bucket);

fn random_text(length: usize) -> String {
    rand::rng().sample_iter(Alphanumeric).take(length).map(char::from).collect()
}

impl AccessKeys {
    /// Asks the cluster nothing yet.
    pub fn new(client: &Client) -> AccessKeys {
        AccessKeys(client.any_bucket(ACCESS_KEYS))
    }

    /// Makes up an id and a secret, and stores nothing.
    pub fn draft(&self, name: String, read: Vec<String>, write: Vec<String>) -> Result<(String, AccessKey), Error> {
        for bucket in read.iter().chain(&write).filter(|&name| name != EVERY_BUCKET) {
            self.0.client.bucket(bucket)?;
        }
        let key = AccessKey { secret: random_text(40), name, created_ms: now_ms(), read, write };
        Ok((format!("EBB{}", random_text(17).to_uppercase()), key))
    }

    /// Fails if the id is taken.
    pub async fn add(&self, id: &str, key: &AccessKey) -> Result<(), Error> {
        self.0.change(id, Some(encoded(key)?), Some(Condition::Absent), None).await.map(drop)
    }

    /// `None` for an id that is unknown, revoked or malformed.
    pub async fn get(&self, id: &str) -> Result<Option<AccessKey>, Error> {
        if !ebb_common::map::is_name(id) {
            return Ok(None);
        }
        self.0.get_record(id).await?.map(|stored| stored.decode()).transpose()
    }

    /// No request that begins after this is accepted with the key.
    pub async fn revoke(&self, id: &str) -> Result<(), Error> {
        self.0.delete(id).await
    }

    /// In the order of their ids.
    pub async fn list(&self) -> Result<Vec<(String, AccessKey)>, Error> {
        let read = |entry: crate::Entry| async { Ok(self.get(&entry.key).await?.map(|key| (entry.key, key))) };
        self.0.list("").try_filter_map(read).try_collect().await
    }
}
