//! Which buckets there are, and their settings. A bucket exists if it has a record here, or holds a key.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebb_common::BucketRecord;
use ebb_common::limits::MAX_CHOICES;
use ebb_common::objects::BUCKETS;
use futures::{StreamExt, TryStreamExt};
use tokio::time::Instant;

use crate::listing::Listing;
use crate::records::{encoded, now_ms};
use crate::router::locked;
use crate::{Bucket, Client, Condition, Error, StandardPolicy};

/// How long a client goes by the settings that it has read.
const SETTINGS_LIFE: Duration = Duration::from_secs(5);
const READS_AT_ONCE: usize = 16;

/// The settings that have been read lately, by bucket.
pub(crate) type Settings = Mutex<HashMap<String, (Instant, BucketRecord)>>;

/// The buckets of a cluster.
pub struct Catalog(Bucket);

impl Catalog {
    /// Asks the cluster nothing yet.
    pub fn new(client: &Client) -> Catalog {
        Catalog(client.any_bucket(BUCKETS))
    }

    /// A bucket that only holds keys has none.
    pub async fn record(&self, name: &str) -> Result<Option<BucketRecord>, Error> {
        self.0.get_record(name).await?.map(|stored| stored.decode()).transpose()
    }

    /// Whether the bucket has no key.
    pub async fn is_empty(&self, name: &str) -> Result<bool, Error> {
        Ok(self.0.client.bucket(name)?.list_page("", None, 1).await?.entries.is_empty())
    }

    /// Gives the bucket a record if it has none, and applies `edit`. Returns whether the record is new.
    pub async fn update(&self, name: &str, edit: impl Fn(&mut BucketRecord)) -> Result<bool, Error> {
        self.0.client.bucket(name)?;
        loop {
            let stored = self.0.get_record(name).await?;
            let old: Option<BucketRecord> = stored.as_ref().map(|stored| stored.decode()).transpose()?;
            let mut new = old.clone().unwrap_or(BucketRecord { created_ms: now_ms(), ..BucketRecord::default() });
            edit(&mut new);
            if old.as_ref() == Some(&new) {
                return Ok(false);
            }
            let condition = stored.map_or(Condition::Absent, |stored| Condition::Version(stored.version));
            match self.0.change(name, Some(encoded(&new)?), Some(condition), None).await {
                Err(Error::ConditionFailed { .. }) => {}
                outcome => return outcome.map(|_| old.is_none()),
            }
        }
    }

    /// Deletes the bucket's record, and no key.
    pub async fn forget(&self, name: &str) -> Result<(), Error> {
        self.0.delete(name).await
    }

    /// Every bucket, by name.
    pub async fn list(&self) -> Result<BTreeMap<String, BucketRecord>, Error> {
        let holding = Listing::buckets(&self.0.client).all().await?;
        let mut buckets: BTreeMap<_, _> = holding.into_iter().map(|it| (it.key, BucketRecord::default())).collect();
        let read =
            self.0.list("").map_ok(|entry| async { Ok(self.record(&entry.key).await?.map(|it| (entry.key, it))) });
        let records: Vec<_> = read.try_buffered(READS_AT_ONCE).boxed().try_collect().await?;
        buckets.extend(records.into_iter().flatten());
        Ok(buckets)
    }
}

impl Bucket {
    /// The bucket that has this one's chunks, with this one's policy and number of choices.
    pub(crate) async fn chunks(&self) -> Bucket {
        let settings = &self.client.router.bucket_settings;
        locked(settings).retain(|_, (read_at, _)| read_at.elapsed() < SETTINGS_LIFE);
        let known = locked(settings).get(&self.name).map(|(_, record)| record.clone());
        let record = match known {
            Some(record) => record,
            None => {
                // The choice is only a preference, so the object does not depend on the record's partition.
                let patience = self.client.with_timeout(self.client.timeout.min(Duration::from_secs(1)));
                let record = Catalog::new(&patience).record(&self.name).await.ok().flatten().unwrap_or_default();
                locked(settings).insert(self.name.clone(), (Instant::now(), record.clone()));
                record
            }
        };
        let standard = || Arc::new(record.policy().parse::<StandardPolicy>().unwrap_or_default()) as _;
        Bucket {
            policy: Some(self.policy.clone().unwrap_or_else(standard)),
            choices: self.choices.or(record.choices.map(|it| it.clamp(1, MAX_CHOICES.into()) as u8)),
            ..self.client.any_bucket(ebb_common::objects::CHUNKS)
        }
    }
}
