//! The entry point of the state machine. It routes each input to the part that it concerns, and gathers the effects
//! that the parts ask for. The rules of `docs/protocol.md` are in those parts.
//!
//! Work is done in two steps. [`Node::handle`] takes in an input, and marks the replica that it concerns as touched.
//! [`Node::flush`] then advances each touched replica once, so that many inputs share one disk batch and one message
//! to each follower.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::planted::Bug;
use ebb_common::{ClusterMap, Epoch, FetchReply, Key, NodeId, PeerMessage, Replication, Time, Token, Welcome};
use tracing::{debug, trace};

use crate::agenda::{Agenda, BUSY_TICK, IDLE_TICK};
use crate::context::{Caller, Context, Outputs};
use crate::disk_batches::{DiskBatches, Milestone};
use crate::hand_over::HandOverPhase;
use crate::healer::Healer;
use crate::leases::Leases;
use crate::maps::Maps;
use crate::mover::Mover;
use crate::regroup::Unassigned;
use crate::replica::{Replicas, replica_at_or_before};
use crate::reporter::Reporter;
use crate::restart::Restart;
use crate::share::ShareListings;
use crate::spin_up::{STAYS_UP, SpinUpHints};
use crate::{Answer, Change, DiskDone, Effects, Input, LossChange, QueryResult, Recovered, Refusal, Request, Ticket};

/// One run of a data node, from its start until it stops or crashes.
pub struct Node {
    me: NodeId,
    /// The cluster map that the node acts on, and newer ones on their way to the disk.
    maps: Maps,
    /// What this run knows about the runs before it.
    restart: Restart,
    /// The leases that the node has granted to its peers, and those that it holds from them.
    leases: Leases,
    /// Whether the node is about to stop, and how far that has come.
    hand_over: HandOverPhase,
    /// One replica for each partition that has records on this node.
    replicas: Replicas,
    /// What the node still has of ranges that are no longer its own.
    unassigned: Unassigned,
    /// Which replicas the next flush must advance.
    agenda: Agenda,
    /// The listings of all the partitions that this node is the lister of.
    share_listings: ShareListings,
    /// Copies missed records to and from other nodes, and deletes leftovers.
    mover: Mover,
    /// Fetches again the values that the disk has lost.
    healer: Healer,
    /// Makes the calls that keep the coordinators informed.
    reporter: Reporter,
    /// The work that the disk has been given and has not finished.
    batches: DiskBatches,
    /// Tells peers that their disks are about to be needed.
    spin_up_hints: SpinUpHints,
    /// The effects that the next flush will return.
    out: Outputs,
}

/// Makes a [`Context`] from a node's fields. A method would borrow the whole node, and this leaves the rest free.
macro_rules! context {
    ($node:ident, $now:ident) => {
        &mut Context {
            now: $now,
            me: $node.me,
            map: $node.maps.current(),
            restart: &$node.restart,
            leases: &$node.leases,
            hand_over: $node.hand_over,
            disk_lag: $node.batches.lag($now),
            out: &mut $node.out,
        }
    };
}

impl Node {
    /// Starts a node from what is on its disk. `boot` must be drawn at random for each run, because it tells the
    /// answers that are meant for this run from those meant for an earlier one.
    pub fn new(me: NodeId, boot: u64, recovered: Recovered, now: Time) -> Node {
        let mut node = Node {
            me,
            restart: Restart::new(recovered.map.epoch),
            maps: Maps::new(recovered.map, recovered.sealed),
            leases: Leases::new(boot, now),
            hand_over: HandOverPhase::Staying,
            replicas: Replicas::new(),
            unassigned: Unassigned::from_disk(recovered.replicas, recovered.log),
            agenda: Agenda::new(now),
            share_listings: ShareListings::default(),
            mover: Mover::default(),
            healer: Healer::new(recovered.lost),
            reporter: Reporter::new(boot),
            batches: DiskBatches::default(),
            spin_up_hints: SpinUpHints::default(),
            out: Outputs::new(boot),
        };
        node.adopt_current_map(now);
        node
    }

    /// The map that the node acts on. It is always on disk already.
    pub fn map(&self) -> &Arc<ClusterMap> {
        self.maps.current()
    }

    /// The highest seal that is on disk. Every map that the node took before that seal has been adopted.
    pub fn sealed(&self) -> Epoch {
        self.maps.durable_seal()
    }

    /// The longest that the caller may go without a flush, if no input arrives.
    pub fn max_flush_delay(&self) -> Duration {
        let is_busy = self.agenda.has_waiting()
            || self.batches.owes_a_sync()
            || self.reporter.has_news()
            || self.mover.is_copying();
        if is_busy { BUSY_TICK } else { IDLE_TICK }
    }

