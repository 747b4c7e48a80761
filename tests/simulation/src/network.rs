//! A network that loses, repeats, delays and reorders.

use std::collections::BTreeSet;
use std::time::Duration;

use ebb_common::{NodeId, PeerMessage};
use rand::{Rng, RngExt};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Coordinators,
    Node(NodeId),
}

/// Says which messages, from one node to another, are lost.
type Filter = Box<dyn Fn(NodeId, NodeId, &PeerMessage) -> bool>;

#[derive(Default)]
pub struct Network {
    pub loss: f64,
    pub duplication: f64,
    /// The share of messages that take up to `long_delay`.
    pub lateness: f64,
    pub long_delay: Duration,
    /// Added to every answer to a fetch, as on a link that bulk copies have filled.
    pub page_delay: Duration,
    pub drops: Option<Filter>,
    /// From, to.
    cuts: BTreeSet<(Party, Party)>,
}

impl Network {
    pub fn cut_one_way(&mut self, from: Party, to: Party) {
        self.cuts.insert((from, to));
    }

    pub fn cut(&mut self, one: Party, other: Party) {
        self.cuts.extend([(one, other), (other, one)]);
    }

    pub fn mend(&mut self, one: Party, other: Party) {
        self.cuts.retain(|&cut| cut != (one, other) && cut != (other, one));
    }

    pub fn heal(&mut self) {
        *self = Network::default();
    }

    /// When each copy of a message arrives, if any does.
    pub(crate) fn delays(&self, from: Party, to: Party, rng: &mut impl Rng) -> Vec<Duration> {
        if self.cuts.contains(&(from, to)) || rng.random_bool(self.loss) {
            return Vec::new();
        }
        let copies = 1 + usize::from(rng.random_bool(self.duplication));
        let mut delay = || {
            let extra =
                if rng.random_bool(self.lateness) { self.long_delay.mul_f64(rng.random()) } else { Duration::ZERO };
            Duration::from_micros(rng.random_range(50..1000)) + extra
        };
        (0..copies).map(|_| delay()).collect()
    }
}
