//! This node's part in one partition: its copy, its role in the present generation, and the requests in hand.
//! It implements "A write", "A read" and "A new generation" in `docs/protocol.md`.
//!
//! A write passes through the modules in this order:
//!
//! 1. `requests` holds it from its arrival until its answer.
//! 2. `admission` says whether this node may take writes at the moment.
//! 3. `write` checks its conditions, gives it a version, and puts it in the `ledger`'s log.
//! 4. `leader` sends it to the other holders, where `follower` logs and acknowledges it.
//! 5. `leader` commits it once all have done so, and the `ledger` makes it the key's record.
//! 6. `outbox` notes its key as dirty if a home was absent.

mod admission;
mod candidate;
mod follower;
mod key_states;
mod leader;
mod ledger;
mod log;
mod outbox;
mod patience;
mod pieces;
mod promotions;
mod rate;
mod read;
mod requests;
mod second_opinion;
mod validate;
mod write;

use std::collections::BTreeMap;

use ebb_common::planted::Bug;
use ebb_common::replication::Step;
use ebb_common::{
    Epoch, FeatureLevel, FetchReply, Key, NodeId, Partition, PartitionProgress, Replication, Tails, Token,
};
use tracing::debug;

use self::admission::Admission;
use self::candidate::Candidate;
use self::follower::Follower;
use self::leader::Leader;
pub(crate) use self::ledger::{Ledger, Progress};
pub(crate) use self::outbox::Outbox;
pub(crate) use self::pieces::{Pieces, discard, is_discarded, raise_purge_floor, store};
pub(crate) use self::requests::Requests;
use crate::context::{Context, Outputs};
use crate::invariants::assert_invariant;

/// A node's replicas, by the first token of each one's range.
pub(crate) type Replicas = BTreeMap<Token, Replica>;

/// The only replica whose range can contain `token`, with the first token of that range.
pub(crate) fn replica_at_or_before(replicas: &mut Replicas, token: Token) -> Option<(Token, &mut Replica)> {
    let (&start, replica) = replicas.range_mut(..=token).next_back()?;
    Some((start, replica))
}

/// What a node does in one generation of a partition. The map decides it, and a new generation starts it afresh.
enum Role {
    /// The node keeps its copy, but is sent no writes.
    Parked,
    /// The node is a holder or an extra reader, and logs the writes that the leader sends.
    Follower(Follower),
    /// The map names the node as leader. It must fence the earlier generations before it can lead.
    Candidate(Candidate),
    /// The node has fenced the earlier generations, and puts the writes in order.
    Leader(Leader),
    /// The map gives the node a part in a generation that may be from before its restart. It may have forgotten what
    /// it did in that, so it neither leads nor follows, and asks the coordinators for a new generation.
    Restarted,
}

impl Role {
    /// The role's name in the log.
    fn name(&self) -> &'static str {
        match self {
            Role::Parked => "parked",
            Role::Follower(_) => "follower",
            Role::Candidate(_) => "candidate",
            Role::Leader(_) => "leader",
            Role::Restarted => "restarted",
        }
    }
}

/// All that a node has and does for one partition. It lasts until the partition splits, merges or moves away.
pub(crate) struct Replica {
    /// The partition's entry in the node's current map.
    pub partition: Partition,
    /// The log, and the account of which records the node has.
    pub ledger: Ledger,
    /// The clients' requests that are not answered yet.
    pub requests: Requests,
    /// The dirty keys that this node has noted as leader and not yet shipped.
    pub outbox: Outbox,
    role: Role,
    /// The generation's leader has asked for a promise, which this node has not sent because it waits for leases.
    owes_promise: bool,
}

impl Replica {
    /// Makes a replica that has no role until `adopt` gives it its partition.
    pub fn new(ledger: Ledger, requests: Requests, outbox: Outbox) -> Replica {
        Replica { partition: Partition::default(), ledger, requests, outbox, role: Role::Parked, owes_promise: false }
    }

    /// Takes up the partition's entry in a new map.
    pub fn adopt(&mut self, partition: &Partition, cx: &Context) {
        if partition.generation != self.partition.generation {
            self.role = self.role_in(partition, cx);
            self.owes_promise = false;
            self.requests.start_over();
            debug!(
                partition = %partition.range.start,
                generation = %partition.generation,
                leader = %partition.leader,
                leader_name = %cx.map.name(partition.leader),
                holders = ?partition.write,
                role = self.role.name(),
                "new generation"
            );
        }
        self.partition = partition.clone();
    }

