//! Deletes what no object needs, by the same requests as any client.
//!
//! Every step may be repeated, and may be done by several collectors at once. Nothing here relies on the caller being
//! right that an upload is due: the cluster's records decide.

use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::planted::Bug;
use futures::{StreamExt, TryStreamExt, stream};

use crate::intent::IntentRecord;
use crate::names::{CHUNKS, INTENTS, PARTS, number_in};
use crate::{Bucket, Client, Cluster, Error, Manifest, RECORDS_AT_ONCE, Stage, UploadId};

/// What became of chunks that were checked against their upload's intent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strays {
    /// Those that the upload has no use for are deleted.
    Settled,
    /// The upload is being collected or trimmed, which may have passed them by. They must be checked again.
    Undecided,
}

/// Deletes an upload, unless its intent has changed from `version` or its object turns out to exist.
pub async fn collect<C: Cluster>(client: &Client<C>, id: UploadId, version: ebb_common::Version) -> Result<(), Error> {
    let Some(record) = IntentRecord::read(client, id).await? else { return Ok(()) };
    if record.version.0 != version {
        return Ok(());
    }

    // The key is read only after the close, so that no commit can slip in after the read.
    let mut record = if Bug::CollectWithoutClosing.is_planted() { record } else { record.close().await? };
    if record.committed().await?.is_some() {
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
pub async fn trim<C: Cluster>(client: &Client<C>, id: UploadId) -> Result<(), Error> {
    let Some(record) = IntentRecord::read(client, id).await? else { return Ok(()) };
    if record.committed().await?.is_none() {
        return Ok(());
    }

    // Until the upload is closed, another list of parts may be committed. So the manifest is read again after that.
    let mut record = record.close().await?;
    let Some(stored) = record.committed().await? else { return Ok(()) };
    let manifest: Manifest = stored.decode()?;

    record.intent.runs = manifest.runs.iter().map(|run| run.id).collect();
    record.intent.runs.sort_unstable();
    record.intent.attributes.clear();
    clear(&record, &record.intent.runs).await?;
    record.advance(Stage::Trimmed).await?;
    Ok(())
}

/// Deletes those of these chunks that arrived after their upload was collected or trimmed. All the names must be of
/// one upload.
pub async fn delete_strays<C: Cluster>(client: &Client<C>, names: &[String]) -> Result<Strays, Error> {
    let Some(id) = names.first().and_then(|name| UploadId::of_record(name)) else { return Ok(Strays::Settled) };
    let client = client.for_one_operation();
    let kept_runs = match IntentRecord::read(&client, id).await? {
        // An intent is written before its first chunk, so one that is absent has been collected.
        None => Vec::new(),
        Some(record) => match record.intent.stage {
            Stage::Streaming | Stage::Open => return Ok(Strays::Settled),
            Stage::Closed | Stage::Aborted => return Ok(Strays::Undecided),
            Stage::Trimmed => record.intent.runs,
        },
    };
    delete_all(&client.any_bucket(CHUNKS), unneeded(names.to_vec(), &kept_runs)).await?;
    Ok(Strays::Settled)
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
fn unneeded(mut chunk_names: Vec<String>, kept_runs: &[u64]) -> Vec<String> {
    chunk_names.retain(|name| number_in(name).is_some_and(|run| kept_runs.binary_search(&run).is_err()));
    chunk_names
}

async fn delete_all<C: Cluster>(bucket: &Bucket<C>, names: Vec<String>) -> Result<(), Error> {
    let deletes = stream::iter(names).map(|name| async move { bucket.delete(&name).await });
    deletes.buffer_unordered(RECORDS_AT_ONCE).try_collect().await
}
