//! Fills one gap of one piece: with the keys that the dirty table lists, or else by a scan.

use std::collections::BTreeSet;
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::{
    Declined, DirtyAnswer, DirtyList, DirtyQuery, Epoch, Fetch, Key, NodeId, Page, Partition, ReplicaState, Scan, Span,
    Time, TokenRange, Version,
};

use crate::replica::{Replica, store};
use crate::{Call, Context};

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
    /// From the piece's own record of how far it has come.
    Scan,
    /// After an accepted loss: scan each of these in turn, and call what they have complete.
    Salvage {
        sources: BTreeSet<NodeId>,
        resume_after: Option<Key>,
    },
}

struct InFlight {
    /// `None` for the dirty table.
    source: Option<NodeId>,
    deadline: Time,
}

pub(super) struct Pull {
    range: TokenRange,
    span: Span,
    scan: Option<Scan>,
    loss_epoch: Epoch,
    method: Method,
    /// Of the request for the next step. A repeat keeps it, so a late answer is as good as any.
    id: Option<u64>,
    in_flight: Option<InFlight>,
    timeouts: u32,
    rest_until: Time,
    /// Counts the sources that failed, to take them in turn.
    turn: usize,
}

fn salvages(partition: &Partition, me: NodeId) -> bool {
    partition.recovering_from_loss && partition.leader == me
}

impl Pull {
    pub fn new(piece: &ReplicaState, gap: Span, partition: &Partition, cx: &Context) -> Pull {
        let scan = piece.scan.clone();
        // The table lists only what the homes of the time missed, which a move's target or a borrower was not.
        let is_new_home = !partition.established_homes().any(|id| id == cx.me);
        let method = if salvages(partition, cx.me) {
            Method::Salvage {
                sources: partition.copies().filter(|&id| id != cx.me && !cx.map.is_lost(id)).collect(),
                resume_after: None,
            }
        } else if is_new_home || scan.is_some() {
            Method::Scan
        } else {
            Method::Ask { since: cx.now }
        };
        let span = scan.as_ref().filter(|_| matches!(method, Method::Scan)).map_or(gap, |scan| scan.span);
        // Targets start on different readers, to share the work.
        let turn = if is_new_home {
            (partition.generation.0 as usize).checked_rem(partition.read.len()).unwrap_or(0)
        } else {
            0
        };
        Pull {
            range: piece.range,
            span,
            scan,
            loss_epoch: partition.loss_epoch,
            method,
            id: None,
            in_flight: None,
            timeouts: 0,
            rest_until: cx.now,
            turn,
        }
    }

    /// Whether the piece, and the way to fill it, are as when the last request was made.
    pub fn fits(&self, piece: &ReplicaState, partition: &Partition, me: NodeId) -> bool {
        let is_salvage = matches!(self.method, Method::Salvage { .. });
        (self.range, self.span.after, &self.scan) == (piece.range, piece.coverage.watermark(), &piece.scan)
            && (is_salvage, self.loss_epoch) == (salvages(partition, me), partition.loss_epoch)
    }

    /// The span of a salvage that has nobody to ask.
    pub fn forlorn(&self) -> Option<(TokenRange, Span)> {
        matches!(&self.method, Method::Salvage { sources, .. } if sources.is_empty()).then_some((self.range, self.span))
    }

    pub fn has_asked(&self, id: u64) -> bool {
        self.id == Some(id)
    }

    pub fn is_in_flight(&self) -> bool {
        self.in_flight.is_some()
    }

    /// Leftovers go first, or what is fetched would go with them.
    pub fn is_ready(&self, piece: &ReplicaState, now: Time) -> bool {
        !self.is_in_flight() && now >= self.rest_until && piece.leftovers_through == Version::ZERO
    }

    pub fn give_up_if_late(&mut self, cx: &Context) {
        let late =
            |it: &mut InFlight| cx.now >= it.deadline || it.source.is_some_and(|id| cx.leases.is_unreachable(id));
        match self.in_flight.take_if(late) {
            Some(InFlight { source: None, .. }) => (self.method, self.id) = (Method::Scan, None),
            Some(_) => (self.turn, self.timeouts) = (self.turn + 1, MOST_DOUBLINGS.min(self.timeouts + 1)),
            None => {}
        }
    }

