//! Serves other nodes' fetches from this node's records, oldest gap first and under the copy rate.
//! See "Catch-up" and "Moves" in `docs/protocol.md`.
//!
//! Any copy can be a source, even a parked one or one with gaps of its own. Records hold only committed writes, so it
//! needs no lease and no generation. It only has to say truthfully how much of the asked span it covers.
//!
//! A *promotion* is the fetch by which a fast node fills its cache after a miss. No copy depends on it, so it gives way
//! to catch-up and does not count as copying.

use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::limits::BATCH_BYTES;
use ebb_common::peer_message::Body;
use ebb_common::{
    ClusterMap, Declined, FeatureLevel, Fetch, FetchReply, NodeId, Page, PurgeFloor, ReplicaState, Span, Time, Version,
    Write,
};
use tracing::debug;

use super::budget::Budget;
use crate::Query;
use crate::context::{Context, Outputs};
use crate::invariants::assert_invariant;
use crate::replica::{Replica, Replicas};

/// The most fetches that wait to be served.
const MAX_QUEUED: usize = 256;
/// A fetch that has waited this long is declined. That is well before its sender gives up and asks again.
const MAX_WAIT: Duration = Duration::from_secs(1);
/// Pages are sized so that this many a second make up the copy rate.
const PAGES_PER_SECOND: u64 = 20;

/// The side of catch-up that serves.
#[derive(Default)]
pub(crate) struct Source {
    /// The fetches that wait, in the order of their arrival.
    queue: Vec<Queued>,
    /// While the disk reads a page, this has the purge floors to send with it. One page is read at a time, so that
    /// clients' writes get the disk in between.
    reading: Option<Vec<PurgeFloor>>,
    /// When the disk was last asked for a page.
    asked_disk_at: Time,
    budget: Budget,
    /// How many bytes have been served in this run, not counting promotions.
    copied_bytes: u64,
}

/// A fetch that waits to be served.
struct Queued {
    from: NodeId,
    fetch: Fetch,
    arrived: Time,
}

/// What this node can give in answer to a fetch.
enum Offer {
    /// It can send its records in this part of the asked span. It has purged its tombstones up to these floors.
    Records { span: Span, purge_floors: Vec<PurgeFloor> },
    /// It does not cover the start of the span.
    Lacking,
    /// It has purged tombstones up to this version, and the asker may need some of those.
    BelowFloor(Version),
}

impl Source {
    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes
    }

    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty()
    }

    /// How long the disk has been reading the present page.
    pub fn reading_time(&self, now: Time) -> Duration {
        if self.reading.is_some() { now.since(self.asked_disk_at) } else { Duration::ZERO }
    }

    /// Queues a fetch, or declines it if the queue is full.
    pub fn on_fetch(&mut self, from: NodeId, fetch: Fetch, cx: &mut Context) {
        // Promotions leave half of the queue for catch-up.
        let limit = if fetch.promotion { MAX_QUEUED / 2 } else { MAX_QUEUED };
        if self.queue.len() >= limit {
            debug!(range = %fetch.range.start, %from, "fetch declined: the queue is full");
            reply(from, &fetch, Outcome::Declined(Declined::Busy), cx.out);
            return;
        }

        self.queue.push(Queued { from, fetch, arrived: cx.now });
    }

    /// Declines the fetches that have waited too long, and has the disk read a page for the most urgent one.
    pub fn advance(&mut self, replicas: &Replicas, cx: &mut Context) {
        for Queued { from, fetch, .. } in self.queue.extract_if(.., |queued| cx.now >= queued.arrived + MAX_WAIT) {
            debug!(range = %fetch.range.start, %from, "fetch declined: it has waited too long");
            reply(from, &fetch, Outcome::Declined(Declined::Busy), cx.out);
        }

        while self.reading.is_none() {
            let Some(index) = self.most_urgent() else { break };
            if !self.budget.allows_a_page(cx.map.settings.copy_rate, cx.now) {
                break;
            }
            let Queued { from, fetch, .. } = self.queue.remove(index);
            self.serve(from, fetch, replicas, cx);
        }
    }

    /// The place in the queue of the fetch to serve next. Catch-up goes before promotions, and older gaps go first.
    fn most_urgent(&self) -> Option<usize> {
        (0..self.queue.len()).min_by_key(|&index| {
            let fetch = &self.queue[index].fetch;
            (fetch.promotion, fetch.span.after.generation)
        })
    }

    fn serve(&mut self, from: NodeId, fetch: Fetch, replicas: &Replicas, cx: &mut Context) {
        match offer(replicas, &fetch) {
            Offer::Records { span, purge_floors } => {
                self.asked_disk_at = cx.now;
                self.reading = Some(purge_floors);
                let limit = (cx.map.settings.copy_rate / PAGES_PER_SECOND).min(BATCH_BYTES as u64) as usize;
                cx.out.query(Query::Page { to: from, fetch: Fetch { span, ..fetch }, limit });
            }
            Offer::Lacking => {
                debug!(range = %fetch.range.start, %from, span = ?fetch.span, "fetch declined: it is not covered");
                reply(from, &fetch, Outcome::Declined(Declined::Lacking), cx.out);
            }
            Offer::BelowFloor(floor) => {
                debug!(range = %fetch.range.start, %from, %floor, "fetch declined: the asker is below the purge floor");
                reply(from, &fetch, Outcome::BelowFloor(floor), cx.out);
            }
        }
    }

    /// Sends the page that the disk has read. There is none if the disk could not list the records.
    pub fn on_page(&mut self, to: NodeId, fetch: &Fetch, page: Option<Page>, map: &ClusterMap, out: &mut Outputs) {
        let purge_floors = self.reading.take().unwrap_or_default();
        let Some(page) = page.filter(|page| !could_mislead(page, fetch, map)) else {
            debug!(range = %fetch.range.start, from = %to, "fetch declined: a record is damaged");
            reply(to, fetch, Outcome::Declined(Declined::Lacking), out);
            return;
        };

        let bytes = page.writes.iter().map(Write::size).sum();
        self.budget.spend(bytes);
        if !fetch.promotion {
            self.copied_bytes += bytes as u64;
        }
        debug!(range = %fetch.range.start, %to, records = page.writes.len(), bytes, "page served");
        reply(to, fetch, Outcome::Page(Page { purge_floors, ..page }), out);
    }
}

