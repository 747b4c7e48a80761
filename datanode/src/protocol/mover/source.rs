//! Serves other nodes' fetches, oldest versions first, under the copy rate.

use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::limits::BATCH_BYTES;
use ebb_common::peer_message::Body;
use ebb_common::{Declined, Fetch, FetchReply, NodeId, Page, Time, Write};

use super::budget::Budget;
use crate::protocol::replica::Replicas;
use crate::protocol::{Context, Outputs, Query};

const MAX_QUEUED: usize = 256;
/// Well inside the time after which the puller gives up and asks again.
const MAX_WAIT: Duration = Duration::from_secs(1);
const PAGES_PER_SECOND: u64 = 20;

#[derive(Default)]
pub(in crate::protocol) struct Source {
    queue: Vec<(NodeId, Fetch, Time)>,
    /// One page is read at a time, so that clients' writes get the disk in between.
    reading: bool,
    budget: Budget,
    copied_bytes: u64,
}

fn reply(to: NodeId, fetch: &Fetch, outcome: Outcome, out: &mut Outputs) {
    out.send(to, Body::FetchReply(FetchReply { id: fetch.id, range: fetch.range, outcome: Some(outcome) }));
}

fn decline(to: NodeId, fetch: &Fetch, why: Declined, out: &mut Outputs) {
    reply(to, fetch, Outcome::Declined(why.into()), out);
}

impl Source {
    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes
    }

    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn on_fetch(&mut self, from: NodeId, fetch: Fetch, cx: &mut Context) {
        if self.queue.len() < MAX_QUEUED {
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
        while !self.reading
            && let Some(oldest) = (0..self.queue.len()).min_by_key(|&index| self.queue[index].1.span.after.generation)
            && self.budget.is_open(rate, cx.now)
        {
            let (to, fetch, _) = self.queue.remove(oldest);
            let ledger = replicas.get(&fetch.range.start).map(|replica| &replica.ledger);
            match ledger.filter(|it| it.range() == fetch.range).and_then(|ledger| ledger.can_give(fetch.span)) {
                Some(span) => {
                    self.reading = true;
                    let limit = (rate / PAGES_PER_SECOND).min(BATCH_BYTES as u64) as usize;
                    cx.out.disk.queries.push(Query::Page { to, fetch: Fetch { span, ..fetch }, limit });
                }
                None => decline(to, &fetch, Declined::Lacking, cx.out),
            }
        }
    }

    pub fn on_page(&mut self, to: NodeId, fetch: &Fetch, page: Option<Page>, cx: &mut Context) {
        self.reading = false;
        let Some(page) = page else { return decline(to, fetch, Declined::Lacking, cx.out) };
        let bytes = page.writes.iter().map(Write::size).sum();
        self.budget.spend(bytes);
        self.copied_bytes += bytes as u64;
        reply(to, fetch, Outcome::Page(page), cx.out);
    }
}
