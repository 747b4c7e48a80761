//! Leases between pairs of nodes. It implements "Leases" in `docs/protocol.md`.
//!
//! A lease lets a node answer reads without asking anyone. It is the grantor's word that, until the lease runs out,
//! the grantor makes no promise to a generation that the grantee has not heard of. One lease covers all the
//! partitions that the two nodes share. A generation is numbered by the epoch of the map that began it. Once the
//! grantee has shown that epoch or a later one, it has heard of the generation, and the grantor may promise at once.
//!
//! Leases are renewed by probes. The probes also show which links work and which peers have a full or a stalled
//! disk, so this module keeps track of those too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::{ClusterMap, Epoch, NodeClass, NodeId, NodeState, Probe, ProbeReply, Time};
use tracing::{debug, trace};

use crate::context::Outputs;
use crate::disk_batches::STALL;

/// How long a node that grants a lease is bound by it, from when it gets the probe.
pub const LEASE_PERIOD: Duration = Duration::from_millis(1000);
/// How long the grantee relies on a lease, from when it sent the probe. It is shorter than [`LEASE_PERIOD`] by a
/// tenth, so the two nodes' clocks may differ in rate by that much.
const LEASE_USE: Duration = Duration::from_millis(900);
const PROBE_INTERVAL: Duration = Duration::from_millis(200);
/// A peer is unreachable once it has left this many rounds of probes unanswered. Counting rounds, and not time,
/// means that a node that was itself paused blames nobody.
const UNREACHABLE_AFTER: u32 = 5;
/// A peer is still worth fetching from if it has left at most this many rounds unanswered.
const ANSWERING_WITHIN: u32 = 2;

/// What this node knows about one other node.
#[derive(Default)]
struct Peer {
    /// The newest epoch that the peer has shown in any message.
    epoch: Epoch,
    /// When the lease that this node has granted to the peer runs out.
    granted_until: Time,
    /// When the lease that this node holds from the peer runs out.
    held_until: Time,
    /// Whether the peer has answered a probe since this node last began to probe it.
    has_answered: bool,
    /// How many rounds of probes have been sent since the peer's last answer.
    unanswered: u32,
    /// Whether the peer was short of disk space at its last answer.
    is_full: bool,
    /// Whether the peer's disk was stalled at its last answer.
    has_stalled_disk: bool,
    /// Whether the last line that was logged about the peer's lease says that this node holds it.
    is_logged_as_held: bool,
}

/// All of this node's leases, in both directions.
pub(crate) struct Leases {
    /// The random number of this run. Probes carry it, so that a reply to an earlier run is not taken for a lease.
    boot: u64,
    /// A restart forgets which leases were granted, so every peer is taken to hold one until this time.
    forgotten_until: Time,
    /// The newest generation that this node may have made a promise to. A peer gets no lease until it knows of it.
    newest_generation: Epoch,
    /// Whether this node grants no lease at all, because it may have forgotten a promise to a later generation.
    is_withheld: bool,
    /// Every node that this one has heard from or probed.
    peers: BTreeMap<NodeId, Peer>,
    /// The nodes that each round probes. They change with the map.
    probed: BTreeSet<NodeId>,
    /// When the next round of probes is due.
    next_round: Time,
    /// This node's epoch at the last round. A peer that is still below it has had time to get that map by itself.
    epoch_at_last_round: Epoch,
    /// Whether this node is short of disk space. Its replies to probes tell the leaders.
    is_full: bool,
}

impl Leases {
    pub fn new(boot: u64, now: Time) -> Leases {
        Leases {
            boot,
            forgotten_until: now + LEASE_PERIOD,
            newest_generation: Epoch::ZERO,
            is_withheld: true,
            peers: BTreeMap::new(),
            probed: BTreeSet::new(),
            next_round: now,
            epoch_at_last_round: Epoch::ZERO,
            is_full: false,
        }
    }

