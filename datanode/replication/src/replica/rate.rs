//! A moving average of events a second.

use std::time::Duration;

const WINDOW: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Rate {
    recent: u32,
    average: f32,
}

impl Rate {
    pub fn count(&mut self, events: u32) {
        self.recent = self.recent.saturating_add(events);
    }

    /// `elapsed` is the time since the last call.
    pub fn update(&mut self, elapsed: Duration) -> f32 {
        let kept = 1.0 - elapsed.div_duration_f32(WINDOW).min(1.0);
        self.average =
            self.average * kept + std::mem::take(&mut self.recent) as f32 / WINDOW.max(elapsed).as_secs_f32();
        self.average
    }
}
