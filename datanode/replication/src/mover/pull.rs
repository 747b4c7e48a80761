//! Fills one gap of one piece from other copies. See "Catch-up" and "Moves" in `docs/protocol.md`.
//!
//! The cheap way is to ask the dirty table which keys were written in the gap, and to fetch just those. If the table
//! cannot say, a source scans the whole range for records with versions in the gap.
//!
//! A pull has one request out at a time. It ends as soon as it has added something to the piece's coverage. If some of
//! the gap remains, the puller starts another pull for that.

use std::collections::BTreeSet;
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::{
    Backoff, Declined, DirtyAnswer, DirtyList, DirtyQuery, Epoch, Fetch, Key, NodeId, Page, Partition, PurgeFloor,
    ReplicaState, Scan, Span, Time, TokenRange, Version,
};
use tracing::debug;

use crate::context::{Context, Outputs};
use crate::replica::{Pieces, raise_purge_floor, store};
use crate::{Call, Operation};

/// How long an answer is awaited at first. It doubles each time that a source lets it run out, so that a slow link is
/// not filled with repeats.
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_DOUBLINGS: u32 = 3;
/// The pause after a request that was declined, or that there was nobody to send to.
const RETRY: Backoff = Backoff { first: Duration::from_millis(50), longest: Duration::from_millis(400) };
/// How long the keys in a leader's outbox have to reach the dirty table, before they are taken as lost.
const OUTBOX_GRACE: Duration = Duration::from_secs(1);

/// What a pull's next request is.
enum Method {
    /// Ask the dirty table for the oldest keys in the gap. The pull first asked at `since`.
    AskDirtyTable { since: Time },
    /// Fetch the keys that the dirty table has listed.
    FetchKeys(DirtyList),
    /// Have a source scan the range. The piece itself records how far the scan has come, so that it outlasts a crash.
    Scan,
    /// After an accepted loss, no copy may cover the gap. So have each surviving copy scanned in turn, and take what
    /// they have between them as all there is.
    RecoverFromLoss {
        /// The copies that are not scanned to the end yet. The first is being scanned.
        sources_left: BTreeSet<NodeId>,
        /// How far that scan has come.
        resume_after: Option<Key>,
    },
}

/// Whom a request was sent to.
#[derive(Clone, Copy)]
enum Asked {
    DirtyTable,
    Source(NodeId),
}

/// A request whose answer is awaited.
struct InFlight {
    asked: Asked,
    sent_at: Time,
    deadline: Time,
}

/// Whether a pull goes on after an answer.
#[derive(PartialEq, Eq)]
pub(super) enum PullStatus {
    Continues,
    Ended,
}

/// The work of filling one gap.
pub(super) struct Pull {
    /// The range of the piece.
    range: TokenRange,
    /// The versions to fetch. A scan lowers the span's end to what its source covers.
    span: Span,
    /// The piece's place in a scan, as this pull last saw or set it.
    scan: Option<Scan>,
    /// The partition's `loss_epoch` when the pull began.
    loss_epoch: Epoch,
    method: Method,
    /// The id of the request for the next step, once that has been sent. A repeat has the same id, so that a late
    /// answer is as good as any.
    request_id: Option<u64>,
    in_flight: Option<InFlight>,
    /// How often [`TIMEOUT`] is doubled. It rises with each timeout, and falls with each page.
    doublings: u32,
    /// No request is sent before this time.
    paused_until: Time,
    /// How many pauses there have been since the last page.
    pauses: u32,
    /// Picks the source from among those that are answering. It moves on when a source fails.
    source_turn: usize,
}

