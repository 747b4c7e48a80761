//! This node's part in one partition: its copy, its role in the generation, and the requests in hand.

mod candidate;
mod follower;
mod leader;
mod ledger;
mod outbox;
mod pieces;
mod promotions;
mod rate;
mod requests;

use std::collections::BTreeMap;

use candidate::Candidate;
use ebb_common::planted::Bug;
use ebb_common::replication::Step;
use ebb_common::{Epoch, FetchReply, Key, NodeId, Partition, PartitionProgress, Replication, Tails, Token};
use follower::Follower;
use leader::Leader;
pub(crate) use ledger::{Ledger, Progress, store};
pub(crate) use outbox::Outbox;
pub(crate) use pieces::{Pieces, discard};
pub(crate) use requests::Requests;
use requests::Standing;

use crate::hand_over::Stage;
use crate::{Context, Refusal};

/// By the first token of the range.
pub(crate) type Replicas = BTreeMap<Token, Replica>;

enum Role {
    /// Keeps a copy and holds no token.
    Parked,
    Follower(Follower),
    /// Named leader, and fencing the earlier generations.
    Candidate(Candidate),
    Leader(Leader),
    /// Named leader of a generation from before its restart, so it needs a new one.
    Restarted,
}

pub(crate) struct Replica {
    pub partition: Partition,
    pub ledger: Ledger,
    pub requests: Requests,
    pub outbox: Outbox,
    role: Role,
    /// The leader has asked for a promise, which must wait for leases to end.
    owes_promise: bool,
}

impl Replica {
    pub fn new(ledger: Ledger, requests: Requests, outbox: Outbox) -> Replica {
        Replica { partition: Partition::default(), ledger, requests, outbox, role: Role::Parked, owes_promise: false }
    }

    /// Takes up the partition's entry in a new map. Returns whether it changed.
    pub fn adopt(&mut self, partition: &Partition, me: NodeId, boot_epoch: Epoch) -> bool {
        if *partition == self.partition {
            return false;
        }
        if partition.generation != self.partition.generation {
            self.role = match partition.leader == me {
                true if partition.generation <= boot_epoch => Role::Restarted,
                true => Role::Candidate(Candidate::after(self.partition.leader)),
                false if partition.followers().any(|id| id == me) => Role::Follower(Follower::default()),
                false => Role::Parked,
            };
            self.owes_promise = false;
            self.requests.start_over();
        }
        self.partition = partition.clone();
        true
    }

    pub fn on_message(&mut self, from: NodeId, message: Replication, cx: &mut Context) {
        let Some(step) = message.step.filter(|_| message.generation == self.partition.generation) else { return };
        let Replica { partition, ledger, .. } = self;
        match (&mut self.role, step) {
            (_, Step::Fence(_)) => self.owes_promise = true,
            (Role::Candidate(candidate), Step::Promise(promise)) => candidate.on_promise(from, promise),
            (Role::Follower(_), Step::Join(tail)) => Follower::on_join(tail, partition, ledger, cx),
            (Role::Follower(follower), Step::Append(append)) => follower.on_append(append, partition, ledger, cx),
            (Role::Leader(leader), Step::Ack(ack)) => leader.on_ack(from, ack),
            (Role::Leader(leader), Step::Behind(behind)) => leader.on_behind(from, behind, cx.now),
            _ => {}
        }
    }

    pub fn promote(&mut self, key: Key, me: NodeId) {
        if let Role::Follower(follower) = &mut self.role
            && self.partition.fast == Some(me)
        {
            follower.promotions.want(key);
        }
    }

    pub fn on_promotion(&mut self, reply: FetchReply, cx: &mut Context) {
        if let Role::Follower(follower) = &mut self.role {
            follower.promotions.on_reply(reply, cx);
        }
    }

    /// Does whatever has become possible. Returns whether it must be called again as time passes.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        if self.owes_promise
            && let Some(promise) = self.promise(cx)
        {
            self.owes_promise = false;
            cx.out.send_step(self.partition.leader, &self.partition, Step::Promise(promise));
        }
        self.campaign(cx);
        if let Role::Leader(leader) = &mut self.role {
            leader.commit(&self.partition, &mut self.ledger, &mut self.outbox, cx);
        }

