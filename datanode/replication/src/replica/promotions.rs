//! Fetches the keys that reads have missed on a fast node, which is called *promoting* them.
//! See "Extra readers" in `docs/protocol.md`.
//!
//! The danger is a slow answer that brings back an old value after the key has been written and evicted. So a key is
//! asked for only while the log has no write to it, and as of the stable version, which every holder has. Any write
//! to the key that the leader sends after that cancels the promotion. However late the answer comes, it is then
//! either the key's latest version or it is dropped.

use std::collections::BTreeSet;
use std::mem::take;
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::planted::Bug;
use ebb_common::{Fetch, FetchReply, Key, NodeId, Partition, Span, Time, Version};
use tracing::debug;

use super::Ledger;
use crate::Operation;
use crate::context::{Context, Outputs};
use crate::invariants::debug_assert_invariant;

/// The most keys of one partition that wait to be fetched. One that finds no place is wanted again at its next miss.
const MAX_WANTED: usize = 64;
/// How long an answer is awaited. A fetch is not repeated, since the next miss asks again.
const TIMEOUT: Duration = Duration::from_secs(3);

/// The promotions of one partition. One fetch is in flight at a time.
#[derive(Default)]
pub(super) struct Promotions {
    /// The keys for the next fetch.
    wanted: BTreeSet<Key>,
    in_flight: Option<FetchInFlight>,
}

/// A fetch that has been sent and not answered.
struct FetchInFlight {
    id: u64,
    /// The stable version when the fetch was sent. It asks for the records as of this version.
    as_of: Version,
    /// The keys that were asked for, less those that have been written since.
    keys: BTreeSet<Key>,
    deadline: Time,
}

impl Promotions {
    /// Adds a key to the next fetch, if there is room and it is not being fetched already.
    pub fn want(&mut self, key: Key) {
        let is_being_fetched = self.in_flight.as_ref().is_some_and(|fetch| fetch.keys.contains(&key));
        if self.wanted.len() < MAX_WANTED && !is_being_fetched {
            self.wanted.insert(key);
        }
    }

    /// Gives up promoting a key, because a write to it has arrived.
    pub fn cancel(&mut self, key: &Key) {
        self.wanted.remove(key);
        if let Some(fetch) = &mut self.in_flight
            && !Bug::PromoteOverAWrite.is_planted()
        {
            fetch.keys.remove(key);
        }
    }

    /// Fetches the wanted keys, unless a fetch is in flight. Returns whether an answer is awaited.
    pub fn advance(&mut self, partition: &Partition, ledger: &Ledger, cx: &mut Context) -> bool {
        if self.in_flight.as_ref().is_some_and(|fetch| cx.now >= fetch.deadline) {
            debug!(partition = %partition.range.start, "promotion given up: no answer came");
            self.in_flight = None;
        }
        if self.in_flight.is_none() && !self.wanted.is_empty() {
            self.fetch_wanted(partition, ledger, cx);
        }
        self.in_flight.is_some()
    }

    /// Sends a fetch for the wanted keys. If that is not possible at the moment, they are dropped.
    fn fetch_wanted(&mut self, partition: &Partition, ledger: &Ledger, cx: &mut Context) {
        let id = cx.out.new_id();
        let mut keys = take(&mut self.wanted);

        // A key that is in the log gets its record when that write is settled.
        keys.retain(|key| ledger.log().latest_write_to(key).is_none());
        if keys.is_empty() {
            return;
        }

        if ledger.applied.joined != partition.generation || !ledger.applied.complete {
            debug!(partition = %partition.range.start, "promotion dropped: this node is not current");
            return;
        }

        let sources: Vec<NodeId> =
            partition.read.iter().copied().filter(|&reader| cx.leases.is_answering(reader)).collect();
        if sources.is_empty() {
            debug!(partition = %partition.range.start, "promotion dropped: no reader is answering");
            return;
        }

        // Ids count up, so this spreads the fetches over the readers.
        let source = sources[id as usize % sources.len()];
        let as_of = ledger.stable();
        let fetch = Fetch {
            id,
            range: partition.range,
            span: Span { after: Version::ZERO, through: as_of },
            keys: keys.iter().cloned().collect(),
            promotion: true,
            ..Fetch::default()
        };
        debug!(partition = %partition.range.start, %source, keys = keys.len(), "promoting keys");
        cx.out.send(source, Body::Fetch(fetch));
        self.in_flight = Some(FetchInFlight { id, as_of, keys, deadline: cx.now + TIMEOUT });
    }

    /// Stores the fetched records of the keys that have not been written meanwhile.
    pub fn on_reply(&mut self, reply: FetchReply, ledger: &Ledger, out: &mut Outputs) {
        let Some(fetch) = self.in_flight.take_if(|fetch| fetch.id == reply.id) else {
            debug!(partition = %reply.range.start, "promotion's answer ignored: it is not awaited");
            return;
        };

        let Some(Outcome::Page(page)) = reply.outcome else {
            debug!(partition = %reply.range.start, "promotion dropped: the source declined");
            return;
        };

        // A source that covers less than was asked for may have sent a record that is out of date.
        if page.through != fetch.as_of {
            debug!(partition = %reply.range.start, "promotion dropped: the source is behind");
            return;
        }

        for write in page.writes {
            let is_tombstone = write.value.is_none();
            if is_tombstone || !fetch.keys.contains(&write.key) {
                continue;
            }
            debug_assert_invariant!(
                FreshCache,
                ledger.log().latest_write_to(&write.key).is_none(),
                "version {} is promoted though a later write to its key is logged",
                write.version
            );
            out.write(Operation::Store(write));
        }
    }
}