impl Pull {
    pub fn new(piece: &ReplicaState, gap: Span, partition: &Partition, cx: &Context) -> Pull {
        // The dirty table lists only what the homes of the time missed. A move's target or a borrower was not one.
        let is_new_copy = !partition.established_homes().any(|id| id == cx.me);

        let mut span = gap;
        let method = if leads_recovery_from_loss(partition, cx.me) {
            let sources_left = partition.copies().filter(|&id| id != cx.me && !cx.map.is_lost(id)).collect();
            Method::RecoverFromLoss { sources_left, resume_after: None }
        } else if let Some(unfinished) = &piece.scan {
            span = unfinished.span;
            Method::Scan
        } else if is_new_copy {
            Method::Scan
        } else {
            Method::AskDirtyTable { since: cx.now }
        };

        // New copies start on different readers, to share the work.
        let source_turn = if is_new_copy && !partition.read.is_empty() {
            partition.generation.0 as usize % partition.read.len()
        } else {
            0
        };

        Pull {
            range: piece.range,
            span,
            scan: piece.scan.clone(),
            loss_epoch: partition.loss_epoch,
            method,
            request_id: None,
            in_flight: None,
            doublings: 0,
            paused_until: cx.now,
            pauses: 0,
            source_turn,
        }
    }

    /// Whether the piece, and the way to fill it, are still as this pull knows them. A split, a merge or an accepted
    /// loss can change either, and the pull's answers are then of no use.
    pub fn still_fits(&self, piece: &ReplicaState, partition: &Partition, me: NodeId) -> bool {
        let is_recovery = matches!(self.method, Method::RecoverFromLoss { .. });
        self.range == piece.range
            && self.span.after == piece.coverage.watermark()
            && self.scan == piece.scan
            && self.loss_epoch == partition.loss_epoch
            && is_recovery == leads_recovery_from_loss(partition, me)
    }

    /// Whether this is a recovery from a loss that no other copy has survived.
    pub fn has_no_source_left(&self) -> bool {
        matches!(&self.method, Method::RecoverFromLoss { sources_left, .. } if sources_left.is_empty())
    }

    /// Marks the gap as covered without fetching anything, which gives up the writes in it.
    pub fn give_up_gap(&self, pieces: &mut Pieces) {
        debug!(range = %self.range.start, span = ?self.span, "gap given up: no copy has survived the loss");
        self.cover(self.span, pieces);
    }

    /// Whether an answer with this id is the one that the pull needs next.
    pub fn awaits(&self, id: u64) -> bool {
        self.request_id == Some(id)
    }

    pub fn is_in_flight(&self) -> bool {
        self.in_flight.is_some()
    }

    /// Whether the next request may be sent.
    pub fn is_ready(&self, piece: &ReplicaState, now: Time) -> bool {
        // Leftovers are deleted first, or the fetched records would be deleted with them.
        let has_leftovers = piece.leftovers_through > Version::ZERO;
        !self.is_in_flight() && now >= self.paused_until && !has_leftovers
    }

    /// Stops waiting for an answer that is overdue, or whose source has become unreachable.
    pub fn check_timeout(&mut self, cx: &Context) {
        let Some(in_flight) = &mut self.in_flight else { return };

        // A source that waits for its disk will send the page in the end, so asking again would copy it twice.
        if let Asked::Source(source) = in_flight.asked
            && cx.has_stalled_disk(source)
            && cx.now < in_flight.sent_at + cx.map.settings.disk_timeout()
        {
            in_flight.deadline = in_flight.deadline.max(cx.now + TIMEOUT);
        }

        let is_overdue = cx.now >= in_flight.deadline;
        match in_flight.asked {
            Asked::DirtyTable if is_overdue => {
                debug!(range = %self.range.start, "catch-up will scan: the coordinators did not answer");
                self.in_flight = None;
                self.request_id = None;
                self.method = Method::Scan;
            }
            Asked::Source(source) if is_overdue || cx.leases.is_unreachable(source) => {
                debug!(range = %self.range.start, %source, "fetch given up: the source did not answer");
                self.in_flight = None;
                self.source_turn += 1;
                self.doublings = MAX_DOUBLINGS.min(self.doublings + 1);
            }
            Asked::DirtyTable | Asked::Source(_) => {}
        }
    }

