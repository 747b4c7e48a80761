//! Answers a client's request for one page of keys or buckets, from the partitions that the client names.
//!
//! A listing is a read of each of those partitions: the state machine says when each may be read, the store is read
//! once for all of them, and the page counts only if no partition has left its generation meanwhile.

use std::sync::Arc;

use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::{Epoch, InvalidInput, Key, RequestId, Token, TokenRange};
use ebb_disk::DiskError;
use ebb_proto::v1::{ListRequest, ListResponse, Listed, Refused};
use ebb_replication::{Answer, Refusal, Request};
use ebb_store::{Head, Store};
use tokio::sync::{Semaphore, mpsc};
use tonic::Status;

use crate::inbox::{Event, Inbox, Responder, ScanAnswer, Stopping, Submission};
use crate::parse::request_id;
use crate::refusals::{self, ServerRefusal};
use crate::storage::Storage;
use crate::view::View;

/// With this many listings in hand, the node refuses another.
const LISTINGS_IN_HAND: usize = 32;

/// What a client asks to have listed.
enum Subject {
    /// The keys whose paths start with `prefix` and come after `after`.
    Keys { prefix: Vec<u8>, after: Vec<u8> },
    /// The buckets that hold a key, and whose names come after `after`.
    Buckets { after: String },
}

/// A request for a page that has passed its checks.
struct Listing {
    subject: Subject,
    /// The partitions to list, sorted and each only once.
    ranges: Vec<TokenRange>,
    /// The most entries that the page may have.
    limit: usize,
}

impl Listing {
    fn parse(request: ListRequest) -> Result<Listing, InvalidInput> {
        let ListRequest { bucket, prefix, after, limit, mut ranges, buckets, .. } = request;
        let subject = if buckets {
            Subject::Buckets { after }
        } else {
            Subject::Keys { prefix: Key::path_of(&bucket, &prefix)?, after: Key::path_of(&bucket, &after)? }
        };
        let limit = if limit == 0 { MAX_LIST_PAGE } else { MAX_LIST_PAGE.min(limit as usize) };
        ranges.sort_unstable();
        ranges.dedup();
        Ok(Listing { subject, ranges, limit })
    }

    fn covers(&self, token: Token) -> bool {
        let index = self.ranges.partition_point(|range| range.end < token);
        self.ranges.get(index).is_some_and(|range| range.contains(token))
    }

    fn read_page(&self, store: &Store) -> Result<ListResponse, DiskError> {
        // One entry beyond the page shows whether there are more.
        let wanted = self.limit + 1;
        let found = match &self.subject {
            Subject::Keys { prefix, after } => store.list(prefix, after, wanted, |token| self.covers(token))?,
            Subject::Buckets { after } => store.first_keys(after, wanted, |token| self.covers(token))?,
        };
        let more = found.len() > self.limit;
        let entries = found.into_iter().take(self.limit).map(|(key, head)| self.entry(&key, head)).collect();
        Ok(ListResponse { refused: None, entries, more })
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
}

impl Lister {
    pub fn new(view: Arc<View>, store: Storage, inbox: Inbox) -> Lister {
        Lister { view, store, inbox, slots: Semaphore::new(LISTINGS_IN_HAND) }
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

        if listing.ranges.len() > self.view.map().partitions.len() {
            tracing::debug!(request = %id, "refused: the listing names more partitions than the map has");
            return Ok(refused(refusals::by_protocol(&self.view, Refusal::NotReader)));
        }

        let Ok(_slot) = self.slots.try_acquire() else {
            let refusal = ServerRefusal::TooManyListings;
            tracing::debug!(request = %id, "refused: this node {refusal}");
            return Ok(refused(refusals::by_server(&self.view, &refusal)));
        };

        let readable = match self.ask_to_read(id, &listing.ranges).await {
            Ok(readable) => readable,
            Err(NotReadable::Refused(refusal)) => return Ok(refused(refusals::by_protocol(&self.view, refusal))),
            Err(NotReadable::Stopping) => return Err(Stopping.into()),
        };

        let page = match self.store.run(move |store| listing.read_page(store)).await {
            Ok(page) => page,
            Err(error) => {
                tracing::debug!(request = %id, "the listing cannot read the store: {error}");
                return Err(error.into());
            }
        };

        if !readable.iter().all(|read| self.view.is_still_in(read.generation, read.partition)) {
            tracing::debug!(request = %id, "refused: a generation ended during the listing");
            return Ok(refused(refusals::by_protocol(&self.view, Refusal::NotStarted)));
        }
        Ok(page)
    }

    /// Waits until the state machine has allowed every one of `ranges` to be read, or has refused one.
    async fn ask_to_read(&self, id: RequestId, ranges: &[TokenRange]) -> Result<Vec<Readable>, NotReadable> {
        let (queue, mut answers) = mpsc::unbounded_channel();
        let scan = |&range: &TokenRange| Submission {
            id,
            request: Request::Scan(range),
            responder: Responder::Scan { partition: range.start, queue: queue.clone() },
        };
        let scans = ranges.iter().map(scan).collect();
        // Only the responders keep the queue open, so it closes if the driver drops them unanswered.
        drop(queue);
        self.inbox.send(Event::Requests(scans)).await.ok();

        let mut readable = Vec::new();
        while readable.len() < ranges.len() {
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
