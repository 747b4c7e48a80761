//! The keys that the S3 gateway accepts, as `docs/s3.md` describes them. They are records, so every gateway sees a
//! change at once.

use futures::TryStreamExt;
use rand::distr::Alphanumeric;
use rand::{CryptoRng, RngExt};

use crate::names::ACCESS_KEYS;
use crate::records::encoded;
use crate::{AccessKey, Bucket, Client, Cluster, Condition, Error};

/// Stands for all buckets in the rights of a key.
const EVERY_BUCKET: &str = "*";
const SECRET_LENGTH: usize = 40;
const ID_PREFIX: &str = "EBB";
/// How many random characters follow the prefix.
const ID_LENGTH: usize = 17;

/// What an access key may do in a bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    /// It may get and list.
    Read,
    /// It may get and list, and make every change too.
    Write,
}

impl Right {
    /// Whether `key` has this right in `bucket`.
    pub fn is_held(self, key: &AccessKey, bucket: &str) -> bool {
        let is_among = |names: &[String]| names.iter().any(|name| name == bucket || name == EVERY_BUCKET);
        match self {
            Right::Read => is_among(&key.write) || is_among(&key.read),
            Right::Write => is_among(&key.write),
        }
    }
}

/// The access keys of a cluster, by id.
pub struct AccessKeys<C> {
    records: Bucket<C>,
}

fn random_text(rng: &mut impl CryptoRng, length: usize) -> String {
    (0..length).map(|_| char::from(rng.sample(Alphanumeric))).collect()
}

impl<C: Cluster> AccessKeys<C> {
    /// Asks the cluster nothing yet.
    pub fn new(client: &Client<C>) -> AccessKeys<C> {
        AccessKeys { records: client.any_bucket(ACCESS_KEYS) }
    }

    /// Makes up a key and its id, and stores nothing. `read` and `write` name the buckets that it has those rights in.
    ///
    /// The secret comes from `rng`, since [`Cluster::random`] does not promise to be unpredictable.
    pub fn draft(
        &self,
        rng: &mut impl CryptoRng,
        name: String,
        read: Vec<String>,
        write: Vec<String>,
    ) -> Result<(String, AccessKey), Error> {
        let client = &self.records.client;
        for bucket in read.iter().chain(&write) {
            if bucket != EVERY_BUCKET {
                // This refuses a name that no bucket may have.
                client.bucket(bucket)?;
            }
        }

        let secret = random_text(rng, SECRET_LENGTH);
        let id = format!("{ID_PREFIX}{}", random_text(rng, ID_LENGTH).to_uppercase());
        Ok((id, AccessKey { secret, name, created_ms: client.cluster().wall_ms(), read, write }))
    }

    /// Stores a key. Fails if the id is taken.
    pub async fn add(&self, id: &str, key: &AccessKey) -> Result<(), Error> {
        self.records.change(id, Some(encoded(key)?), Some(Condition::Absent), None).await?;
        Ok(())
    }

    /// The key with this id, or `None` if the id is unknown, revoked or malformed.
    pub async fn get(&self, id: &str) -> Result<Option<AccessKey>, Error> {
        if !ebb_common::map::is_name(id) {
            return Ok(None);
        }
        match self.records.get_record(id).await? {
            Some(stored) => Ok(Some(stored.decode()?)),
            None => Ok(None),
        }
    }

    /// Deletes a key. No request that begins after this is accepted with it.
    pub async fn revoke(&self, id: &str) -> Result<(), Error> {
        self.records.delete(id).await
    }

    /// Every key with its id, in the order of the ids.
    pub async fn list(&self) -> Result<Vec<(String, AccessKey)>, Error> {
        let this = AccessKeys::new(&self.records.client.for_one_operation());
        let mut entries = std::pin::pin!(this.records.list(""));
        let mut keys = Vec::new();
        while let Some(entry) = entries.try_next().await? {
            // The key may have been revoked since it was listed.
            if let Some(key) = this.get(&entry.key).await? {
                keys.push((entry.key, key));
            }
        }
        Ok(keys)
    }
}
