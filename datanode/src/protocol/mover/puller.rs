//! Fetches what a home lacks: the keys that the dirty table lists, or else by a scan of the range.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::{
    Declined, DirtyAnswer, DirtyList, DirtyQuery, Fetch, FetchReply, Key, NodeId, Page, Partition, Span, Time, Token,
    Write,
};

use super::budget::Budget;
use crate::protocol::replica::Replicas;
use crate::protocol::{Call, Context, Outputs};

const MAX_IN_FLIGHT: usize = 4;
/// It doubles each time that it runs out, so that a slow link is not filled with repeats.
const TIMEOUT: Duration = Duration::from_secs(3);
const MOST_DOUBLINGS: u32 = 3;
const REST: Duration = Duration::from_millis(50);
/// How long a leader's outbox has to reach the dirty table before it is taken as lost.
const OUTBOX_GRACE: Duration = Duration::from_secs(1);

enum Method {
    /// Ask the dirty table for the next keys.
    Ask {
        since: Time,
    },
    Keys(DirtyList),
    /// The span is fixed when the first page is asked for.
    Scan {
        span: Option<Span>,
        resume_after: Option<Key>,
    },
}

const NEW_SCAN: Method = Method::Scan { span: None, resume_after: None };

struct InFlight {
    /// `None` for the dirty table.
    source: Option<NodeId>,
    deadline: Time,
}

struct Pull {
    method: Method,
    /// Of the request for the next step. A repeat keeps it, so a late answer is as good as any.
    id: Option<u64>,
    in_flight: Option<InFlight>,
    timeouts: u32,
    rest_until: Time,
    /// Counts the sources that failed, to take them in turn.
    turn: usize,
}

#[derive(Default)]
pub(in crate::protocol) struct Puller {
    pulls: BTreeMap<Token, Pull>,
    /// Fetched writes, and the span that they complete, on their way to a ledger.
    fetched: Vec<(Token, Vec<Write>, Option<Span>)>,
    budget: Budget,
}

impl Puller {
    pub fn is_busy(&self) -> bool {
        !self.pulls.is_empty()
    }

    pub fn want(&mut self, start: Token, now: Time) {
        let new = || Pull {
            method: Method::Ask { since: now },
            id: None,
            in_flight: None,
            timeouts: 0,
            rest_until: now,
            turn: 0,
        };
        self.pulls.entry(start).or_insert_with(new);
    }

    pub fn deliver(&mut self, replicas: &mut Replicas, touched: &mut BTreeSet<Token>, out: &mut Outputs) {
        for (start, writes, covered) in self.fetched.drain(..) {
            if let Some(replica) = replicas.get_mut(&start) {
                replica.ledger.store(writes, covered, out);
                touched.insert(start);
            }
        }
    }

    /// Sends the next requests, for the oldest gaps first.
    pub fn advance(&mut self, replicas: &Replicas, cx: &mut Context) {
        let (mut in_flight, mut ready) = (0, Vec::new());
        self.pulls.retain(|&start, pull| {
            // A pull outlasts a change of generation, since what was missed stays missed.
            let holding = replicas.get(&start).filter(|replica| replica.partition.write.contains(&cx.me));
            let Some((replica, gap)) = holding.and_then(|it| Some((it, it.ledger.gap()?))) else { return false };
            pull.give_up_if_late(cx);
            if pull.in_flight.is_some() {
                in_flight += 1;
            } else if cx.now >= pull.rest_until {
                ready.push((gap, &replica.partition));
            }
            true
        });
        ready.sort_by_key(|(gap, _)| gap.after.generation);
        for (gap, partition) in ready {
            if in_flight >= MAX_IN_FLIGHT || !self.budget.is_open(cx.map.settings.copy_rate, cx.now) {
                break;
            }
            if let Some(pull) = self.pulls.get_mut(&partition.range.start) {
                pull.request(gap, partition, cx);
                in_flight += usize::from(pull.in_flight.is_some());
            }
        }
    }

    pub fn on_dirty_answer(&mut self, answer: DirtyAnswer, cx: &mut Context) {
        let start = answer.query.range.start;
        let Some(pull) = answered(&mut self.pulls, start, answer.query.id) else { return };
        pull.id = None;
        match (answer.list, &pull.method) {
            (Some(list), _) if list.keys.is_empty() => {
                self.fetched.push((start, Vec::new(), Some(list.span)));
                pull.method = Method::Ask { since: cx.now };
            }
            (Some(list), _) => pull.method = Method::Keys(list),
            (None, Method::Ask { since }) if answer.pending && cx.now < *since + OUTBOX_GRACE => {
                pull.rest_until = cx.now + REST;
            }
            (None, _) => pull.method = NEW_SCAN,
        }
    }