    /// Takes in one input. Its effects come out of the next flush.
    ///
    /// `now` must be read from the clock after the input has arrived, since a lease that is granted counts from it.
    pub fn handle(&mut self, input: Input, now: Time) {
        match input {
            Input::Map(map) => self.maps.save(map, self.me, &mut self.batches, &mut self.out),
            Input::Welcome(welcome) => self.on_welcome(welcome, now),
            Input::Seal(below) => self.maps.seal(below, &mut self.batches, &mut self.out),
            Input::Peer(from, message) => self.on_message(from, message, now),
            Input::Request(reply, id, request) => self.on_request(Caller { reply, request: id }, request, now),
            Input::Promote(key) => self.on_promote(key),
            Input::Disk(done) => self.on_disk(done, now),
            Input::Losses(changes) => self.on_losses(changes),
            Input::LowOnSpace(is_full) => {
                self.leases.set_full(is_full);
                self.out.has_news = true;
            }
            Input::OutOfSpace(is_spent) => self.mover.is_out_of_space = is_spent,
            Input::HandOver => {
                self.hand_over = HandOverPhase::when_stopping(self.maps.current(), self.me);
                self.out.has_news = true;
            }
            Input::DirtyNoted { committed } => self.reporter.on_dirty_noted(committed, &mut self.replicas),
            Input::DirtyAnswer(answer) => {
                let changed = self.mover.puller.on_dirty_answer(answer, &mut self.replicas, self.me, now);
                if let Some(start) = changed {
                    self.agenda.touch(start);
                }
            }
        }
    }

    /// Acts on all that was handled since the last flush, and on the passing of time.
    pub fn flush(&mut self, now: Time) -> Effects {
        self.agenda.tick(now);
        self.leases.advance(self.maps.current(), now, &mut self.out);
        self.mover.puller.close_gaps_without_a_source(&mut self.replicas, &mut self.agenda);
        if !self.mover.is_out_of_space {
            self.healer.advance(&self.replicas, context!(self, now));
        }
        self.advance_touched_replicas(now);
        self.share_listings.admit(&mut self.replicas, &mut self.agenda, context!(self, now));
        self.advance_touched_replicas(now);
        self.share_listings.gather_answers(&mut self.out);

        self.mover.advance(&self.replicas, &self.unassigned.pieces, self.batches.has_a_page(), context!(self, now));
        // A node whose disk seems to hang for good stops reporting, so that the cluster goes on without it.
        if self.batches.lag(now) < self.maps.disk_timeout() {
            self.reporter.advance(&mut self.replicas, &self.mover, &self.healer, context!(self, now));
        }

        self.take_effects(now)
    }

    fn advance_touched_replicas(&mut self, now: Time) {
        for start in self.agenda.take_touched() {
            self.advance_replica(start, now);
        }
    }

    fn advance_replica(&mut self, start: Token, now: Time) {
        let Some(replica) = self.replicas.get_mut(&start) else {
            // A new map has removed the replica since it was touched.
            self.agenda.set_waiting(start, false);
            return;
        };

        let cx = context!(self, now);
        let is_held_back = self.healer.holds_back(&replica.partition, cx);
        replica.ledger.is_held_back = is_held_back;
        let waits = replica.advance(cx);
        self.agenda.set_waiting(start, waits || is_held_back);
        self.share_listings.note_advanced(replica, cx);
        self.restart.check_copy(replica, self.me);

        if let Some(progress) = replica.ledger.save(&mut self.out) {
            self.batches.note(Milestone::Replica(start, progress));
        }
        if replica.needs_catch_up(self.me) {
            self.mover.puller.want(start);
        }
        if replica.ledger.has_leftovers() {
            self.mover.sweeper.want(start);
        }
        if replica.ledger.is_purging() {
            self.mover.purger.want(start);
        }
    }

    fn take_effects(&mut self, now: Time) -> Effects {
        // Every message shows this node's epoch, which releases the leases that it holds for older generations.
        let epoch = self.maps.current().epoch;
        let with_epoch = |(to, body)| (to, PeerMessage { epoch, body: Some(body) });
        Effects {
            messages: self.out.messages.drain(..).map(with_epoch).collect(),
            answers: take(&mut self.out.answers),
            calls: take(&mut self.out.calls),
            disk: self.batches.submit(take(&mut self.out.disk), now),
        }
    }

