//! Deletes the *strays*, which are chunks that arrived after their upload was collected or trimmed.
//!
//! Each chunk is checked once against its intent, after it has been stored. If the upload is still under way then,
//! whoever collects or trims it later will find the chunk in a listing.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use ebb_common::{Epoch, Key};
use futures::{StreamExt, stream};

use super::backstop::Backstop;
use super::deletion::{delete_all, run_ids, unneeded};
use super::losses::{Absence, Searches};
use super::notices::Queue;
use super::retry::Retry;
use super::{Connection, DataNode, grace};
use crate::intent::IntentRecord;
use crate::names::CHUNKS;
use crate::{Client, Cluster, Error, Stage, UploadId};

/// The time between two rounds of checks. The chunks of one upload that arrive meanwhile share a check.
const ROUND_GAP: Duration = Duration::from_secs(1);
const CHECKS_AT_ONCE: usize = 8;
/// The most chunks that wait for a check. Any further ones are left to the backstop.
const MOST_UNCHECKED: usize = 100_000;

/// The chunks of one upload that wait for a check.
#[derive(Default)]
struct Unchecked {
    names: BTreeSet<String>,
    retry: Retry,
}

/// What became of chunks that were checked.
enum Verdict {
    /// Those that the upload has no use for are deleted.
    Settled,
    /// They must be checked again later.
    Undecided,
    /// They have no intent, and their upload's partition must be searched for their object first.
    NeedsSearch,
}

pub(super) async fn watch<N: DataNode>(node: &N, queue: &Queue<Key>) -> Infallible {
    let backstop = Backstop::new(node, CHUNKS, queue);
    let (never, _) = futures::join!(follow(node, &backstop), backstop.run(|chunk| std::future::ready(Some(chunk))));
    never
}

async fn follow<N: DataNode>(node: &N, backstop: &Backstop<'_, N, Key>) -> Infallible {
    let mut unchecked = BTreeMap::<UploadId, Unchecked>::new();
    let mut searches = Searches::default();
    let mut connection = Connection::new();
    let mut epoch = Epoch::ZERO;
    let mut last_grace = Duration::ZERO;
    loop {
        node.sleep(ROUND_GAP).await;
        let map = node.map();
        let mut count: usize = unchecked.values().map(|chunks| chunks.names.len()).sum();
        for chunk in backstop.take_notices(&map, Key::token) {
            let name = chunk.name().into_owned();
            let Some(id) = UploadId::of_record(&name) else { continue };
            if count >= MOST_UNCHECKED {
                backstop.owe_everything();
                break;
            }
            unchecked.entry(id).or_default().names.insert(name);
            count += 1;
        }
        backstop.set_paused(count >= MOST_UNCHECKED / 2);

        // A new map may have mended what made a check fail, and a shortage of space makes every check urgent.
        if map.epoch != epoch || grace(node) < last_grace {
            unchecked.values_mut().for_each(|chunks| chunks.retry = Retry::default());
        }
        epoch = map.epoch;
        last_grace = grace(node);

        let now = node.now();
        let due: Vec<_> = unchecked.extract_if(.., |_, chunks| chunks.retry.is_due(now)).collect();
        if due.is_empty() {
            connection.close_if_idle(now);
            continue;
        }
        unchecked.extend(check_all(node, &connection.client(node), due, &mut searches).await);
    }
}

/// Checks these chunks, and gives back those that must be checked again. A failure with one upload does not keep the
/// others from being checked.
async fn check_all<N: DataNode>(
    node: &N,
    client: &Client<N::Cluster>,
    due: Vec<(UploadId, Unchecked)>,
    searches: &mut Searches,
) -> Vec<(UploadId, Unchecked)> {
    searches.age(node.now(), grace(node));
    let searched = &*searches;
    let checks = stream::iter(due).map(|(id, chunks)| async move {
        let verdict = check(&client.for_one_operation(), id, &chunks.names, searched).await;
        (id, chunks, verdict)
    });
    let checked: Vec<_> = checks.buffer_unordered(CHECKS_AT_ONCE).collect().await;

    let mut left = Vec::new();
    let mut to_search = Vec::new();
    for (id, mut chunks, verdict) in checked {
        match verdict {
            Ok(Verdict::Settled) => continue,
            Ok(Verdict::Undecided) => {}
            Ok(Verdict::NeedsSearch) => to_search.push(id.token),
            Err(error) => tracing::debug!(upload = %id, "the check for strays is put off: {error}"),
        }
        chunks.retry.put_off(node.now());
        left.push((id, chunks));
    }
    searches.search_partitions_of(node, client, to_search).await;
    left
}

/// Deletes those of an upload's chunks that are strays.
async fn check<C: Cluster>(
    client: &Client<C>,
    id: UploadId,
    names: &BTreeSet<String>,
    searches: &Searches,
) -> Result<Verdict, Error> {
    let names = Vec::from_iter(names.iter().cloned());
    let strays = match IntentRecord::read(client, id).await? {
        None => match searches.explain_absence(client, id).await? {
            Absence::Collected => names,
            Absence::MayHaveReaders => return Ok(Verdict::Undecided),
            Absence::MayBeLost => return Ok(Verdict::NeedsSearch),
        },
        Some(record) => match record.intent.stage {
            Stage::Streaming | Stage::Open => return Ok(Verdict::Settled),
            // The upload is being collected or trimmed, which may have passed these chunks by.
            Stage::Closed | Stage::Aborted => return Ok(Verdict::Undecided),
            Stage::Trimmed => left_out(&record, names).await?,
        },
    };
    delete_all(&client.any_bucket(CHUNKS), strays).await?;
    Ok(Verdict::Settled)
}

/// Leaves the names of the chunks that a trimmed upload has no use for.
async fn left_out<C: Cluster>(record: &IntentRecord<C>, names: Vec<String>) -> Result<Vec<String>, Error> {
    let names = unneeded(names, &record.intent.runs);
    if names.is_empty() {
        return Ok(names);
    }
    // An accepted loss may have put back an earlier manifest of this upload, which has other parts.
    match record.committed().await? {
        Some(stored) => Ok(unneeded(names, &run_ids(&stored.decode()?))),
        None => Ok(names),
    }
}
