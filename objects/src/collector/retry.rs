//! Decides when something that has failed is tried again.

use std::time::Duration;

use ebb_common::Time;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// This is long, so that a record that stays unreadable does not keep a disk awake.
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

/// A pause that doubles with each failure. The default has had none.
#[derive(Clone, Copy, Default)]
pub(super) struct Retry {
    /// The pause after the latest failure.
    pause: Duration,
    /// When that pause ends.
    not_before: Time,
}

impl Retry {
    pub fn put_off(&mut self, now: Time) {
        self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.not_before = now + self.pause;
    }

    pub fn is_due(&self, now: Time) -> bool {
        now >= self.not_before
    }
}