        let standing = self.standing(cx);
        let requests_wait = self.requests.advance(standing, &mut self.ledger, cx);
        let role_waits = match &mut self.role {
            Role::Leader(leader) => leader.replicate(&self.partition, &self.ledger, cx),
            Role::Follower(follower) => {
                follower.acknowledge(&self.partition, &self.ledger, cx);
                follower.promotions.advance(&self.partition, &self.ledger, cx)
            }
            Role::Candidate(_) => true,
            Role::Parked | Role::Restarted => false,
        };
        let purge_waits = self.ledger.purge(cx.now, cx.out);
        self.owes_promise || requests_wait || role_waits || purge_waits
    }

    /// This node's promise to the current generation, once no reader of an earlier one holds its lease.
    fn promise(&self, cx: &Context) -> Option<Tails> {
        let released = |id| id == cx.me || cx.leases.is_released(id, self.partition.generation, cx.now);
        let is_spared = |id| Bug::ForgetExtraReaders.is_planted() && !self.partition.has_copy_on(id);
        self.partition.lease_holders().all(|id| released(id) || is_spared(id)).then(|| self.ledger.tails())
    }

    fn campaign(&mut self, cx: &mut Context) {
        if !matches!(self.role, Role::Candidate(_)) {
            return;
        }
        let own = self.promise(cx);
        if let Role::Candidate(candidate) = &mut self.role
            && let Some(tails) = candidate.advance(own, &self.partition, cx)
        {
            self.ledger.join(&self.partition, tails, cx.me, cx.out);
            self.outbox.continue_from(self.ledger.one_history_after());
            self.role = Role::Leader(Leader::new(&self.partition, cx.me));
        }
    }

    /// Which requests this replica can take right now.
    fn standing(&self, cx: &Context) -> Standing {
        let Replica { partition, ledger, .. } = self;
        let leads = partition.leader == cx.me;
        let is_extra = partition.extra_readers.contains(&cx.me);
        let is_unleased = |&&id: &&NodeId| id != cx.me && !cx.leases.holds_one_from(id, cx.now);
        let unleased = partition.write.iter().find(is_unleased);
        let read = if !leads && !is_extra && !partition.read.contains(&cx.me) {
            Err(Refusal::NotReader)
        } else if let Some(&id) = unleased.filter(|_| !Bug::ReadWithoutLease.is_planted()) {
            Err(Refusal::NoLease(id))
        } else if matches!(self.role, Role::Restarted) || ledger.applied.joined != partition.generation {
            Err(Refusal::NotStarted)
        } else if !ledger.applied.complete {
            Err(Refusal::CatchingUp)
        } else {
            Ok(())
        };
        // The homes can answer, so an extra reader keeps nobody waiting.
        let read = read.map_err(|refusal| if is_extra { Refusal::NotReader } else { refusal });
        let write = match &self.role {
            _ if !leads => Err(Refusal::NotLeader),
            _ if cx.hand_over == Stage::Draining => Err(Refusal::HandingOver),
            _ if partition.write.len() < cx.map.settings.min_copies as usize => Err(Refusal::TooFewCopies),
            Role::Leader(leader) if leader.has_started() => read
                .and(partition.extra_readers.iter().find(is_unleased).map_or(Ok(()), |&id| Err(Refusal::NoLease(id)))),
            _ => read.and(Err(Refusal::NotStarted)),
        };
        let is_full = |&&id: &&NodeId| if id == cx.me { cx.leases.is_full } else { cx.leases.is_peer_full(id) };
        let put = write.and(partition.write.iter().find(is_full).map_or(Ok(()), |&id| Err(Refusal::Full(id))));
        let (is_holder, is_partial) = (!matches!(self.role, Role::Parked), partition.fast == Some(cx.me));
        Standing { read, write, put, is_holder, is_partial }
    }

    /// Whether this node, as a home or a borrower in a generation that it has joined, has something to fetch.
    pub fn is_behind(&self, me: NodeId) -> bool {
        self.ledger.joined() == self.partition.generation
            && self.partition.is_kept_current_on(me)
            && self.ledger.gap().is_some()
    }

    pub fn has_dirty_writes_to_ship(&self) -> bool {
        let makes_dirty_writes = matches!(self.role, Role::Leader(_)) && self.partition.lacks_a_home();
        !self.outbox.is_empty() || makes_dirty_writes && self.ledger.stable() < self.ledger.last()
    }

    pub fn generation_to_renew(&self) -> Option<Epoch> {
        matches!(self.role, Role::Restarted).then_some(self.partition.generation)
    }

    /// What this node knows as leader and the map does not.
    pub fn news(&self, me: NodeId) -> Option<PartitionProgress> {
        let Role::Leader(leader) = &self.role else { return None };
        let Partition { range, generation, .. } = self.partition;
        let current = leader.current_copies(&self.partition, &self.ledger, me).collect::<Vec<_>>();
        let is_news = leader.has_started() && self.partition.learns_from(&current);
        is_news.then_some(PartitionProgress { range, generation, current })
    }
}