/// A node of the first release does not know of lost values. It would take a page for all that there is, and its copy
/// would lack those keys. That does no harm where the asker adds nothing to its coverage.
fn could_mislead(page: &Page, fetch: &Fetch, map: &ClusterMap) -> bool {
    let is_for_healing = fetch.best_effort && !fetch.keys.is_empty();
    let is_for_catch_up = !is_for_healing && !fetch.promotion;
    is_for_catch_up && !page.lost.is_empty() && map.feature_level() == FeatureLevel::FIRST
}

fn reply(to: NodeId, fetch: &Fetch, outcome: Outcome, out: &mut Outputs) {
    out.send(to, Body::FetchReply(FetchReply { id: fetch.id, range: fetch.range, outcome: Some(outcome) }));
}

fn offer(replicas: &Replicas, fetch: &Fetch) -> Offer {
    let asked = fetch.span;
    let Some(replica) = replica_with_whole_range(replicas, fetch) else { return Offer::Lacking };
    let pieces = || replica.ledger.pieces.iter().filter(|piece| piece.range.overlap(fetch.range).is_some());

    // In healing, and after an accepted loss, the asker takes any record, covered or not. Only leftovers are held back.
    if fetch.best_effort {
        let after = pieces().map(|piece| piece.leftovers_through).fold(asked.after, Version::max);
        return Offer::Records { span: Span { after, through: asked.through }, purge_floors: Vec::new() };
    }

    // An accepted loss voids the coverage that a copy had before it.
    if replica.ledger.joined() < replica.partition.loss_epoch {
        return Offer::Lacking;
    }

    let covered_through = pieces().map(|piece| piece.coverage.reach(asked.after)).fold(asked.through, Version::min);
    if covered_through <= asked.after {
        return Offer::Lacking;
    }

    // A record that the asker has from below the floor may have been deleted since, and no tombstone would say so.
    // An asker whose gap starts at zero has no record below the gap, so for it the floor may lie within the gap.
    // It may have records from above the gap, though, so the floor must not be higher than that.
    let highest_harmless_floor = if asked.after == Version::ZERO { asked.through } else { asked.after };
    let floor = pieces().map(|piece| piece.purge_floor).fold(Version::ZERO, Version::max);
    if floor > highest_harmless_floor {
        return Offer::BelowFloor(floor);
    }

    let span = Span { after: asked.after, through: covered_through };
    let mut purge_floors = Vec::new();
    for piece in pieces() {
        assert_can_serve(piece, span);
        if let Some(range) = piece.range.overlap(fetch.range) {
            purge_floors.push(PurgeFloor { range, floor: piece.purge_floor });
        }
    }
    Offer::Records { span, purge_floors }
}

fn replica_with_whole_range<'a>(replicas: &'a Replicas, fetch: &Fetch) -> Option<&'a Replica> {
    let (_, replica) = replicas.range(..=fetch.range.start).next_back()?;
    if replica.ledger.range().overlap(fetch.range) == Some(fetch.range) { Some(replica) } else { None }
}

/// The asker will add `span` to its coverage on this node's word, so the piece must have all that it needs for that.
fn assert_can_serve(piece: &ReplicaState, span: Span) {
    assert_invariant!(
        UnbrokenCoverage,
        piece.coverage.spans.iter().any(|covered| covered.after <= span.after && span.through <= covered.through),
        "a source offers {span:?}, which it does not cover"
    );
    assert_invariant!(
        NoResurrection,
        span.after == Version::ZERO || piece.purge_floor <= span.after,
        "a source offers {span:?}, though it has purged tombstones up to {}",
        piece.purge_floor
    );
}
