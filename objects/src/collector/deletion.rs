//! Looks at uploads and deletes what no object needs, by the same requests as any client.
//!
//! Every step may be repeated, and may be done by several collectors at once. Nothing here relies on the caller being
//! right that an upload is due: the cluster's records decide. A record that cannot be read ends the step with an error.

use ebb_common::Version;
use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::planted::Bug;
use futures::{StreamExt, TryStreamExt, stream};

use super::case::Finding;
use crate::intent::IntentRecord;
use crate::names::{CHUNKS, INTENTS, PARTS, number_in};
use crate::{Bucket, Client, Cluster, Error, Manifest, RECORDS_AT_ONCE, Stage, UploadId};

/// Reads an upload's intent, and then its object's key. In that order, a closed upload that the key does not name has
/// no object and never will.
pub(super) async fn look<C: Cluster>(client: &Client<C>, id: UploadId) -> Result<Finding, Error> {
    let Some(record) = IntentRecord::read(client, id).await? else { return Ok(Finding::NothingToDo) };
    let version = record.version.0;
    let stage = record.intent.stage;
    if record.is_committed().await? {
        return Ok(match stage {
            Stage::Streaming | Stage::Trimmed => Finding::NothingToDo,
            Stage::Open | Stage::Closed | Stage::Aborted => Finding::Untrimmed,
        });
    }
    Ok(match stage {
        Stage::Streaming => Finding::Streaming(version),
        Stage::Open => Finding::Open(version),
        Stage::Closed | Stage::Trimmed => Finding::Unused(version),
        Stage::Aborted => Finding::Aborted(version),
    })
}

/// Adds up the sizes of an upload's chunks.
pub(super) async fn measure<C: Cluster>(client: &Client<C>, id: UploadId) -> Result<u64, Error> {
    let client = client.for_one_operation();
    let listing = client.any_bucket(CHUNKS).listing(&id.to_string(), None)?;
    let mut bytes = 0;
    let mut next = Some(String::new());
    while let Some(after) = next {
        let page = client.list_page(listing.clone(), &after, MAX_LIST_PAGE).await?;
        bytes += page.records.iter().map(|chunk| chunk.size).sum::<u64>();
        next = page.next;
    }
    Ok(bytes)
}

/// Makes sure that an upload takes no commit any more, unless its intent has changed from `version`.
pub(super) async fn close<C: Cluster>(client: &Client<C>, id: UploadId, version: Version) -> Result<(), Error> {
    let Some(record) = IntentRecord::read(client, id).await? else { return Ok(()) };
    if record.version.0 != version {
        return Ok(());
    }

    let was_open = record.intent.stage == Stage::Open;
    let closed = record.close().await?;
    if was_open {
        closed.delete_marker().await?;
    }
    Ok(())
}

/// Deletes an upload, unless its intent has changed from `version` or its object turns out to exist.
pub(super) async fn collect<C: Cluster>(client: &Client<C>, id: UploadId, version: Version) -> Result<(), Error> {
    let Some(record) = IntentRecord::read(client, id).await? else { return Ok(()) };
    if record.version.0 != version {
        return Ok(());
    }

    // The key is read only after the close, so that no commit can slip in after the read.
    let mut record = if Bug::CollectWithoutClosing.is_planted() { record } else { record.close().await? };
    if record.is_committed().await? {
        return Ok(());
    }

    if record.intent.stage != Stage::Aborted {
        record = record.advance(Stage::Aborted).await?;
    }
    clear(&record, &[]).await?;
    // The intent goes last, so that a collector that dies on the way leaves its work to the next.
    record.client.any_bucket(INTENTS).delete(&id.intent_name()).await
}

/// Deletes the parts of a committed multipart upload, and the chunks of those that its object has left out.
pub(super) async fn trim<C: Cluster>(client: &Client<C>, id: UploadId) -> Result<(), Error> {
    let Some(record) = IntentRecord::read(client, id).await? else { return Ok(()) };
    if !record.is_committed().await? {
        return Ok(());
    }

    // Until the upload is closed, another list of parts may be committed. So the manifest is read again after that.
    let mut record = record.close().await?;
    let Some(stored) = record.committed().await? else { return Ok(()) };

    record.intent.runs = run_ids(&stored.decode()?);
    record.intent.attributes.clear();
    clear(&record, &record.intent.runs).await?;
    record.advance(Stage::Trimmed).await?;
    Ok(())
}

/// The ids of the runs that an object is made of, sorted.
pub(super) fn run_ids(manifest: &Manifest) -> Vec<u64> {
    let mut ids: Vec<u64> = manifest.runs.iter().map(|run| run.id).collect();
    ids.sort_unstable();
    ids
}

/// Deletes an upload's marker, its parts, and the chunks of all but `kept_runs`.
async fn clear<C: Cluster>(record: &IntentRecord<C>, kept_runs: &[u64]) -> Result<(), Error> {
    assert!(record.intent.stage.is_closed(), "chunks are deleted only after their upload is closed");
    let prefix = record.id.to_string();
    record.delete_marker().await?;

    let parts = record.client.any_bucket(PARTS);
    let listed = record.client.list_all(parts.listing(&prefix, Some(record.id.token))?).await?;
    delete_all(&parts, listed.into_iter().map(|part| part.name).collect()).await?;

    delete_chunks(&record.client, &prefix, kept_runs).await
}

/// Deletes the chunks whose names start with `prefix`, but for those of `kept_runs`. The caller must know that no
/// manifest names the others, and that none ever will.
pub(crate) async fn delete_chunks<C: Cluster>(
    client: &Client<C>,
    prefix: &str,
    kept_runs: &[u64],
) -> Result<(), Error> {
    let chunks = client.any_bucket(CHUNKS);
    let mut next = Some(String::new());
    while let Some(after) = next {
        let page = client.list_page(chunks.listing(prefix, None)?, &after, MAX_LIST_PAGE).await?;
        let names = page.records.into_iter().map(|chunk| chunk.name).collect();
        delete_all(&chunks, unneeded(names, kept_runs)).await?;
        next = page.next;
    }
    Ok(())
}

/// Leaves the names of the chunks that belong to none of `kept_runs`, which is sorted.
pub(super) fn unneeded(mut chunk_names: Vec<String>, kept_runs: &[u64]) -> Vec<String> {
    chunk_names.retain(|name| number_in(name).is_some_and(|run| kept_runs.binary_search(&run).is_err()));
    chunk_names
}

pub(super) async fn delete_all<C: Cluster>(bucket: &Bucket<C>, names: Vec<String>) -> Result<(), Error> {
    let deletes = stream::iter(names).map(|name| async move { bucket.delete(&name).await });
    deletes.buffer_unordered(RECORDS_AT_ONCE).try_collect().await
}
