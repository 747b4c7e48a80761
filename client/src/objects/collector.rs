//! Deletes what no object needs. Every step may be repeated, and done by several at once.

use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::objects::{CHUNKS, INTENTS, OPEN, PARTS, UploadId, number_in};
use ebb_common::{Manifest, Stage};
use ebb_net::MapFollower;
use futures::{StreamExt, TryStreamExt};

use super::RECORDS_AT_ONCE;
use super::intent::Held;
use crate::listing::Listing;
use crate::{Bucket, Client, Error};

/// What a data node does about the uploads that it finds due.
pub struct Collector(Client);

async fn delete_all(bucket: &Bucket, names: Vec<String>) -> Result<(), Error> {
    let deletes = futures::stream::iter(names).map(|name| async move { bucket.delete(&name).await });
    deletes.buffer_unordered(RECORDS_AT_ONCE).try_collect().await
}

/// Deletes the chunks under `prefix` of all but these runs. No manifest may name the others, now or later.
pub(super) async fn delete_chunks(client: &Client, prefix: &str, kept_runs: &[u64]) -> Result<(), Error> {
    let (chunks, mut next) = (client.any_bucket(CHUNKS), Some(String::new()));
    while let Some(after) = next {
        let listed;
        (listed, next) = Listing::keys(&chunks, prefix)?.page(&after, MAX_LIST_PAGE).await?;
        delete_all(&chunks, unneeded(listed.into_iter().map(|it| it.key), kept_runs)).await?;
    }
    Ok(())
}

/// `kept_runs` is sorted.
fn unneeded(chunks: impl Iterator<Item = String>, kept_runs: &[u64]) -> Vec<String> {
    chunks.filter(|name| number_in(name).is_some_and(|run| kept_runs.binary_search(&run).is_err())).collect()
}

impl Held {
    /// Of an upload that is closed: deletes its marker, its parts, and the chunks of all but these runs.
    async fn clear(&self, kept_runs: &[u64]) -> Result<(), Error> {
        let (parts, prefix) = (self.client.any_bucket(PARTS), self.id.to_string());
        self.client.any_bucket(OPEN).delete(&self.id.marker_name(&self.intent.bucket, &self.intent.key)).await?;
        let listed = Listing::keys(&parts, &prefix)?.at(self.id.token).all().await?;
        delete_all(&parts, listed.into_iter().map(|it| it.key).collect()).await?;
        delete_chunks(&self.client, &prefix, kept_runs).await
    }
}

impl Collector {
    /// It has connections of its own.
    pub fn new(maps: MapFollower) -> Collector {
        Collector(Client::over(maps, None))
    }

    /// Deletes the upload, unless its intent has changed from this version or its object turns out to exist.
    pub async fn collect(&self, id: UploadId, version: ebb_common::Version) -> Result<(), Error> {
        let Some(held) = Held::read(&self.0, id).await?.filter(|held| held.version.0 == version) else { return Ok(()) };
        let held = held.close().await?;
        if held.committed().await?.is_some() {
            return Ok(());
        }
        let held = if held.intent.stage == Stage::Aborted { held } else { held.advance(Stage::Aborted).await? };
        held.clear(&[]).await?;
        self.0.any_bucket(INTENTS).delete(&id.intent_name()).await
    }

    /// Deletes the parts that a committed upload has left out.
    pub async fn trim(&self, id: UploadId) -> Result<(), Error> {
        let Some(held) = Held::read(&self.0, id).await? else { return Ok(()) };
        if held.committed().await?.is_none() {
            return Ok(());
        }
        // Until it is closed, another list of parts may be committed.
        let mut held = held.close().await?;
        let Some(manifest) = held.committed().await? else { return Ok(()) };
        held.intent.runs = manifest.decode::<Manifest>()?.runs.iter().map(|run| run.id).collect();
        held.intent.runs.sort_unstable();
        held.intent.attributes.clear();
        held.clear(&held.intent.runs).await?;
        held.advance(Stage::Trimmed).await.map(drop)
    }

    /// Of these chunks of one upload, deletes those that it has no use for. Returns false if it is being
    /// collected or trimmed, which may have passed them by.
    pub async fn delete_strays(&self, names: &[String]) -> Result<bool, Error> {
        let Some(id) = names.first().and_then(|name| UploadId::of_record(name)) else { return Ok(true) };
        // An intent is written before its first chunk, so one that is absent has been collected.
        let kept_runs = match Held::read(&self.0, id).await? {
            None => Vec::new(),
            Some(held) if held.intent.stage == Stage::Trimmed => held.intent.runs,
            Some(held) => return Ok(matches!(held.intent.stage, Stage::Streaming | Stage::Open)),
        };
        delete_all(&self.0.any_bucket(CHUNKS), unneeded(names.iter().cloned(), &kept_runs)).await.map(|()| true)
    }
}
