//! Which buckets there are, and their settings. A bucket exists if it has a record here, or if it holds a key.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ebb_common::Time;
use ebb_common::limits::MAX_CHOICES;
use futures::{StreamExt, TryStreamExt};

use crate::cluster::Listing;
use crate::names::{BUCKETS, CHUNKS};
use crate::records::encoded;
use crate::{Bucket, BucketRecord, Client, Cluster, Condition, Error, Policy, StandardPolicy};

/// How long a client goes by the settings that it has read.
const SETTINGS_LIFE: Duration = Duration::from_secs(5);
/// How long a transfer waits for its bucket's settings before it goes on with the defaults.
const SETTINGS_TIMEOUT: Duration = Duration::from_secs(1);
const READS_AT_ONCE: usize = 16;

/// The buckets of a cluster.
pub struct Catalog<C> {
    client: Client<C>,
}

/// Whether a bucket had a record before [`Catalog::update`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Updated {
    Created,
    Existed,
}

impl<C: Cluster> Catalog<C> {
    /// Asks the cluster nothing yet.
    pub fn new(client: &Client<C>) -> Catalog<C> {
        Catalog { client: client.clone() }
    }

    /// The bucket's record. A bucket that exists only by its keys has none.
    pub async fn record(&self, name: &str) -> Result<Option<BucketRecord>, Error> {
        match self.client.any_bucket(BUCKETS).get_record(name).await? {
            Some(stored) => Ok(Some(stored.decode()?)),
            None => Ok(None),
        }
    }

    /// Whether the bucket has no key.
    pub async fn is_empty(&self, name: &str) -> Result<bool, Error> {
        let page = self.client.bucket(name)?.list_page("", None, 1).await?;
        Ok(page.entries.is_empty())
    }

    /// Gives the bucket a record if it has none, and applies `edit` to the record.
    pub async fn update(&self, name: &str, edit: impl Fn(&mut BucketRecord)) -> Result<Updated, Error> {
        // This refuses a name that no bucket may have.
        self.client.bucket(name)?;
        let records = self.client.for_one_operation().any_bucket(BUCKETS);
        let mut conflicts = 0;
        loop {
            let (mut record, unchanged, updated) = match records.get_record(name).await? {
                Some(stored) => (stored.decode()?, Condition::Version(stored.version), Updated::Existed),
                None => (self.new_record(), Condition::Absent, Updated::Created),
            };
            let unedited = record.clone();
            edit(&mut record);
            if updated == Updated::Existed && record == unedited {
                return Ok(updated);
            }

            match records.change(name, Some(encoded(&record)?), Some(unchanged), None).await {
                Ok(_) => return Ok(updated),
                // Someone else has written the record meanwhile, so the edit is made again on theirs.
                Err(Error::ConditionFailed { .. }) => self.client.back_off(conflicts).await,
                Err(error) => return Err(error),
            }
            conflicts += 1;
        }
    }

    /// Deletes the bucket's record, and none of its keys.
    pub async fn forget(&self, name: &str) -> Result<(), Error> {
        self.client.any_bucket(BUCKETS).delete(name).await
    }

    /// Every bucket, by name. One that has no record is given with a default one.
    pub async fn list(&self) -> Result<BTreeMap<String, BucketRecord>, Error> {
        let catalog = &Catalog { client: self.client.for_one_operation() };
        let mut buckets = BTreeMap::new();
        for with_keys in catalog.client.list_all(Listing::Buckets).await? {
            buckets.insert(with_keys.name, BucketRecord::default());
        }

        let records = catalog.client.any_bucket(BUCKETS);
        let reads = records.list("").map_ok(|entry| async move {
            let record = catalog.record(&entry.key).await?;
            Ok((entry.key, record))
        });
        let mut reads = reads.try_buffered(READS_AT_ONCE).boxed();
        while let Some((name, record)) = reads.try_next().await? {
            // The record may have been deleted since it was listed.
            if let Some(record) = record {
                buckets.insert(name, record);
            }
        }
        Ok(buckets)
    }

    fn new_record(&self) -> BucketRecord {
        BucketRecord { created_ms: self.client.cluster().wall_ms(), ..BucketRecord::default() }
    }
}

/// The bucket records that a client has read lately, by the name of the bucket.
#[derive(Default)]
pub(crate) struct RecentSettings(Mutex<HashMap<String, Recent>>);

struct Recent {
    read_at: Time,
    record: BucketRecord,
}

impl RecentSettings {
    fn get(&self, bucket: &str, now: Time) -> Option<BucketRecord> {
        let mut by_bucket = self.lock();
        by_bucket.retain(|_, recent| now.since(recent.read_at) < SETTINGS_LIFE);
        by_bucket.get(bucket).map(|recent| recent.record.clone())
    }

    fn insert(&self, bucket: &str, record: BucketRecord, now: Time) {
        self.lock().insert(bucket.to_owned(), Recent { read_at: now, record });
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Recent>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<C: Cluster> Bucket<C> {
    /// The internal bucket of chunks, with the policy and the number of choices that apply to this bucket's objects.
    pub(crate) async fn chunks(&self) -> Bucket<C> {
        let settings = self.settings().await;
        let policy: Arc<dyn Policy> = match &self.policy {
            Some(own) => own.clone(),
            None => Arc::new(settings.policy().parse::<StandardPolicy>().unwrap_or_default()),
        };
        let set_choices = settings.choices.map(|choices| choices.clamp(1, MAX_CHOICES.into()) as u8);
        Bucket { policy: Some(policy), choices: self.choices.or(set_choices), ..self.client.any_bucket(CHUNKS) }
    }

    /// This bucket's record as it was lately, or the defaults if it has none or that cannot be read.
    async fn settings(&self) -> BucketRecord {
        let cluster = self.client.cluster();
        if let Some(record) = self.client.recent_settings().get(&self.name, cluster.now()) {
            return record;
        }

        // The settings are only a preference, so an object must not depend on the partition that holds them.
        let impatient = self.client.with_timeout(self.client.timeout().min(SETTINGS_TIMEOUT));
        let record = match Catalog::new(&impatient).record(&self.name).await {
            Ok(Some(record)) => record,
            Ok(None) | Err(_) => BucketRecord::default(),
        };
        self.client.recent_settings().insert(&self.name, record.clone(), cluster.now());
        record
    }
}
