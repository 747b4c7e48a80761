//! Keeps track of which replicas have work to do, so that a flush need not visit all of them.

use std::collections::BTreeSet;
use std::mem::take;
use std::time::Duration;

use ebb_common::{Time, Token};

/// The longest time between flushes while there is work in hand.
pub(crate) const BUSY_TICK: Duration = Duration::from_millis(10);
/// The longest time between flushes while there is none.
pub(crate) const IDLE_TICK: Duration = Duration::from_millis(50);

/// The replicas to advance, each named by the first token of its range.
pub(crate) struct Agenda {
    /// Something has happened to these since the last flush, so the next flush advances them.
    touched: BTreeSet<Token>,
    /// These wait for a timer, a lease or a peer's epoch, so they are advanced at every tick.
    waiting: BTreeSet<Token>,
    /// When the waiting replicas are next advanced.
    next_tick: Time,
}

impl Agenda {
    pub fn new(now: Time) -> Agenda {
        Agenda { touched: BTreeSet::new(), waiting: BTreeSet::new(), next_tick: now }
    }

    /// Has the next flush advance this replica.
    pub fn touch(&mut self, start: Token) {
        self.touched.insert(start);
    }

    /// Has the next flush advance every waiting replica.
    pub fn touch_waiting(&mut self) {
        self.touched.extend(&self.waiting);
    }

    /// Touches the waiting replicas if a tick is due. Half of `BUSY_TICK` is enough for that, so that a flush which
    /// comes a little early still counts.
    pub fn tick(&mut self, now: Time) {
        if now >= self.next_tick {
            self.next_tick = now + BUSY_TICK / 2;
            self.touch_waiting();
        }
    }

    /// Returns the replicas to advance now, and forgets that they were touched.
    pub fn take_touched(&mut self) -> BTreeSet<Token> {
        take(&mut self.touched)
    }

    /// Records whether a replica that has just been advanced still waits for something.
    pub fn set_waiting(&mut self, start: Token, waits: bool) {
        if waits {
            self.waiting.insert(start);
        } else {
            self.waiting.remove(&start);
        }
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }
}