    /// Sends the request for the next step, or pauses if no source is answering.
    pub fn send_request(&mut self, partition: &Partition, cx: &mut Context) {
        let id = *self.request_id.get_or_insert_with(|| cx.out.new_id());
        let deadline = cx.now + TIMEOUT * (1 << self.doublings);

        let mut fetch = Fetch { id, range: self.range, span: self.span, ..Fetch::default() };
        match &self.method {
            Method::AskDirtyTable { .. } => {
                debug!(range = %self.range.start, span = ?self.span, "asking the dirty table about a gap");
                cx.out.calls.push(Call::ReadDirty(DirtyQuery { id, range: self.range, span: self.span }));
                self.in_flight = Some(InFlight { asked: Asked::DirtyTable, sent_at: cx.now, deadline });
                return;
            }
            Method::FetchKeys(list) => {
                fetch.span = list.span;
                fetch.keys = list.keys.iter().map(|dirty| dirty.key.clone()).collect();
            }
            Method::Scan => fetch.resume_after = self.scan.as_ref().map(|scan| scan.resume_after.clone()),
            Method::RecoverFromLoss { resume_after, .. } => {
                fetch.best_effort = true;
                fetch.resume_after = resume_after.clone();
            }
        }

        let Some(source) = self.pick_source(partition, cx) else {
            self.pause(cx);
            return;
        };
        debug!(range = %self.range.start, %source, span = ?fetch.span, scan = fetch.keys.is_empty(), "fetching a page");
        cx.out.send(source, Body::Fetch(fetch));
        self.in_flight = Some(InFlight { asked: Asked::Source(source), sent_at: cx.now, deadline });
    }

    fn pause(&mut self, cx: &mut Context) {
        self.paused_until = cx.now + RETRY.pause(self.pauses, cx.out.random());
        self.pauses = self.pauses.saturating_add(1);
    }

    fn pick_source(&self, partition: &Partition, cx: &Context) -> Option<NodeId> {
        // Readers cover every gap, so they come first. Without one, parked copies and stand-ins each cover a part.
        let other_copies: BTreeSet<NodeId> = partition.copies().filter(|id| !partition.read.contains(id)).collect();
        let mut sources = partition.read.clone();
        sources.extend(other_copies);
        sources.retain(|&id| id != cx.me && cx.leases.is_answering(id));

        if let Method::RecoverFromLoss { sources_left, .. } = &self.method {
            sources.retain(|id| Some(id) == sources_left.first());
        }

        // A reader whose disk is stalled is passed over for another reader, unless that has failed this pull before.
        let is_prompt_reader = |id: &NodeId| partition.read.contains(id) && !cx.has_stalled_disk(*id);
        if self.pauses == 0 && self.doublings == 0 && sources.iter().any(is_prompt_reader) {
            sources.retain(|&id| !cx.has_stalled_disk(id));
        }

        if sources.is_empty() { None } else { Some(sources[self.source_turn % sources.len()]) }
    }

    /// Takes in what the dirty table says about the gap.
    pub fn on_dirty_answer(&mut self, answer: DirtyAnswer, pieces: &mut Pieces, now: Time) -> PullStatus {
        self.request_id = None;
        self.in_flight = None;

        let Some(list) = answer.list else {
            let is_in_grace = matches!(self.method, Method::AskDirtyTable { since } if now < since + OUTBOX_GRACE);
            if answer.pending && is_in_grace {
                // The keys may still be on their way from the leader's outbox, so the table is asked again.
                self.paused_until = now + RETRY.first;
            } else {
                debug!(range = %self.range.start, "catch-up will scan: the dirty table does not list the gap");
                self.method = Method::Scan;
            }
            return PullStatus::Continues;
        };

        if list.keys.is_empty() {
            debug!(range = %self.range.start, span = ?list.span, "span covered: it has no dirty keys");
            self.cover(list.span, pieces);
            return PullStatus::Ended;
        }

        self.method = Method::FetchKeys(list);
        PullStatus::Continues
    }