    /// The role that this node starts a new generation with.
    fn role_in(&self, next: &Partition, cx: &Context) -> Role {
        if next.leader == cx.me {
            if cx.restart.may_lead(next.generation, cx.map) {
                Role::Candidate(Candidate::new(self.partition.leader))
            } else {
                Role::Restarted
            }
        } else if !next.followers().any(|id| id == cx.me) {
            Role::Parked
        } else if cx.restart.may_follow(next.generation, cx.map) {
            Role::Follower(Follower::default())
        } else {
            Role::Restarted
        }
    }

    /// Takes up the node's part in a generation that it heard of before the coordinators' welcome, if that is new.
    pub fn on_welcome(&mut self, cx: &Context) {
        if matches!(self.role, Role::Restarted) {
            self.role = self.role_in(&self.partition, cx);
        }
    }

    /// Passes a peer's message to this node's role, if it is of the present generation and meant for that role.
    pub fn on_message(&mut self, from: NodeId, message: Replication, cx: &mut Context) {
        let Replica { partition, ledger, .. } = self;

        // This is what fences an old generation: once a holder's map has moved on, it acknowledges nothing more in it.
        if message.generation != partition.generation {
            debug!(
                partition = %partition.range.start,
                generation = %partition.generation,
                %from,
                its_generation = %message.generation,
                "message ignored: it is of another generation"
            );
            return;
        }

        let Some(step) = message.step else {
            debug!(partition = %partition.range.start, %from, "message ignored: its step is unknown to this release");
            return;
        };

        match (&mut self.role, step) {
            (_, Step::Fence(_)) => {
                debug!(partition = %partition.range.start, generation = %partition.generation, %from, "promise owed");
                self.owes_promise = true;
            }
            (Role::Candidate(candidate), Step::Promise(promise)) => candidate.on_promise(from, promise, partition),
            (Role::Follower(_), Step::Join(first_log)) => Follower::on_join(first_log, partition, ledger, cx),
            (Role::Follower(follower), Step::Append(append)) => follower.on_append(append, partition, ledger, cx),
            (Role::Leader(leader), Step::Ack(ack)) => leader.on_ack(from, ack, ledger),
            (Role::Leader(leader), Step::Behind(behind)) => leader.on_behind(from, behind, partition, cx.now),
            (role, _) => debug!(
                partition = %partition.range.start,
                %from,
                role = role.name(),
                "message ignored: it is of no use in this role"
            ),
        }
    }

    /// Has a key fetched that a read has missed, if this node follows the partition as its fast node.
    pub fn promote(&mut self, key: Key, me: NodeId) {
        if let Role::Follower(follower) = &mut self.role
            && self.partition.fast == Some(me)
        {
            follower.promotions.want(key);
        }
    }

    /// Takes in the records that this node has fetched as the partition's fast node.
    pub fn on_promotion_reply(&mut self, reply: FetchReply, out: &mut Outputs) {
        if let Role::Follower(follower) = &mut self.role {
            follower.promotions.on_reply(reply, &self.ledger, out);
        }
    }

    /// Does whatever has become possible. Returns whether the replica waits for something, and so must be advanced
    /// again as time passes.
    ///
    /// The order saves round trips: what commits here is answered in the same call, and the writes that are logged
    /// here are sent in the same call.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        self.send_owed_promise(cx);
        self.try_to_lead(cx);
        if let Role::Leader(leader) = &mut self.role {
            leader.commit(&self.partition, &mut self.ledger, &mut self.outbox, cx);
        }

        let admission = Admission::of(&self.partition, &self.role, &self.ledger, cx);
        let requests_wait = self.requests.advance(&admission, &self.partition, &mut self.ledger, cx);

        let role_waits = match &mut self.role {
            Role::Leader(leader) => leader.replicate(&self.partition, &self.ledger, &self.requests, cx),
            Role::Follower(follower) => {
                follower.acknowledge(&self.partition, &self.ledger, cx.out);
                follower.promotions.advance(&self.partition, &self.ledger, cx)
            }
            Role::Candidate(_) => true,
            Role::Parked | Role::Restarted => false,
        };

