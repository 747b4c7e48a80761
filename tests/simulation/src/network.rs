//! The simulated network, which loses, repeats, delays and reorders messages.

use std::collections::BTreeSet;
use std::time::Duration;

use ebb_common::{NodeId, PeerMessage};
use rand::{Rng, RngExt};

/// One end of a link. The coordinators count as one party, since Raft is not simulated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Coordinators,
    Node(NodeId),
}

/// Is given the sender, the receiver and the message, and says whether the message is lost.
type Filter = Box<dyn Fn(NodeId, NodeId, &PeerMessage) -> bool>;

/// The faults that the network has at present. By default it delivers each message once, within a millisecond.
#[derive(Default)]
pub struct Network {
    /// The share of messages that are lost.
    pub loss: f64,
    /// The share of messages that arrive twice.
    pub duplication: f64,
    /// The share of messages that are late.
    pub lateness: f64,
    /// The most by which a late message is late.
    pub long_delay: Duration,
    /// This is added to every answer to a fetch, as on a link that bulk copies have filled.
    pub page_delay: Duration,
    /// Lets a scripted test lose chosen messages between nodes.
    pub drops: Option<Filter>,
    /// The links that carry nothing, each as its sender and its receiver.
    cuts: BTreeSet<(Party, Party)>,
}

impl Network {
    pub fn cut_one_way(&mut self, from: Party, to: Party) {
        self.cuts.insert((from, to));
    }

    /// Cuts a link in both directions.
    pub fn cut(&mut self, one: Party, other: Party) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    /// Restores a link in both directions.
    pub fn mend(&mut self, one: Party, other: Party) {
        self.cuts.remove(&(one, other));
        self.cuts.remove(&(other, one));
    }

    /// Ends every fault of the network.
    pub fn heal(&mut self) {
        *self = Network::default();
    }

    /// How long each copy of a message takes to arrive. A message that is lost has no copies.
    pub(crate) fn delays(&self, from: Party, to: Party, rng: &mut impl Rng) -> Vec<Duration> {
        if self.cuts.contains(&(from, to)) || rng.random_bool(self.loss) {
            return Vec::new();
        }
        let copies = if rng.random_bool(self.duplication) { 2 } else { 1 };
        (0..copies).map(|_| self.delay(rng)).collect()
    }

    fn delay(&self, rng: &mut impl Rng) -> Duration {
        let is_late = rng.random_bool(self.lateness);
        let extra = if is_late { self.long_delay.mul_f64(rng.random()) } else { Duration::ZERO };
        Duration::from_micros(rng.random_range(50..1000)) + extra
    }
}
