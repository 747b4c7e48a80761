//! Tells an intent that has been collected from one that an accepted loss has taken. See "After an accepted loss" in
//! `docs/objects.md`.
//!
//! A chunk's name gives only the token of its object's key. So in a partition that has had a loss, only a search of
//! all its keys shows that no object needs a chunk that has no intent.

use std::collections::BTreeSet;
use std::time::Duration;

use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::{Epoch, Partition, Time, Token, TokenRange};

use super::DataNode;
use crate::cluster::Listing;
use crate::intent::IntentRecord;
use crate::names::INTENTS;
use crate::{Client, Cluster, Condition, Error, Label, UploadId};

/// What it means that an upload has chunks and no intent.
pub(super) enum Absence {
    /// Nothing needs the chunks.
    Collected,
    /// No object needs them, but one may have until shortly before the search.
    MayHaveReaders,
    /// An object may need them.
    MayBeLost,
}

/// The searches that this collector has finished since it started.
#[derive(Default)]
pub(super) struct Searches(Vec<Search>);

/// After a search, every object in the range has an intent, until there is another loss.
struct Search {
    range: TokenRange,
    /// The generation of the partition that was searched. It is not below the epoch of any loss before the search.
    generation: Epoch,
    ended: Time,
    /// Whether the readers of an object that went before the search have had their time.
    is_grace_over: bool,
}

impl Searches {
    /// Notes which searches ended at least `grace` ago.
    pub fn age(&mut self, now: Time, grace: Duration) {
        for search in &mut self.0 {
            search.is_grace_over |= now.since(search.ended) >= grace;
        }
    }

    /// Judges an upload whose intent has just been read as absent. An intent is written before its first chunk.
    pub async fn explain_absence<C: Cluster>(&self, client: &Client<C>, id: UploadId) -> Result<Absence, Error> {
        // A read does not say which generation has answered it, and a write does. A map that has that generation has
        // every loss before it, however far behind this node is.
        let deleted = client.any_bucket(INTENTS).change(&id.intent_name(), None, Some(Condition::Absent), None).await?;
        let partition = partition_of(client, id.token)?;
        if partition.generation < deleted.0.generation {
            return Err(Error::Unavailable("the collector's map is out of date".to_owned()));
        }

        if partition.loss_epoch == Epoch::ZERO {
            return Ok(Absence::Collected);
        }

        let counts = |search: &&Search| search.range.contains(id.token) && search.generation >= partition.loss_epoch;
        match self.0.iter().find(counts) {
            Some(search) if search.is_grace_over => Ok(Absence::Collected),
            Some(_) => Ok(Absence::MayHaveReaders),
            None => Ok(Absence::MayBeLost),
        }
    }

    /// Searches the partition of each of these tokens once. A search that fails is only logged.
    pub async fn search_partitions_of<N: DataNode>(
        &mut self,
        node: &N,
        client: &Client<N::Cluster>,
        tokens: Vec<Token>,
    ) {
        let mut tried = BTreeSet::new();
        for token in tokens {
            let Ok(partition) = partition_of(client, token) else { continue };
            let Partition { range, generation, .. } = partition;
            if !tried.insert(range) {
                continue;
            }

            match restore_intents(&client.for_one_operation(), &partition).await {
                Ok(()) => {
                    self.0.retain(|earlier| earlier.range != range);
                    self.0.push(Search { range, generation, ended: node.now(), is_grace_over: false });
                }
                Err(error) => tracing::debug!(partition = %range.start, "the search for objects is put off: {error}"),
            }
        }
    }
}

fn partition_of<C: Cluster>(client: &Client<C>, token: Token) -> Result<Partition, Error> {
    let partition = client.cluster().map().partition_of(token).cloned();
    partition.ok_or_else(|| Error::Unavailable("the map has no partition".to_owned()))
}

/// Gives an intent to every object of the partition that has none.
async fn restore_intents<C: Cluster>(client: &Client<C>, partition: &Partition) -> Result<(), Error> {
    let token = partition.range.start;
    for bucket in client.list_all(Listing::Buckets).await? {
        let bucket = client.any_bucket(&bucket.name);
        let mut next = Some(String::new());
        while let Some(after) = next {
            let page = client.list_page(bucket.listing("", Some(token))?, &after, MAX_LIST_PAGE).await?;
            for record in page.records {
                let upload = Label::read(record.label).chunked.and_then(|chunked| UploadId::parse(&chunked.upload));
                if let Some(id) = upload {
                    IntentRecord::restore(&bucket, &record.name, id).await?;
                }
            }
            next = page.next;
        }
    }

    // After a split, the listings would have covered only a part of the range.
    if partition_of(client, token)?.generation != partition.generation {
        return Err(Error::Unavailable("the partition has begun a new generation meanwhile".to_owned()));
    }
    Ok(())
}