    pub fn on_reply(&mut self, reply: FetchReply, cx: &mut Context) {
        let Some(pull) = answered(&mut self.pulls, reply.range.start, reply.id) else { return };
        match reply.outcome {
            Some(Outcome::Page(page)) => {
                self.budget.spend(page.writes.iter().map(Write::size).sum());
                let covered = pull.turn_page(&page, cx.now);
                self.fetched.push((reply.range.start, page.writes, covered));
            }
            declined => {
                pull.turn += usize::from(declined != Some(Outcome::Declined(Declined::Busy.into())));
                pull.rest_until = cx.now + REST;
            }
        }
    }
}

fn answered(pulls: &mut BTreeMap<Token, Pull>, start: Token, id: u64) -> Option<&mut Pull> {
    let pull = pulls.get_mut(&start).filter(|pull| pull.id == Some(id))?;
    pull.in_flight = None;
    Some(pull)
}

impl Pull {
    fn give_up_if_late(&mut self, cx: &Context) {
        let late =
            |it: &mut InFlight| cx.now >= it.deadline || it.source.is_some_and(|id| cx.leases.is_unreachable(id));
        match self.in_flight.take_if(late) {
            Some(InFlight { source: None, .. }) => (self.method, self.id) = (NEW_SCAN, None),
            Some(_) => (self.turn, self.timeouts) = (self.turn + 1, MOST_DOUBLINGS.min(self.timeouts + 1)),
            None => {}
        }
    }

    fn request(&mut self, gap: Span, partition: &Partition, cx: &mut Context) {
        let id = *self.id.get_or_insert_with(|| cx.out.new_id());
        let (range, deadline) = (partition.range, cx.now + TIMEOUT * (1 << self.timeouts));
        let (span, keys, resume_after) = match &mut self.method {
            Method::Ask { .. } => {
                self.in_flight = Some(InFlight { source: None, deadline });
                return cx.out.calls.push(Call::ReadDirty(DirtyQuery { id, range, span: gap }));
            }
            Method::Keys(list) => (list.span, list.keys.iter().map(|dirty| dirty.key.clone()).collect(), None),
            Method::Scan { span, resume_after } => (*span.get_or_insert(gap), Vec::new(), resume_after.clone()),
        };
        // Readers cover every gap, so they come first. Without one, parked copies and stand-ins each cover a part.
        let others = partition.copies().filter(|id| !partition.read.contains(id)).collect::<BTreeSet<_>>();
        let copies = partition.read.iter().copied().chain(others);
        let sources: Vec<NodeId> = copies.filter(|&id| id != cx.me && cx.leases.is_answering(id)).collect();
        match self.turn.checked_rem(sources.len()).map(|turn| sources[turn]) {
            Some(source) => {
                self.in_flight = Some(InFlight { source: Some(source), deadline });
                cx.out.send(source, Body::Fetch(Fetch { id, range, span, keys, resume_after }));
            }
            None => self.rest_until = cx.now + REST,
        }
    }

    /// Moves on past a page. Returns the span that the copy covers once it has stored the page.
    fn turn_page(&mut self, page: &Page, now: Time) -> Option<Span> {
        (self.id, self.timeouts) = (None, self.timeouts.saturating_sub(1));
        let span = match (&mut self.method, &page.stopped_at) {
            (Method::Keys(list), None) => Some(list.span),
            (Method::Keys(list), Some(key)) => {
                let stopped_at = list.keys.iter().find(|dirty| dirty.key == *key);
                stopped_at.map(|dirty| Span { through: dirty.version, ..list.span })
            }
            (Method::Scan { span, .. }, None) => *span,
            // A scan goes in token order, so it covers nothing until it ends.
            (Method::Scan { span, resume_after }, Some(key)) => {
                *span = span.map(|span| Span { through: span.through.min(page.through), ..span });
                *resume_after = Some(key.detached());
                return None;
            }
            (Method::Ask { .. }, _) => None,
        };
        self.method = Method::Ask { since: now };
        span.map(|span| Span { through: span.through.min(page.through), ..span })
    }
}
