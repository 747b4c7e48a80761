//! Keeps track of which nodes are slow to answer reads, and bounds the extra reads that are sent because of them.
//!
//! To *hedge* a read is to send it to another reader while the first still has it. See "Slow readers" in
//! `docs/client.md`.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use ebb_common::NodeId;
use tokio::time::Instant;

use crate::locked;

/// This many reads earn one hedge, so that a cluster that is slow from overload gets little more to do.
const READS_PER_HEDGE: u32 = 20;
/// The most hedges that can be saved up. A new client starts with them.
const SAVED_HEDGES: u32 = 32;
/// How long a node gets no reads after it has been found slow.
const AVOIDED_FOR: Duration = Duration::from_secs(2);

/// What all the reads of one client share.
#[derive(Default)]
pub(crate) struct Hedging {
    /// How many reads it takes to pay for the hedges so far.
    debt: AtomicU32,
    /// The nodes that have been found slow, each with the time until which it is avoided.
    slow: Mutex<HashMap<NodeId, Instant>>,
}

impl Hedging {
    pub fn count_read(&self) {
        self.debt.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |debt| debt.checked_sub(1)).ok();
    }

    /// Returns whether another hedge is allowed, and counts it if so.
    pub fn take_hedge(&self) -> bool {
        let borrow = |debt: u32| Some(debt + READS_PER_HEDGE).filter(|&debt| debt <= SAVED_HEDGES * READS_PER_HEDGE);
        self.debt.fetch_update(Ordering::Relaxed, Ordering::Relaxed, borrow).is_ok()
    }

    pub fn note_slow(&self, node: NodeId, now: Instant) {
        let mut slow = locked(&self.slow);
        slow.retain(|_, until| now < *until);
        slow.insert(node, now + AVOIDED_FOR);
    }

    pub fn is_slow(&self, node: NodeId, now: Instant) -> bool {
        locked(&self.slow).get(&node).is_some_and(|&until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_those_that_were_saved_up_one_read_in_twenty_is_hedged() {
        let hedging = Hedging::default();
        (0..10_000).for_each(|_| hedging.count_read());
        assert_eq!((0..100).filter(|_| hedging.take_hedge()).count(), 32);

        let read_and_hedge = |_: &u32| {
            hedging.count_read();
            hedging.take_hedge()
        };
        assert_eq!((0..1000).filter(read_and_hedge).count(), 50);
    }

    #[test]
    fn a_slow_node_is_avoided_for_a_while() {
        let hedging = Hedging::default();
        let now = Instant::now();
        hedging.note_slow(NodeId(1), now);
        assert!(hedging.is_slow(NodeId(1), now) && !hedging.is_slow(NodeId(2), now));
        assert!(!hedging.is_slow(NodeId(1), now + AVOIDED_FOR));
    }
}