    /// Fits the leases and the replicas to the map that has just become the current one.
    fn adopt_current_map(&mut self, now: Time) {
        let map = self.maps.current();
        self.leases.adopt(map, self.me, now, &mut self.out);
        self.out.has_news = true;
        if self.hand_over != HandOverPhase::Staying {
            self.hand_over = HandOverPhase::when_stopping(map, self.me);
        }

        self.unassigned.regroup(&mut self.replicas, map, self.me, &mut self.out);
        let cx = context!(self, now);
        for (&start, replica) in &mut self.replicas {
            let Some(partition) = map.partition_of(start) else { continue };
            if *partition != replica.partition {
                replica.adopt(partition, cx);
                self.agenda.touch(start);
            }
        }
        self.review_restart();
    }

    /// Lets the replicas take their parts in the generations that the welcome shows to be new.
    fn on_welcome(&mut self, welcome: Welcome, now: Time) {
        self.restart.on_welcome(welcome);
        self.out.has_news = true;

        let cx = context!(self, now);
        for (&start, replica) in &mut self.replicas {
            replica.on_welcome(cx);
            self.agenda.touch(start);
        }
        self.review_restart();
    }

    /// Works out again what the restart still holds back, after a new map or the welcome.
    fn review_restart(&mut self) {
        let map = self.maps.current();
        self.leases.set_withheld(!self.restart.is_up_to_date(map));
        self.restart.check_rejoined(&self.replicas, map, self.me);
    }

    fn on_message(&mut self, from: NodeId, message: PeerMessage, now: Time) {
        // A peer's newer epoch or a regained lease may be just what some replica is waiting for.
        let is_newer_epoch = self.leases.note_epoch(from, message.epoch);
        let mut is_lease_regained = false;
        match message.body {
            Some(Body::Probe(probe)) => {
                let disk_lag = self.batches.lag(now).max(self.mover.source.reading_time(now));
                self.leases.on_probe(from, probe, disk_lag, now, &mut self.out);
            }
            Some(Body::SpinUp(_)) => self.spin_up_disk(now),
            Some(Body::ProbeReply(reply)) => is_lease_regained = self.leases.on_reply(from, reply, now),
            Some(Body::Map(map)) => self.on_map_from_peer(from, map.into()),
            Some(Body::Replication(message)) => self.on_replication(from, message, now),
            Some(Body::Fetch(fetch)) => self.mover.source.on_fetch(from, fetch, context!(self, now)),
            Some(Body::FetchReply(reply)) => self.on_fetch_reply(from, reply, now),
            None => debug!(%from, "message ignored: it is of no kind that this release knows"),
        }
        if is_newer_epoch || is_lease_regained {
            self.agenda.touch_waiting();
        }
    }

    fn spin_up_disk(&mut self, now: Time) {
        if !self.batches.has_synced_within(STAYS_UP, now) {
            self.maps.touch_disk(&mut self.out);
        }
    }

    fn on_map_from_peer(&mut self, from: NodeId, map: Arc<ClusterMap>) {
        if !self.maps.is_newer(&map) {
            trace!(%from, epoch = %map.epoch, "map ignored: it is not newer");
            return;
        }

        if let Err(violation) = map.check() {
            debug!(%from, epoch = %map.epoch, %violation, "map ignored: it is invalid");
            return;
        }

        self.maps.save(map, self.me, &mut self.batches, &mut self.out);
    }

    fn on_replication(&mut self, from: NodeId, message: Replication, now: Time) {
        let Some(replica) = self.replicas.get_mut(&message.partition) else {
            debug!(partition = %message.partition, %from, "message ignored: this node has no such partition");
            return;
        };

        self.agenda.touch(message.partition);
        replica.on_message(from, message, context!(self, now));
    }

    /// Apart from healing, a partition's fast node fetches only to promote keys, and every other node only to catch up.
    fn on_fetch_reply(&mut self, from: NodeId, reply: FetchReply, now: Time) {
        let start = reply.range.start;
        let is_page = matches!(reply.outcome, Some(Outcome::Page(_)));
        if self.healer.awaits(&reply) {
            self.healer.on_reply(reply, context!(self, now));
        } else if let Some(replica) = self.replicas.get_mut(&start)
            && replica.partition.fast == Some(self.me)
        {
            self.agenda.touch(start);
            replica.on_promotion_reply(reply, &mut self.out);
        } else if let Some(changed) = self.mover.puller.on_reply(from, reply, &mut self.replicas, context!(self, now)) {
            if is_page {
                self.batches.note_page();
            }
            self.agenda.touch(changed);
        }
    }