        let purge_waits = self.ledger.purge_tombstones(cx.now);
        self.owes_promise || requests_wait || role_waits || purge_waits
    }

    fn send_owed_promise(&mut self, cx: &mut Context) {
        if !self.owes_promise {
            return;
        }
        let Some(promise) = self.promise(cx) else { return };

        self.owes_promise = false;
        debug!(
            partition = %self.partition.range.start,
            generation = %self.partition.generation,
            leader = %self.partition.leader,
            joined = %self.ledger.joined(),
            last = %self.ledger.last(),
            "promise sent"
        );
        cx.out.send_step(self.partition.leader, &self.partition, Step::Promise(promise));
    }

    /// This node's promise to the present generation, which carries its log. Returns `None` while some node could
    /// still use a lease from this one to read in an earlier generation.
    fn promise(&self, cx: &Context) -> Option<Tails> {
        // The promise must say whether the log is in doubt, which the coordinators have yet to tell this node.
        if !cx.restart.is_up_to_date(cx.map) {
            return None;
        }

        let generation = self.partition.generation;
        for reader in self.partition.lease_holders() {
            if Bug::ForgetExtraReaders.is_planted() && !self.partition.has_copy_on(reader) {
                continue;
            }
            if reader != cx.me && !cx.leases.is_released(reader, generation, cx.now) {
                return None;
            }
        }

        assert_invariant!(
            NoLateRead,
            cx.leases.denies_peers_older_than(generation),
            "a node that promises generation {generation} would still grant leases for earlier ones"
        );
        Some(Tails { doubt: cx.restart.doubt_about(&self.ledger, cx.map), ..self.ledger.tails() })
    }

    /// Turns a candidate into the leader, if it has the promises that it needs.
    fn try_to_lead(&mut self, cx: &mut Context) {
        if !matches!(self.role, Role::Candidate(_)) {
            return;
        }
        let own_promise = self.promise(cx);
        let Role::Candidate(candidate) = &mut self.role else { return };
        let Some(first_log) = candidate.advance(own_promise, &self.partition, cx) else { return };

        let generation = self.partition.generation;
        assert_invariant!(
            UniqueVersions,
            cx.restart.is_new_to_its_disk(generation),
            "an earlier run of this node may have led generation {generation}"
        );
        self.ledger.join(&self.partition, first_log, cx.me, cx.out);
        self.outbox.continue_from(self.ledger.single_history_after());
        self.role = Role::Leader(Leader::new(&self.partition, cx.me));
    }

    /// Whether a scan of the partition would be admitted at this moment, and would have no write to wait for.
    pub fn is_idle(&self, cx: &Context) -> bool {
        let admission = Admission::of(&self.partition, &self.role, &self.ledger, cx);
        admission.read.is_ok() && !admission.is_fast_node && self.ledger.applied.settled >= self.ledger.last()
    }

    /// Whether this node is a home or a borrower that has joined the generation and has a gap to fill.
    pub fn needs_catch_up(&self, me: NodeId) -> bool {
        self.ledger.joined() == self.partition.generation
            && self.partition.is_kept_current_on(me)
            && self.ledger.first_gap().is_some()
    }

    /// Whether the outbox has dirty keys, or will get some when the writes in the log become stable.
    pub fn has_dirty_writes_to_ship(&self) -> bool {
        if !self.outbox.is_empty() {
            return true;
        }
        let writes_are_dirty = matches!(self.role, Role::Leader(_)) && self.partition.makes_writes_dirty();
        writes_are_dirty && self.ledger.stable() < self.ledger.last()
    }

    /// The present generation, if this node knows that it can have no part in it because it has restarted.
    pub fn generation_to_renew(&self, cx: &Context) -> Option<Epoch> {
        match self.role {
            Role::Restarted if cx.restart.is_up_to_date(cx.map) => Some(self.partition.generation),
            _ => None,
        }
    }

    /// What this node knows as leader and the map does not say yet: that the generation has started, that a copy
    /// has caught up, or that a reader is behind.
    pub fn progress_to_report(&self, cx: &Context) -> Option<PartitionProgress> {
        let Role::Leader(leader) = &self.role else { return None };
        if !leader.has_started() {
            return None;
        }

        let current: Vec<NodeId> = leader.current_copies(&self.partition, &self.ledger, cx.me).collect();
        let mut behind = Vec::new();
        if cx.map.feature_level() >= FeatureLevel::RECORDED_RELEASES {
            behind.extend(self.partition.read.iter().filter(|reader| !current.contains(reader)));
        }
        if !self.partition.learns_from(&current) && behind.is_empty() {
            return None;
        }
        Some(PartitionProgress { range: self.partition.range, generation: self.partition.generation, current, behind })
    }
}
