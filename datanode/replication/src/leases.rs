//! Leases between pairs of nodes, and what the probes that renew them show about the links.
//!
//! One lease covers all that two nodes share. It is the grantor's word that, until it runs out, the
//! grantor makes no promise to a generation that the holder has not heard of. So a holder releases
//! it, for one generation, just by showing a map that has that generation.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::{ClusterMap, Epoch, NodeClass, NodeId, NodeState, Probe, ProbeReply, Time};

use crate::Outputs;

/// How long a grantor is bound, from when it gets the request.
pub const LEASE_PERIOD: Duration = Duration::from_millis(1000);
/// How long a holder relies on it, from when it sent the request. Clocks may differ in rate by the gap.
const LEASE_USE: Duration = Duration::from_millis(900);
const PROBE_INTERVAL: Duration = Duration::from_millis(200);
/// Counted in probes and not in time, so that a node that was paused blames nobody.
const UNREACHABLE_AFTER: u32 = 5;

#[derive(Default)]
struct Peer {
    /// The newest epoch that it has shown.
    epoch: Epoch,
    granted_until: Time,
    held_until: Time,
    answered: bool,
    /// Probes sent since its last answer.
    unanswered: u32,
    /// As of its last answer, it is short of disk space.
    is_full: bool,
}

pub(crate) struct Leases {
    boot: u64,
    /// Leases granted before a restart are forgotten, so everyone is taken to hold one until then.
    forgotten_until: Time,
    /// The newest generation that this node may have made a promise to.
    newest_generation: Epoch,
    peers: BTreeMap<NodeId, Peer>,
    probed: BTreeSet<NodeId>,
    next_round: Time,
    epoch_at_last_round: Epoch,
    /// This node is short of disk space, which its replies tell the leaders.
    pub is_full: bool,
}

impl Leases {
    pub fn new(boot: u64, now: Time) -> Leases {
        Leases {
            boot,
            forgotten_until: now + LEASE_PERIOD,
            newest_generation: Epoch::ZERO,
            peers: BTreeMap::new(),
            probed: BTreeSet::new(),
            next_round: now,
            epoch_at_last_round: Epoch::ZERO,
            is_full: false,
        }
    }

    /// Takes up a new map, and shows it to the peers at once so that no fence waits for this node.
    pub fn adopt(&mut self, map: &ClusterMap, me: NodeId, now: Time, out: &mut Outputs) {
        self.newest_generation = map.partitions.iter().map(|it| it.generation).fold(self.newest_generation, Epoch::max);

        let mut sharing = BTreeSet::new();
        for partition in &map.partitions {
            if partition.has_copy_on(me) {
                sharing.extend(partition.copies().chain(partition.extra_readers.iter().copied()));
            } else if partition.lease_holders().any(|id| id == me) {
                sharing.extend(partition.copies());
            }
        }
        // A node that wants to come back must show that it reaches everyone it may be put with.
        let returning = map.node(me).is_some_and(|node| node.state.is_down() || node.state == NodeState::Starting);
        let peers =
            map.members().filter(|node| node.id != me && !matches!(node.state, NodeState::Off | NodeState::Lost));
        let probed: BTreeSet<NodeId> = peers
            .filter(|node| sharing.contains(&node.id) || returning && node.class == NodeClass::Ranked)
            .map(|node| node.id)
            .collect();

        for id in probed.difference(&self.probed) {
            let peer = self.peers.entry(*id).or_default();
            (peer.answered, peer.unanswered) = (false, 0);
        }
        self.probed = probed;
        self.probe_all(now, out);
    }

    /// Renews the leases when due, and passes the map to peers that have been without it for a round.
    pub fn advance(&mut self, map: &ClusterMap, now: Time, out: &mut Outputs) {
        if now < self.next_round {
            return;
        }
        self.next_round = now + PROBE_INTERVAL;
        for &id in &self.probed {
            let peer = self.peers.entry(id).or_default();
            if peer.answered && peer.unanswered == 0 && peer.epoch < self.epoch_at_last_round {
                out.send(id, Body::Map(map.clone().into()));
            }
            peer.unanswered = peer.unanswered.saturating_add(1);
        }
        self.epoch_at_last_round = map.epoch;
        self.probe_all(now, out);
    }

    fn probe_all(&self, now: Time, out: &mut Outputs) {
        let probe = Probe { boot: self.boot, sent_at_nanos: now.as_nanos() };
        self.probed.iter().for_each(|&id| out.send(id, Body::Probe(probe)));
    }

    /// Returns whether the epoch is news.
    pub fn note_epoch(&mut self, from: NodeId, epoch: Epoch) -> bool {
        let peer = self.peers.entry(from).or_default();
        let news = epoch > peer.epoch;
        peer.epoch = peer.epoch.max(epoch);
        news
    }

    pub fn on_probe(&mut self, from: NodeId, probe: Probe, now: Time, out: &mut Outputs) {
        let peer = self.peers.entry(from).or_default();
        let lease_granted = peer.epoch >= self.newest_generation;
        if lease_granted {
            peer.granted_until = now + LEASE_PERIOD;
        }
        out.send(from, Body::ProbeReply(ProbeReply { probe, lease_granted, full: self.is_full, gauge: None }));
    }

    /// Returns whether this brings a lease that was missing.
    pub fn on_reply(&mut self, from: NodeId, reply: ProbeReply, now: Time) -> bool {
        let until = Time::from_nanos(reply.probe.sent_at_nanos) + LEASE_USE;
        if reply.probe.boot != self.boot || until <= now {
            return false;
        }
        let peer = self.peers.entry(from).or_default();
        (peer.answered, peer.unanswered, peer.is_full) = (true, 0, reply.full);
        let was_missing = peer.held_until <= now;
        if reply.lease_granted {
            peer.held_until = peer.held_until.max(until);
        }
        reply.lease_granted && was_missing
    }

    pub fn holds_one_from(&self, id: NodeId, now: Time) -> bool {
        self.peers.get(&id).is_some_and(|peer| now < peer.held_until)
    }

    pub fn is_peer_full(&self, id: NodeId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.is_full)
    }

    pub fn knows_of(&self, id: NodeId, generation: Epoch) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.epoch >= generation)
    }

    /// Whether `id` can no longer use a lease from this node to serve what came before `generation`.
    pub fn is_released(&self, id: NodeId, generation: Epoch, now: Time) -> bool {
        let granted_until = self.peers.get(&id).map_or(Time::default(), |peer| peer.granted_until);
        self.knows_of(id, generation) || now >= granted_until.max(self.forgotten_until)
    }

    pub fn is_answering(&self, id: NodeId) -> bool {
        self.probed.contains(&id) && self.peers.get(&id).is_some_and(|peer| peer.answered && peer.unanswered <= 2)
    }

    pub fn unreachable(&self) -> impl Iterator<Item = NodeId> {
        self.probed.iter().copied().filter(|&id| self.is_unreachable(id))
    }

    pub fn is_unreachable(&self, id: NodeId) -> bool {
        self.probed.contains(&id) && self.peers.get(&id).is_some_and(|peer| peer.unanswered >= UNREACHABLE_AFTER)
    }
}
