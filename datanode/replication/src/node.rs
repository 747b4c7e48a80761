//! Routes each input to the part that it concerns, and gathers what the parts ask for.

use std::collections::BTreeSet;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::planted::Bug;
use ebb_common::{ClusterMap, Epoch, NodeId, PeerMessage, Time, Token, Version};

use crate::hand_over::Stage;
use crate::journal::{Journal, Milestone};
use crate::leases::Leases;
use crate::mover::{Puller, Source, Sweeper};
use crate::regroup::Loose;
use crate::replica::Replicas;
use crate::reporter::Reporter;
use crate::*;

/// How often timers are looked at while there is work in hand, and while there is none.
const BUSY_TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_millis(50);

/// Catch-up asks for no more while the disk is this far behind, so that pages do not pile up before it.
const BEHIND_DISK: Duration = Duration::from_millis(100);
/// A node whose disk is stuck for this long falls silent, so that the cluster goes on without it.
const STALLED_DISK: Duration = Duration::from_secs(5);

pub struct Node {
    me: NodeId,
    /// Always on disk already. That makes it this node's promise to every generation in it.
    map: Arc<ClusterMap>,
    /// The epoch of the newest map sent to the disk.
    saving: Epoch,
    /// An earlier run may have led any generation up to here, and given out versions that this one forgot.
    boot_epoch: Epoch,
    /// No map below this is taken: as sent to the disk, and as synced.
    sealing: Epoch,
    sealed: Epoch,
    hand_over: Stage,
    is_spent: bool,
    replicas: Replicas,
    loose: Loose,
    /// Replicas that something has happened to since the last flush.
    touched: BTreeSet<Token>,
    /// Replicas that wait for a timer, a lease or a peer's epoch.
    busy: BTreeSet<Token>,
    next_tick: Time,
    leases: Leases,
    journal: Journal,
    puller: Puller,
    source: Source,
    sweeper: Sweeper,
    reporter: Reporter,
    out: Outputs,
}

/// Borrows the fields that make a [`Context`], and leaves the others free.
macro_rules! context {
    ($node:ident, $now:ident) => {
        &mut Context {
            now: $now,
            me: $node.me,
            map: &$node.map,
            leases: &$node.leases,
            hand_over: $node.hand_over,
            out: &mut $node.out,
        }
    };
}