    /// Takes up a new map. The peers are probed at once, which shows them the new epoch, so that no promise of theirs
    /// has to wait for this node's lease to run out.
    pub fn adopt(&mut self, map: &ClusterMap, me: NodeId, now: Time, out: &mut Outputs) {
        for partition in &map.partitions {
            self.newest_generation = self.newest_generation.max(partition.generation);
        }

        let probed = peers_to_probe(map, me);
        for &newly_probed in probed.difference(&self.probed) {
            let peer = self.peers.entry(newly_probed).or_default();
            peer.has_answered = false;
            peer.unanswered = 0;
        }
        self.probed = probed;
        self.probe_all(now, out);
    }

    /// Sends a round of probes if one is due, and passes the map to peers that have been without it for a round.
    pub fn advance(&mut self, map: &ClusterMap, now: Time, out: &mut Outputs) {
        if now < self.next_round {
            return;
        }
        self.next_round = now + PROBE_INTERVAL;

        for &id in &self.probed {
            let peer = self.peers.entry(id).or_default();
            let answered_last_round = peer.has_answered && peer.unanswered == 0;
            if answered_last_round && peer.epoch < self.epoch_at_last_round {
                debug!(peer = %id, its_epoch = %peer.epoch, epoch = %map.epoch, "map passed to a peer that is behind");
                out.send(id, Body::Map(map.clone().into()));
            }
            peer.unanswered = peer.unanswered.saturating_add(1);

            if peer.is_logged_as_held && peer.held_until <= now {
                peer.is_logged_as_held = false;
                debug!(peer = %id, name = %map.name(id), unanswered = peer.unanswered, "lease lost");
            }
            if peer.unanswered == UNREACHABLE_AFTER {
                debug!(peer = %id, name = %map.name(id), "peer is unreachable");
            }
        }
        self.epoch_at_last_round = map.epoch;
        self.probe_all(now, out);
    }

    fn probe_all(&self, now: Time, out: &mut Outputs) {
        let probe = Probe { boot: self.boot, sent_at_nanos: now.as_nanos() };
        for &id in &self.probed {
            out.send(id, Body::Probe(probe));
        }
    }

    /// Records the epoch that a peer's message shows. Returns whether it is newer than any that the peer showed before.
    pub fn note_epoch(&mut self, from: NodeId, epoch: Epoch) -> bool {
        let peer = self.peers.entry(from).or_default();
        let is_newer = epoch > peer.epoch;
        if is_newer {
            peer.epoch = epoch;
        }
        is_newer
    }

    /// Answers a probe. The answer is a lease only if the peer knows of every generation that this node knows of.
    pub fn on_probe(&mut self, from: NodeId, probe: Probe, disk_lag: Duration, now: Time, out: &mut Outputs) {
        let peer = self.peers.entry(from).or_default();
        let lease_granted = !self.is_withheld && peer.epoch >= self.newest_generation;
        if lease_granted {
            peer.granted_until = now + LEASE_PERIOD;
        } else {
            debug!(peer = %from, its_epoch = %peer.epoch, is_withheld = self.is_withheld, "lease denied: one of the two maps is too old");
        }
        let disk_is_stalled = Some(disk_lag >= STALL);
        let reply = ProbeReply { probe, lease_granted, full: self.is_full, gauge: None, disk_is_stalled };
        out.send(from, Body::ProbeReply(reply));
    }

    /// Takes in the answer to a probe. Returns whether it brings a lease that this node was without.
    pub fn on_reply(&mut self, from: NodeId, reply: ProbeReply, now: Time) -> bool {
        if reply.probe.boot != self.boot {
            trace!(peer = %from, "probe reply ignored: it is for an earlier run");
            return false;
        }

        let usable_until = Time::from_nanos(reply.probe.sent_at_nanos) + LEASE_USE;
        if usable_until <= now {
            debug!(peer = %from, "probe reply ignored: it came too late to be a lease");
            return false;
        }

        let peer = self.peers.entry(from).or_default();
        peer.has_answered = true;
        peer.unanswered = 0;
        peer.is_full = reply.full;
        peer.has_stalled_disk = reply.disk_is_stalled == Some(true);
        if !reply.lease_granted {
            return false;
        }

        let was_missing = peer.held_until <= now;
        if was_missing {
            peer.is_logged_as_held = true;
            debug!(peer = %from, "lease gained");
        }
        peer.held_until = peer.held_until.max(usable_until);
        was_missing
    }

