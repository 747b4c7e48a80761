//! A moving average of how often something happens. The coordinators use it to find the busy partitions.

use std::time::Duration;

/// Roughly how far back the average looks.
const WINDOW: Duration = Duration::from_secs(10);

/// A rate of events, in which older events count for less and less.
#[derive(Default)]
pub(crate) struct Rate {
    /// The number of events since the last update.
    recent: u32,
    /// The events per second, as of the last update.
    average: f32,
}

impl Rate {
    /// Counts one event.
    pub fn count(&mut self) {
        self.recent = self.recent.saturating_add(1);
    }

    /// Works the recent events into the average, and returns it. `elapsed` is the time since the last update.
    pub fn update(&mut self, elapsed: Duration) -> f32 {
        let share_kept = 1.0 - elapsed.div_duration_f32(WINDOW).min(1.0);
        let added = self.recent as f32 / WINDOW.max(elapsed).as_secs_f32();
        self.recent = 0;
        self.average = self.average * share_kept + added;
        self.average
    }
}
