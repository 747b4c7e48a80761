//! Answers a client's request for one page of keys or buckets, from the partitions that the client asks for.
//!
//! A listing is a read of each of those partitions: the state machine says when each may be read, the store is read
//! once for all of them, and the page counts only if no partition has left its generation meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::{ClusterMap, Epoch, InvalidInput, Key, NodeId, RequestId, Token, TokenRange};
use ebb_disk::DiskError;
use ebb_proto::v1::{ListRequest, ListResponse, Listed, Refused};
use ebb_replication::{Answer, Refusal, Request};
use ebb_store::{Found, Head, Store, Walk};
use tokio::sync::{Semaphore, mpsc};
use tonic::Status;

use crate::inbox::{Event, Inbox, Responder, ScanAnswer, Stopping, Submission};
use crate::parse::request_id;
use crate::refusals::{self, ServerRefusal};
use crate::storage::Storage;
use crate::view::View;

/// With this many listings in hand, the node refuses another.
const LISTINGS_IN_HAND: usize = 32;
/// A node looks at about this many entries of its index for one request, if the client lets it stop early.
const WORK_PER_REQUEST: usize = 32 * MAX_LIST_PAGE;

/// What a client asks to have listed.
enum Subject {
    /// The keys whose paths start with `prefix` and come after `after`, but only the first of each folder.
    Keys { prefix: Vec<u8>, after: Vec<u8>, delimiter: String },
    /// The buckets that hold a key, and whose names come after `after`.
    Buckets { after: String },
}

/// The partitions that a client asks to have listed.
enum Partitions {
    /// Those with these ranges, which are sorted and each there only once.
    Named(Vec<TokenRange>),
    /// Those whose lister this node is in the map of this epoch.
    ShareIn(Epoch),
}

/// A request for a page that has passed its checks.
struct Listing {
    subject: Subject,
    partitions: Partitions,
    /// The most entries that the page may have.
    limit: usize,
    /// The work after which the page ends, even if it is not full.
    budget: usize,
}

impl Listing {
    fn parse(request: ListRequest) -> Result<Listing, InvalidInput> {
        let ListRequest { bucket, prefix, after, delimiter, limit, mut ranges, .. } = request;
        let subject = if request.buckets {
            Subject::Buckets { after }
        } else {
            Subject::Keys { prefix: Key::path_of(&bucket, &prefix)?, after: Key::path_of(&bucket, &after)?, delimiter }
        };
        ranges.sort_unstable();
        ranges.dedup();
        let partitions = match request.share_in_epoch {
            Some(epoch) => Partitions::ShareIn(Epoch(epoch)),
            None => Partitions::Named(ranges),
        };
        let limit = if limit == 0 { MAX_LIST_PAGE } else { MAX_LIST_PAGE.min(limit as usize) };
        let budget = if request.may_stop_early { WORK_PER_REQUEST } else { usize::MAX };
        Ok(Listing { subject, partitions, limit, budget })
    }

    /// Whether the listing was made for another map than this one, and cannot be served by it.
    fn misfits(&self, map: &ClusterMap) -> bool {
        match &self.partitions {
            Partitions::Named(ranges) => ranges.len() > map.partitions.len(),
            Partitions::ShareIn(epoch) => *epoch != map.epoch,
        }
    }

    /// Whether `token` is in one of the partitions. `map` is the one that the listing fits, and `me` is this node.
    fn covers(&self, token: Token, map: &ClusterMap, me: NodeId) -> bool {
        match &self.partitions {
            Partitions::Named(ranges) => {
                let index = ranges.partition_point(|range| range.end < token);
                ranges.get(index).is_some_and(|range| range.contains(token))
            }
            Partitions::ShareIn(_) => map.partition_of(token).is_some_and(|partition| partition.lister() == me),
        }
    }

    fn find(&self, store: &Store, map: &ClusterMap, me: NodeId) -> Result<Found, DiskError> {
        // One entry beyond the page shows whether there are more.
        let limit = self.limit + 1;
        let wanted = |token| self.covers(token, map, me);
        match &self.subject {
            Subject::Keys { prefix, after, delimiter } => {
                store.walk(Walk { prefix, after, delimiter: delimiter.as_bytes(), limit, budget: self.budget }, wanted)
            }
            Subject::Buckets { after } => store.first_keys(after, limit, wanted),
        }
    }

    fn page(&self, found: Found) -> ListResponse {
        let more = found.keys.len() > self.limit;
        let entries = found.keys.into_iter().take(self.limit).map(|(key, head)| self.entry(&key, head)).collect();
        let stopped_at = found.stopped_at.map(|key| key.name().into_owned());
        ListResponse { refused: None, entries, more, folded: true, stopped_at }
    }

    fn entry(&self, key: &Key, head: Head) -> Listed {
        let name = match self.subject {
            Subject::Keys { .. } => key.name(),
            Subject::Buckets { .. } => key.bucket(),
        };
        Listed { key: name.into_owned(), size: head.size.unwrap_or(0), version: Some(head.version), label: head.label }
    }
}

/// A partition that the state machine has allowed to be read.
struct Readable {
    /// The first token of the partition.
    partition: Token,
    generation: Epoch,
}

/// What the state machine has allowed to be read.
enum Allowed {
    Partitions(Vec<Readable>),
    /// This node's share in this map.
    ShareIn(Arc<ClusterMap>),
}

