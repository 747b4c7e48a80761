//! Deletes the records of abandoned copies, a little at a time.

use std::collections::BTreeSet;

use ebb_common::TokenRange;

use crate::protocol::{Outputs, Query};

#[derive(Default)]
pub(in crate::protocol) struct Sweeper {
    ranges: BTreeSet<TokenRange>,
    in_flight: Option<TokenRange>,
    /// The range in flight was abandoned anew, so its result says nothing about what is there now.
    outdated: bool,
}

impl Sweeper {
    pub fn is_busy(&self) -> bool {
        !self.ranges.is_empty()
    }

    pub fn add(&mut self, range: TokenRange) {
        self.outdated |= self.in_flight == Some(range);
        self.ranges.insert(range);
    }

    /// The node stands in for the range again. What is left lies below all that it will cover, so
    /// nobody will read it, and it goes when the new copy does.
    pub fn cancel(&mut self, range: TokenRange) {
        self.ranges.remove(&range);
    }

    pub fn advance(&mut self, out: &mut Outputs) {
        if self.in_flight.is_none()
            && let Some(&range) = self.ranges.first()
        {
            (self.in_flight, self.outdated) = (Some(range), false);
            out.disk.queries.push(Query::Sweep(range));
        }
    }

    pub fn on_swept(&mut self, range: TokenRange, done: bool, out: &mut Outputs) {
        self.in_flight = None;
        if done && !self.outdated {
            self.ranges.remove(&range);
            out.has_news |= self.ranges.is_empty();
        }
    }
}
