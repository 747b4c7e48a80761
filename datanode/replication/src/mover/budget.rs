//! Keeps copying under a rate, on the time that it is told.

use ebb_common::Time;

/// The most unused time that can be made up for, in seconds.
const BURST: f64 = 0.05;

/// Lets a page through whenever it is not in debt, and then pays for it. The debt is in bytes, so a
/// new rate applies at once.
#[derive(Default)]
pub(super) struct Budget {
    bytes: f64,
    updated: Time,
}

impl Budget {
    pub fn is_open(&mut self, rate: u64, now: Time) -> bool {
        let earned = now.since(std::mem::replace(&mut self.updated, now)).as_secs_f64() * rate as f64;
        self.bytes = (self.bytes + earned).min(BURST * rate as f64);
        self.bytes >= 0.0
    }

    pub fn spend(&mut self, bytes: usize) {
        self.bytes -= bytes as f64;
    }
}