    pub fn request(&mut self, partition: &Partition, cx: &mut Context) {
        let id = *self.id.get_or_insert_with(|| cx.out.new_id());
        let deadline = cx.now + TIMEOUT * (1 << self.timeouts);
        let mut fetch = Fetch { id, range: self.range, span: self.span, ..Fetch::default() };
        // Readers cover every gap, so they come first. Without one, parked copies and stand-ins each cover a part.
        let others: BTreeSet<NodeId> = partition.copies().filter(|id| !partition.read.contains(id)).collect();
        let copies = partition.read.iter().copied().chain(others);
        let mut sources: Vec<NodeId> = copies.filter(|&id| id != cx.me && cx.leases.is_answering(id)).collect();
        match &self.method {
            Method::Ask { .. } => {
                self.in_flight = Some(InFlight { source: None, deadline });
                return cx.out.calls.push(Call::ReadDirty(DirtyQuery { id, range: self.range, span: self.span }));
            }
            Method::Keys(list) => {
                (fetch.span, fetch.keys) = (list.span, list.keys.iter().map(|dirty| dirty.key.clone()).collect())
            }
            Method::Scan => fetch.resume_after = self.scan.as_ref().map(|scan| scan.resume_after.clone()),
            Method::Salvage { sources: left, resume_after } => {
                (fetch.best_effort, fetch.resume_after) = (true, resume_after.clone());
                sources.retain(|id| Some(id) == left.first());
            }
        }
        match self.turn.checked_rem(sources.len()).map(|turn| sources[turn]) {
            Some(source) => {
                self.in_flight = Some(InFlight { source: Some(source), deadline });
                cx.out.send(source, Body::Fetch(fetch));
            }
            None => self.rest_until = cx.now + REST,
        }
    }

    /// Returns whether the pull is over.
    pub fn on_dirty_answer(&mut self, answer: DirtyAnswer, replica: &mut Replica, cx: &Context) -> bool {
        (self.id, self.in_flight) = (None, None);
        match (answer.list, &self.method) {
            (Some(list), _) if list.keys.is_empty() => {
                replica.ledger.pieces.within(self.range).for_each(|piece| piece.coverage.add(list.span));
                return true;
            }
            (Some(list), _) => self.method = Method::Keys(list),
            (None, Method::Ask { since }) if answer.pending && cx.now < *since + OUTBOX_GRACE => {
                self.rest_until = cx.now + REST
            }
            (None, _) => self.method = Method::Scan,
        }
        false
    }

    /// Returns whether the pull is over.
    pub fn on_reply(
        &mut self,
        from: NodeId,
        outcome: Option<Outcome>,
        replica: &mut Replica,
        cx: &mut Context,
    ) -> bool {
        self.in_flight = None;
        let Some(piece) = replica.ledger.pieces.within(self.range).next() else { return true };
        match outcome {
            Some(Outcome::Page(mut page)) => {
                (self.id, self.timeouts) = (None, self.timeouts.saturating_sub(1));
                page.writes.drain(..).for_each(|write| store(piece, write, cx.out));
                let covered = self.turn_page(from, &page);
                piece.scan.clone_from(&self.scan);
                covered.into_iter().for_each(|span| piece.coverage.add(span));
                // A copy that is sent whole lacks the same tombstones as its source.
                for source in page.purge_floors.iter().filter(|_| self.span.after == Version::ZERO) {
                    let parts = source.range.overlap(self.range).map(|range| replica.ledger.pieces.within(range));
                    parts.into_iter().flatten().for_each(|part| part.purge_floor = part.purge_floor.max(source.floor));
                }
                covered.is_some()
            }
            // This copy is too old to build on, so it is dropped up to the floor and sent whole.
            Some(Outcome::BelowFloor(floor)) if floor <= piece.stable => {
                piece.coverage.clip(floor);
                (piece.leftovers_through, piece.scan) = (floor, None);
                true
            }
            declined => {
                self.turn += usize::from(declined != Some(Outcome::Declined(Declined::Busy)));
                self.rest_until = cx.now + REST;
                false
            }
        }
    }

    /// Moves on past a page. Returns the span that the piece covers with it, if that ends the pull.
    fn turn_page(&mut self, from: NodeId, page: &Page) -> Option<Span> {
        let (span, stopped_at) =
            (Span { through: self.span.through.min(page.through), ..self.span }, page.stopped_at.as_ref());
        match &mut self.method {
            Method::Keys(list) => {
                let last = stopped_at.and_then(|key| list.keys.iter().find(|dirty| dirty.key == *key));
                Some(Span { through: last.map_or(list.span.through, |dirty| dirty.version).min(span.through), ..span })
            }
            // A scan goes in token order, so it covers nothing until it ends.
            Method::Scan | Method::Ask { .. } => {
                (self.span, self.scan) = (span, stopped_at.map(|key| Scan { span, resume_after: key.detached() }));
                self.scan.is_none().then_some(span)
            }
            Method::Salvage { sources, resume_after } => {
                (*resume_after, self.scan) = (stopped_at.map(Key::detached), None);
                sources.retain(|&id| id != from || resume_after.is_some());
                sources.is_empty().then_some(span)
            }
        }
    }
}