    /// Takes in a source's answer to a fetch.
    pub fn on_reply(
        &mut self,
        from: NodeId,
        outcome: Option<Outcome>,
        pieces: &mut Pieces,
        cx: &mut Context,
    ) -> PullStatus {
        self.in_flight = None;
        let Some(piece) = pieces.edit(self.range).next() else { return PullStatus::Ended };
        match outcome {
            Some(Outcome::Page(mut page)) => {
                let status = self.store_page(from, &mut page, piece, cx.out);
                if self.span.after == Version::ZERO {
                    self.inherit_purge_floors(&page.purge_floors, pieces);
                }
                status
            }
            // The source has purged tombstones that this copy never got, so any record up to the floor may be of a
            // deleted key. They all become leftovers, and the next pull starts from nothing. A floor above the stable
            // version is treated as a refusal, since the deletion would take writes that this copy settles.
            Some(Outcome::BelowFloor(floor)) if floor <= piece.stable => {
                debug!(range = %self.range.start, source = %from, %floor, "copy dropped: it is below the purge floor");
                piece.coverage.clip(floor);
                piece.leftovers_through = floor;
                piece.scan = None;
                PullStatus::Ended
            }
            refusal => {
                debug!(range = %self.range.start, source = %from, ?refusal, "fetch declined by the source");
                // A source that is only busy is asked again.
                if refusal != Some(Outcome::Declined(Declined::Busy)) {
                    self.source_turn += 1;
                }
                self.pause(cx);
                PullStatus::Continues
            }
        }
    }

    /// Makes records of a page's writes, and saves in the piece how far the pull has come with them.
    fn store_page(&mut self, from: NodeId, page: &mut Page, piece: &mut ReplicaState, out: &mut Outputs) -> PullStatus {
        self.request_id = None;
        self.doublings = self.doublings.saturating_sub(1);
        self.pauses = 0;

        debug!(range = %self.range.start, source = %from, records = page.writes.len(), "page stored");
        for write in page.writes.drain(..) {
            store(piece, write, out);
        }
        // The copy takes on a record whose value the source has lost, and the healer then asks the other copies for it.
        for lost in page.lost.drain(..) {
            out.write(Operation::StoreLost(lost));
        }

        let covered = self.move_past(from, page);
        piece.scan.clone_from(&self.scan);
        let Some(span) = covered else { return PullStatus::Continues };

        debug!(range = %self.range.start, ?span, "span covered");
        piece.coverage.add(span);
        PullStatus::Ended
    }

    /// Moves on past a page. Returns the span that the piece has come to cover, or `None` if more pages are needed.
    fn move_past(&mut self, from: NodeId, page: &Page) -> Option<Span> {
        // The source may cover only the first part of what was asked for.
        let offered = Span { after: self.span.after, through: self.span.through.min(page.through) };
        let stopped_at = page.stopped_at.as_ref();
        match &mut self.method {
            // The keys are in the order of their versions, so each page covers the versions up to its last key.
            Method::FetchKeys(list) => {
                let last_fetched = stopped_at.and_then(|key| list.keys.iter().find(|dirty| dirty.key == *key));
                let fetched_through = last_fetched.map_or(list.span.through, |dirty| dirty.version);
                Some(Span { after: offered.after, through: offered.through.min(fetched_through) })
            }
            // A scan goes in the order of tokens, so it covers no version until it has reached the end of the range.
            Method::Scan | Method::AskDirtyTable { .. } => {
                self.span = offered;
                self.scan = stopped_at.map(|key| Scan { span: offered, resume_after: key.detached() });
                if self.scan.is_none() { Some(offered) } else { None }
            }
            Method::RecoverFromLoss { sources_left, resume_after } => {
                self.scan = None;
                *resume_after = stopped_at.map(Key::detached);
                if resume_after.is_none() {
                    sources_left.remove(&from);
                }
                if sources_left.is_empty() { Some(offered) } else { None }
            }
        }
    }

    /// A copy that is filled from nothing lacks the same tombstones as its source, so it takes on the source's floors.
    fn inherit_purge_floors(&self, floors: &[PurgeFloor], pieces: &mut Pieces) {
        for theirs in floors {
            let Some(shared) = theirs.range.overlap(self.range) else { continue };
            for piece in pieces.edit(shared) {
                raise_purge_floor(piece, theirs.floor);
            }
        }
    }

    fn cover(&self, span: Span, pieces: &mut Pieces) {
        for piece in pieces.edit(self.range) {
            piece.coverage.add(span);
        }
    }
}

/// After an accepted loss, the leader gathers what is left. The other homes then catch up from it in the usual way.
fn leads_recovery_from_loss(partition: &Partition, me: NodeId) -> bool {
    partition.recovering_from_loss && partition.leader == me
}