    /// Whether this node may rely on a lease from `id` at this moment.
    pub fn holds_one_from(&self, id: NodeId, now: Time) -> bool {
        self.peers.get(&id).is_some_and(|peer| now < peer.held_until)
    }

    /// Whether `id` has shown a map that is new enough to have this generation.
    pub fn knows_of(&self, id: NodeId, generation: Epoch) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.epoch >= generation)
    }

    /// Whether `id` can no longer use a lease from this node to read in a generation before this one. Either it knows
    /// of this generation, or its lease has run out.
    pub fn is_released(&self, id: NodeId, generation: Epoch, now: Time) -> bool {
        if self.knows_of(id, generation) {
            return true;
        }
        let has_run_out = self.peers.get(&id).is_none_or(|peer| now >= peer.granted_until);
        has_run_out && now >= self.forgotten_until
    }

    /// Whether this node denies a lease to every peer that does not know of this generation.
    pub fn denies_peers_older_than(&self, generation: Epoch) -> bool {
        self.newest_generation >= generation
    }

    /// Whether `id` has answered a recent probe, so that a fetch from it is likely to work.
    pub fn is_answering(&self, id: NodeId) -> bool {
        self.probed_peer(id).is_some_and(|peer| peer.has_answered && peer.unanswered <= ANSWERING_WITHIN)
    }

    /// Whether `id` is answering, and says that its disk is stalled.
    pub fn has_stalled_disk(&self, id: NodeId) -> bool {
        self.is_answering(id) && self.peers.get(&id).is_some_and(|peer| peer.has_stalled_disk)
    }

    /// Whether `id` has been silent for so long that the coordinators should hear of it.
    pub fn is_unreachable(&self, id: NodeId) -> bool {
        self.probed_peer(id).is_some_and(|peer| peer.unanswered >= UNREACHABLE_AFTER)
    }

    pub fn unreachable(&self) -> impl Iterator<Item = NodeId> {
        self.probed.iter().copied().filter(|&id| self.is_unreachable(id))
    }

    fn probed_peer(&self, id: NodeId) -> Option<&Peer> {
        if self.probed.contains(&id) { self.peers.get(&id) } else { None }
    }

    pub fn set_withheld(&mut self, is_withheld: bool) {
        self.is_withheld = is_withheld;
    }

    pub fn set_full(&mut self, is_full: bool) {
        self.is_full = is_full;
    }

    /// Whether this node is short of disk space.
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// Whether `id` said in its last answer that it is short of disk space.
    pub fn is_peer_full(&self, id: NodeId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.is_full)
    }
}

/// The nodes that `me` is to probe under this map.
fn peers_to_probe(map: &ClusterMap, me: NodeId) -> BTreeSet<NodeId> {
    let mut sharing = BTreeSet::new();
    for partition in &map.partitions {
        if partition.has_copy_on(me) {
            sharing.extend(partition.copies());
            sharing.extend(&partition.extra_readers);
        } else if partition.lease_holders().any(|id| id == me) {
            // This node is an extra reader, or was one. Extra readers need no leases from each other.
            sharing.extend(partition.copies());
        }
    }

    // A node that wants to come back must show that it reaches every node that it may be put with.
    let is_returning = map.node(me).is_some_and(|node| node.state.is_down() || node.state == NodeState::Starting);

    let mut probed = BTreeSet::new();
    for node in map.members() {
        if node.id == me || matches!(node.state, NodeState::Off | NodeState::Lost) {
            continue;
        }
        if sharing.contains(&node.id) || (is_returning && node.class == NodeClass::Ranked) {
            probed.insert(node.id);
        }
    }
    probed
}