impl Allowed {
    /// Whether each partition is still in the generation in which it was allowed to be read.
    fn still_holds(&self, view: &View) -> bool {
        match self {
            Allowed::Partitions(all) => all.iter().all(|read| view.is_still_in(read.generation, read.partition)),
            Allowed::ShareIn(map) if map.epoch == view.epoch() => true,
            Allowed::ShareIn(map) => {
                let mut share = map.partitions.iter().filter(|partition| partition.lister() == view.id());
                share.all(|partition| view.is_still_in(partition.generation, partition.range.start))
            }
        }
    }
}

/// What a node's listings have cost since its start, for its metrics.
#[derive(Default)]
pub(crate) struct ListingCounters {
    /// How many pages it has read from its store.
    pub pages: AtomicU64,
    /// The sum of their [work](Found::work).
    pub work: AtomicU64,
    /// How many partitions the requests have named one by one.
    pub named_partitions: AtomicU64,
}

/// Why the state machine has not allowed a listing.
enum NotReadable {
    Refused(Refusal),
    Stopping,
}

/// Serves the listings of all clients.
pub(crate) struct Lister {
    view: Arc<View>,
    store: Storage,
    inbox: Inbox,
    /// One permit for each further listing that the node will take.
    slots: Semaphore,
    counters: Arc<ListingCounters>,
}

impl Lister {
    pub fn new(view: Arc<View>, store: Storage, inbox: Inbox, counters: Arc<ListingCounters>) -> Lister {
        Lister { view, store, inbox, slots: Semaphore::new(LISTINGS_IN_HAND), counters }
    }

    pub async fn list(&self, request: ListRequest) -> Result<ListResponse, Status> {
        let id = request_id(request.request_id);
        let listing = match Listing::parse(request) {
            Ok(listing) => listing,
            Err(invalid) => {
                tracing::debug!(request = %id, "the listing is invalid: {invalid}");
                return Err(Status::invalid_argument(invalid.to_string()));
            }
        };

        let map = self.view.map();
        if listing.misfits(&map) {
            tracing::debug!(request = %id, "refused: the listing is for another map");
            return Ok(refused(refusals::by_protocol(&self.view, Refusal::NotReader)));
        }

        let Ok(_slot) = self.slots.try_acquire() else {
            let refusal = ServerRefusal::TooManyListings;
            tracing::debug!(request = %id, "refused: this node {refusal}");
            return Ok(refused(refusals::by_server(&self.view, &refusal)));
        };

        let allowed = match self.ask_to_read(id, &listing.partitions, &map).await {
            Ok(allowed) => allowed,
            Err(NotReadable::Refused(refusal)) => return Ok(refused(refusals::by_protocol(&self.view, refusal))),
            Err(NotReadable::Stopping) => return Err(Stopping.into()),
        };

        let me = self.view.id();
        let counters = self.counters.clone();
        let read_page = move |store: &Store| {
            let found = listing.find(store, &map, me)?;
            counters.pages.fetch_add(1, Ordering::Relaxed);
            counters.work.fetch_add(found.work as u64, Ordering::Relaxed);
            Ok(listing.page(found))
        };
        let page = match self.store.run(read_page).await {
            Ok(page) => page,
            Err(error) => {
                tracing::debug!(request = %id, "the listing cannot read the store: {error}");
                return Err(error.into());
            }
        };

        if !allowed.still_holds(&self.view) {
            tracing::debug!(request = %id, "refused: a generation ended during the listing");
            return Ok(refused(refusals::by_protocol(&self.view, Refusal::NotStarted)));
        }
        Ok(page)
    }

    /// Waits until the state machine has allowed every one of the partitions to be read, or has refused one.
    async fn ask_to_read(
        &self,
        id: RequestId,
        partitions: &Partitions,
        map: &Arc<ClusterMap>,
    ) -> Result<Allowed, NotReadable> {
        match partitions {
            Partitions::Named(ranges) => {
                self.counters.named_partitions.fetch_add(ranges.len() as u64, Ordering::Relaxed);
                let scans = ranges.iter().map(|&range| (range.start, Request::Scan(range))).collect();
                Ok(Allowed::Partitions(self.submit(id, scans).await?))
            }
            Partitions::ShareIn(epoch) => {
                self.submit(id, vec![(TokenRange::ALL.start, Request::ScanShare(*epoch))]).await?;
                Ok(Allowed::ShareIn(map.clone()))
            }
        }
    }

    /// Gives the state machine some scans, each with the first token that it is about, and waits for its answers.
    async fn submit(&self, id: RequestId, scans: Vec<(Token, Request)>) -> Result<Vec<Readable>, NotReadable> {
        let count = scans.len();
        let (queue, mut answers) = mpsc::unbounded_channel();
        let submission = |(partition, request)| Submission {
            id,
            request,
            responder: Responder::Scan { partition, queue: queue.clone() },
        };
        let submissions = scans.into_iter().map(submission).collect();
        // Only the responders keep the queue open, so it closes if the driver drops them unanswered.
        drop(queue);
        self.inbox.send(Event::Requests(submissions)).await.ok();

        let mut readable = Vec::new();
        while readable.len() < count {
            let ScanAnswer { partition, answer } = answers.recv().await.ok_or(NotReadable::Stopping)?;
            match answer {
                Answer::Readable(generation) => readable.push(Readable { partition, generation }),
                Answer::Refused(refusal) => return Err(NotReadable::Refused(refusal)),
                _ => return Err(NotReadable::Stopping),
            }
        }
        Ok(readable)
    }
}

fn refused(refused: Refused) -> ListResponse {
    ListResponse { refused: Some(refused), ..ListResponse::default() }
}
