//! Spaces out the tries of something that keeps failing.

use std::time::Duration;

/// A pause that doubles with each failure, up to a limit.
///
/// Each pause is also drawn out by up to a half at random, so that those who failed together do not try again together.
#[derive(Clone, Copy)]
pub struct Backoff {
    /// The least pause after the first failure.
    pub first: Duration,
    /// The pause stops doubling here.
    pub longest: Duration,
}

impl Backoff {
    /// The pause after a failure that came after this many others. `random` is any number that is drawn evenly.
    pub fn pause(self, earlier_failures: u32, random: u64) -> Duration {
        const STEPS: u32 = 1024;
        let doubled = self.first.saturating_mul(2_u32.saturating_pow(earlier_failures)).min(self.longest);
        doubled + doubled / 2 / STEPS * (random as u32 % STEPS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_doubles_up_to_its_limit_and_is_drawn_out_by_up_to_a_half() {
        let backoff = Backoff { first: Duration::from_millis(10), longest: Duration::from_millis(50) };
        let pauses = |random| [0, 1, 2, 3, u32::MAX].map(|failures| backoff.pause(failures, random).as_millis());
        assert_eq!(pauses(0), [10, 20, 40, 50, 50]);
        assert_eq!(pauses(u64::MAX), [14, 29, 59, 74, 74]);
    }
}
