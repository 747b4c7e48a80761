//! Keeps copying under the setting `copy_rate`.

use ebb_common::Time;

/// The most idle time, in seconds, that can be made up for by copying faster afterwards.
const BURST_SECONDS: f64 = 0.05;

/// An allowance of bytes that grows with time.
///
/// A page's size is not known in advance. So a page may go whenever the budget is not in debt, and is paid for
/// afterwards. The debt is kept in bytes and not in time, so that a change of rate applies at once.
#[derive(Default)]
pub(super) struct Budget {
    /// The bytes that may still be copied. It is negative while the budget is in debt.
    balance: f64,
    /// When the balance last grew.
    refilled_at: Time,
}

impl Budget {
    /// Adds what has been earned at `rate` bytes a second, and returns whether another page may be copied.
    pub fn allows_a_page(&mut self, rate: u64, now: Time) -> bool {
        let earned = now.since(self.refilled_at).as_secs_f64() * rate as f64;
        self.refilled_at = now;
        self.balance = (self.balance + earned).min(BURST_SECONDS * rate as f64);
        self.balance >= 0.0
    }

    pub fn spend(&mut self, bytes: usize) {
        self.balance -= bytes as f64;
    }
}