    fn on_request(&mut self, caller: Caller, request: Request, now: Time) {
        log_arrival(caller, &request);
        let map = self.maps.current();
        let partition = match &request {
            Request::Read(key) | Request::Write(Change { key, .. }) => map.partition_of(key.token()),
            Request::Scan(range) => map.partition(*range),
            Request::ScanShare(epoch) => return self.share_listings.add(caller, *epoch),
        };
        let Some(replica) = partition.and_then(|partition| self.replicas.get_mut(&partition.range.start)) else {
            self.out.answer(caller, Answer::Refused(Refusal::NotReader));
            return;
        };

        self.agenda.touch(replica.ledger.range().start);
        if !matches!(request, Request::Scan(_)) {
            self.reporter.count_request();
        }
        if let Request::Write(change) = &request {
            self.spin_up_hints.on_write(change, &replica.partition, context!(self, now));
        }
        replica.requests.add(caller, request, now);
    }

    fn on_promote(&mut self, key: Key) {
        let Some(partition) = self.maps.current().partition_of(key.token()) else { return };
        let Some(replica) = self.replicas.get_mut(&partition.range.start) else { return };
        self.agenda.touch(replica.ledger.range().start);
        replica.promote(key, self.me);
    }

    fn on_losses(&mut self, changes: Vec<LossChange>) {
        self.out.has_news = true;
        for change in changes {
            let token = self.healer.on_change(change);
            if let Some((start, _)) = replica_at_or_before(&mut self.replicas, token) {
                self.agenda.touch(start);
            }
        }
    }

    fn on_disk(&mut self, done: DiskDone, now: Time) {
        for result in done.results {
            self.on_query_result(result);
        }
        self.batches.finish(done.ticket);
        self.on_applied(done.ticket);
        if done.synced || Bug::AnswerBeforeSyncing.is_planted() {
            self.on_synced(done.ticket, now);
        }
    }

    fn on_query_result(&mut self, result: QueryResult) {
        match result {
            QueryResult::Lookup { id, token, versions } => {
                if let Some((start, replica)) = replica_at_or_before(&mut self.replicas, token) {
                    self.agenda.touch(start);
                    replica.requests.on_lookup(id, versions);
                }
            }
            QueryResult::Purge(purged) => self.mover.purger.on_purged(purged, &mut self.replicas, &mut self.agenda),
            QueryResult::Page { to, fetch, page } => {
                self.mover.source.on_page(to, &fetch, page, self.maps.current(), &mut self.out);
            }
            QueryResult::Sweep { stopped_at } => {
                let abandoned = &mut self.unassigned.pieces;
                if let Some(start) =
                    self.mover.sweeper.on_swept(stopped_at, &mut self.replicas, abandoned, &mut self.out)
                {
                    self.agenda.touch(start);
                }
            }
        }
    }

    /// Reads can see the batches up to `ticket`, which may let waiting reads go on.
    fn on_applied(&mut self, ticket: Ticket) {
        while let Some(milestone) = self.batches.next_applied(ticket) {
            if let Milestone::Replica(start, progress) = milestone
                && let Some(replica) = self.replicas.get_mut(&start)
            {
                self.agenda.touch(start);
                replica.ledger.applied = progress;
            }
        }
    }

    /// The batches up to `ticket` are durable, so their writes may be acknowledged and their map adopted.
    fn on_synced(&mut self, ticket: Ticket, now: Time) {
        let mut newest_map = None;
        while let Some(milestone) = self.batches.next_synced(ticket) {
            match milestone {
                Milestone::Map(map) => newest_map = Some(map),
                Milestone::Seal(below) => self.maps.on_seal_synced(below),
                Milestone::Replica(start, progress) => {
                    if let Some(replica) = self.replicas.get_mut(&start) {
                        self.agenda.touch(start);
                        replica.ledger.durable = progress;
                    }
                }
            }
        }
        if let Some(map) = newest_map {
            self.maps.on_map_synced(map);
            self.adopt_current_map(now);
        }
    }
}

fn log_arrival(caller: Caller, request: &Request) {
    match request {
        Request::Read(key) => {
            debug!(request = %caller.request, bucket = ?key.bucket(), key = ?key.name(), "read arrived");
        }
        Request::Scan(range) => debug!(request = %caller.request, partition = %range.start, "scan arrived"),
        Request::ScanShare(epoch) => debug!(request = %caller.request, %epoch, "scan arrived"),
        Request::Write(change) => debug!(
            request = %caller.request,
            bucket = ?change.key.bucket(),
            key = ?change.key.name(),
            delete = change.value.is_none(),
            condition = ?change.condition,
            guarded = change.guard.is_some(),
            "write arrived"
        ),
    }
}
