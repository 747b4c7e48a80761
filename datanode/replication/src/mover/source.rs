//! Serves other nodes' fetches, oldest versions first, under the copy rate.

use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::limits::BATCH_BYTES;
use ebb_common::peer_message::Body;
use ebb_common::{
    Declined, Epoch, Fetch, FetchReply, NodeId, Page, PurgeFloor, ReplicaState, Span, Time, Version, Write,
};

use super::budget::Budget;
use crate::replica::Replicas;
use crate::{Context, Outputs, Query};

const MAX_QUEUED: usize = 256;
/// Well inside the time after which the puller gives up and asks again.
const MAX_WAIT: Duration = Duration::from_secs(1);
const PAGES_PER_SECOND: u64 = 20;

#[derive(Default)]
pub(crate) struct Source {
    queue: Vec<(NodeId, Fetch, Time)>,
    /// One page is read at a time, so that clients' writes get the disk in between.
    /// Holds the purge floors that it is read under.
    reading: Option<Vec<PurgeFloor>>,
    budget: Budget,
    copied_bytes: u64,
}

fn reply(to: NodeId, fetch: &Fetch, outcome: Outcome, out: &mut Outputs) {
    out.send(to, Body::FetchReply(FetchReply { id: fetch.id, range: fetch.range, outcome: Some(outcome) }));
}

fn decline(to: NodeId, fetch: &Fetch, why: Declined, out: &mut Outputs) {
    reply(to, fetch, Outcome::Declined(why), out);
}

/// The least goes first.
fn urgency(fetch: &Fetch) -> (bool, Epoch) {
    (fetch.promotion, fetch.span.after.generation)
}

/// The part of the span, from its start, that this node can give, and its purge floors.
fn offer(replicas: &Replicas, fetch: &Fetch) -> Result<(Span, Vec<PurgeFloor>), Outcome> {
    let (span, lacking) = (fetch.span, Outcome::Declined(Declined::Lacking));
    let replica = replicas.range(..=fetch.range.start).next_back().map(|(_, replica)| replica);
    let replica =
        replica.filter(|it| it.ledger.range().overlap(fetch.range) == Some(fetch.range)).ok_or(lacking.clone())?;
    let ledger = &replica.ledger;
    let pieces = || ledger.pieces.iter().filter(|piece| piece.range.overlap(fetch.range).is_some());
    let floor = pieces().map(|piece| piece.purge_floor).fold(Version::ZERO, Version::max);
    let floor_of =
        |piece: &ReplicaState| Some(PurgeFloor { range: piece.range.overlap(fetch.range)?, floor: piece.purge_floor });
    if fetch.best_effort {
        let leftovers_through = pieces().map(|piece| piece.leftovers_through).fold(span.after, Version::max);
        return Ok((Span { after: leftovers_through, ..span }, Vec::new()));
    }
    let through = pieces().map(|piece| piece.coverage.reach(span.after)).fold(span.through, Version::min);
    // Whatever the asker has from below the floor may have been deleted since, and no tombstone would say so.
    let asker_holds_from = if span.after == Version::ZERO { span.through } else { span.after };
    if through <= span.after || ledger.joined() < replica.partition.loss_epoch {
        Err(lacking)
    } else if asker_holds_from < floor {
        Err(Outcome::BelowFloor(floor))
    } else {
        Ok((Span { through, ..span }, pieces().filter_map(floor_of).collect()))
    }
}

impl Source {
    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes
    }

    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn on_fetch(&mut self, from: NodeId, fetch: Fetch, cx: &mut Context) {
        // Promotions leave room for catch-up.
        if self.queue.len() < if fetch.promotion { MAX_QUEUED / 2 } else { MAX_QUEUED } {
            self.queue.push((from, fetch, cx.now));
        } else {
            decline(from, &fetch, Declined::Busy, cx.out);
        }
    }

    pub fn advance(&mut self, replicas: &Replicas, cx: &mut Context) {
        for (to, fetch, _) in self.queue.extract_if(.., |(_, _, since)| cx.now >= *since + MAX_WAIT) {
            decline(to, &fetch, Declined::Busy, cx.out);
        }
        let rate = cx.map.settings.copy_rate;
        while self.reading.is_none()
            && let Some(oldest) = (0..self.queue.len()).min_by_key(|&index| urgency(&self.queue[index].1))
            && self.budget.is_open(rate, cx.now)
        {
            let (to, fetch, _) = self.queue.remove(oldest);
            match offer(replicas, &fetch) {
                Ok((span, purge_floors)) => {
                    self.reading = Some(purge_floors);
                    let limit = (rate / PAGES_PER_SECOND).min(BATCH_BYTES as u64) as usize;
                    cx.out.disk.queries.push(Query::Page { to, fetch: Fetch { span, ..fetch }, limit });
                }
                Err(refusal) => reply(to, &fetch, refusal, cx.out),
            }
        }
    }

    pub fn on_page(&mut self, to: NodeId, fetch: &Fetch, page: Option<Page>, cx: &mut Context) {
        let purge_floors = self.reading.take().unwrap_or_default();
        let Some(page) = page else { return decline(to, fetch, Declined::Lacking, cx.out) };
        let bytes = page.writes.iter().map(Write::size).sum();
        self.budget.spend(bytes);
        self.copied_bytes += if fetch.promotion { 0 } else { bytes as u64 };
        reply(to, fetch, Outcome::Page(Page { purge_floors, ..page }), cx.out);
    }
}