impl Node {
    /// `boot` must be drawn at random for each run.
    pub fn new(me: NodeId, boot: u64, recovered: Recovered, now: Time) -> Node {
        let Recovered { map, replicas, log, sealed } = recovered;
        let mut node = Node {
            me,
            map: Arc::default(),
            saving: map.epoch,
            boot_epoch: map.epoch,
            sealing: sealed,
            sealed,
            hand_over: Stage::Staying,
            is_spent: false,
            replicas: Replicas::new(),
            loose: Loose::restore(replicas, log),
            touched: BTreeSet::new(),
            busy: BTreeSet::new(),
            next_tick: now,
            leases: Leases::new(boot, now),
            journal: Journal::default(),
            puller: Puller::default(),
            source: Source::default(),
            sweeper: Sweeper::default(),
            reporter: Reporter::new(boot),
            out: Outputs::new(boot),
        };
        node.adopt(Arc::new(map), now);
        node
    }

    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.map
    }

    /// The highest seal on disk. Every map taken before it has been adopted.
    pub fn sealed(&self) -> Epoch {
        self.sealed
    }

    /// The longest that the caller may go without a flush.
    pub fn patience(&self) -> Duration {
        let busy = !self.busy.is_empty() || self.journal.owes_a_sync() || self.reporter.has_news();
        if busy || self.puller.is_busy() || self.source.is_busy() { BUSY_TICK } else { IDLE_TICK }
    }

    /// `now` must be read after the input has arrived.
    pub fn handle(&mut self, input: Input, now: Time) {
        match input {
            Input::Map(map) => self.save_map(map),
            Input::Peer(from, message) => self.on_message(from, message, now),
            Input::Request(id, _, request) => self.on_request(id, request, now),
            Input::Disk(done) => self.on_disk(done, now),
            Input::Full(is_full) => (self.leases.is_full, self.out.has_news) = (is_full, true),
            Input::Spent(is_spent) => self.is_spent = is_spent,
            Input::HandOver => (self.hand_over, self.out.has_news) = (Stage::of(&self.map, self.me), true),
            Input::Promote(key) => {
                if let Some(replica) =
                    self.map.partition_of(key.token()).and_then(|it| self.replicas.get_mut(&it.range.start))
                {
                    self.touched.insert(replica.ledger.range().start);
                    replica.promote(key, self.me);
                }
            }
            Input::Seal(below) => self.seal(below),
            Input::DirtyNoted { committed } => self.reporter.on_dirty_noted(committed, &mut self.replicas),
            Input::DirtyAnswer(answer) => {
                self.touched.extend(self.puller.on_dirty_answer(answer, &mut self.replicas, context!(self, now)))
            }
        }
    }

    /// Acts on all that was handled since the last flush, and on the passing of time.
    pub fn flush(&mut self, now: Time) -> Effects {
        if now >= self.next_tick {
            self.next_tick = now + BUSY_TICK / 2;
            self.touched.extend(&self.busy);
        }
        self.leases.advance(&self.map, now, &mut self.out);
        self.puller.close_forlorn_gaps(&mut self.replicas, &mut self.touched);
        for start in take(&mut self.touched) {
            self.advance_replica(start, now);
        }
        if self.journal.lag(now) < BEHIND_DISK && !self.is_spent {
            self.puller.advance(&self.replicas, context!(self, now));
        }
        self.source.advance(&self.replicas, context!(self, now));
        self.sweeper.advance(&self.replicas, &self.loose.pieces, &mut self.out);
        if self.journal.lag(now) < STALLED_DISK {
            self.reporter.advance(&mut self.replicas, &self.source, &self.sweeper, context!(self, now));
        }

        let stamp = |(to, body)| (to, PeerMessage { epoch: self.map.epoch, body: Some(body) });
        Effects {
            messages: self.out.messages.drain(..).map(stamp).collect(),
            answers: take(&mut self.out.answers),
            calls: take(&mut self.out.calls),
            disk: self.journal.seal(take(&mut self.out.disk), now),
        }
    }

    fn advance_replica(&mut self, start: Token, now: Time) {
        self.busy.remove(&start);
        let Some(replica) = self.replicas.get_mut(&start) else { return };
        if replica.advance(context!(self, now)) {
            self.busy.insert(start);
        }
        if let Some(progress) = replica.ledger.save(&mut self.out) {
            self.journal.note(Milestone::Replica(start, progress));
        }
        if replica.is_behind(self.me) {
            self.puller.want(start);
        }
        if replica.ledger.pieces.iter().any(|piece| piece.leftovers_through > Version::ZERO) {
            self.sweeper.suspect(start);
        }
    }

    fn seal(&mut self, below: Epoch) {
        if below > self.sealing {
            self.sealing = below;
            self.out.write(Operation::SaveSeal(below));
            self.out.disk.sync = true;
            self.journal.note(Milestone::Seal(below));
        }
    }

    fn save_map(&mut self, map: Arc<ClusterMap>) {
        let is_news = map.epoch > self.saving && map.epoch >= self.sealing;
        // Until a node is a member it takes no map, and so still counts as empty.
        if is_news && (self.saving != Epoch::ZERO || map.node(self.me).is_some()) {
            self.saving = map.epoch;
            self.out.write(Operation::SaveMap(map.clone()));
            self.out.disk.sync = true;
            self.journal.note(Milestone::Map(map));
        }
    }

    fn adopt(&mut self, map: Arc<ClusterMap>, now: Time) {
        self.map = map;
        self.leases.adopt(&self.map, self.me, now, &mut self.out);
        self.out.has_news = true;
        if self.hand_over != Stage::Staying {
            self.hand_over = Stage::of(&self.map, self.me);
        }

        self.loose.regroup(&mut self.replicas, &self.map, self.me, &mut self.out);
        for (&start, replica) in &mut self.replicas {
            if self.map.partition_of(start).is_some_and(|partition| replica.adopt(partition, self.me, self.boot_epoch))
            {
                self.touched.insert(start);
            }
        }
    }

    fn on_message(&mut self, from: NodeId, message: PeerMessage, now: Time) {
        let mut unblocks = self.leases.note_epoch(from, message.epoch);
        match message.body {
            Some(Body::Probe(probe)) => self.leases.on_probe(from, probe, now, &mut self.out),
            Some(Body::ProbeReply(reply)) => unblocks |= self.leases.on_reply(from, reply, now),
            Some(Body::Map(map)) if map.epoch > self.saving && map.check().is_ok() => self.save_map(map.into()),
            Some(Body::Replication(message)) => {
                if let Some(replica) = self.replicas.get_mut(&message.partition) {
                    self.touched.insert(message.partition);
                    replica.on_message(from, message, context!(self, now));
                }
            }
            Some(Body::Fetch(fetch)) => self.source.on_fetch(from, fetch, context!(self, now)),
            Some(Body::FetchReply(reply)) => match self.replicas.get_mut(&reply.range.start) {
                Some(replica) if replica.partition.fast == Some(self.me) => {
                    self.touched.insert(reply.range.start);
                    replica.on_promotion(reply, context!(self, now));
                }
                _ => self.touched.extend(self.puller.on_reply(from, reply, &mut self.replicas, context!(self, now))),
            },
            Some(Body::Map(_)) | None => {}
        }
        if unblocks {
            self.touched.extend(&self.busy);
        }
    }

    fn on_request(&mut self, id: ReplyId, request: Request, now: Time) {
        let partition = match &request {
            Request::Read(key) | Request::Write(Change { key, .. }) => self.map.partition_of(key.token()),
            Request::Scan(range) => self.map.partition(*range),
        };
        match partition.and_then(|partition| self.replicas.get_mut(&partition.range.start)) {
            Some(replica) => {
                self.touched.insert(replica.ledger.range().start);
                self.reporter.requests += u64::from(!matches!(request, Request::Scan(_)));
                replica.requests.add(id, request, now);
            }
            None => self.out.answers.push((id, Answer::Refused(Refusal::NotReader))),
        }
    }

    fn on_disk(&mut self, done: DiskDone, now: Time) {
        for result in done.results {
            match result {
                QueryResult::Lookup { id, token, versions } => {
                    if let Some((&start, replica)) = self.replicas.range_mut(..=token).next_back() {
                        self.touched.insert(start);
                        replica.requests.on_lookup(id, versions);
                    }
                }
                QueryResult::Page { to, fetch, page } => self.source.on_page(to, &fetch, page, context!(self, now)),
                QueryResult::Sweep { stopped_at } => self.touched.extend(self.sweeper.on_swept(
                    stopped_at,
                    &mut self.replicas,
                    &mut self.loose.pieces,
                    &mut self.out,
                )),
            }
        }
        while let Some(milestone) = self.journal.next_applied(done.ticket) {
            if let Milestone::Replica(start, progress) = milestone
                && let Some(replica) = self.replicas.get_mut(&start)
            {
                self.touched.insert(start);
                replica.ledger.applied = progress;
            }
        }
        let mut newest_map = None;
        while (done.synced || Bug::AnswerBeforeSyncing.is_planted())
            && let Some(milestone) = self.journal.next_synced(done.ticket)
        {
            match milestone {
                Milestone::Map(map) => newest_map = Some(map),
                Milestone::Seal(below) => self.sealed = below,
                Milestone::Replica(start, progress) => {
                    if let Some(replica) = self.replicas.get_mut(&start) {
                        self.touched.insert(start);
                        replica.ledger.durable = progress;
                    }
                }
            }
        }
        if let Some(map) = newest_map {
            self.adopt(map, now);
        }
    }
}
