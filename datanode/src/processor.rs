//! How busy this process keeps the machine's processors.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

const WINDOW: Duration = Duration::from_secs(10);

pub(crate) struct Processor {
    cores: f64,
    last: (Instant, Duration),
    /// From 0 to 1.
    average: f64,
}

fn sample() -> (Instant, Duration) {
    (Instant::now(), Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default())
}

impl Processor {
    pub fn new() -> Processor {
        Processor {
            cores: std::thread::available_parallelism().map_or(1.0, |cores| cores.get() as f64),
            last: sample(),
            average: 0.0,
        }
    }

    /// A moving average over about ten seconds.
    pub fn percent(&mut self) -> u32 {
        let (before, now) = (self.last, sample());
        let (elapsed, used) = (now.0 - before.0, now.1.saturating_sub(before.1));
        let kept = 1.0 - elapsed.div_duration_f64(WINDOW).min(1.0);
        (self.last, self.average) =
            (now, self.average * kept + used.div_duration_f64(WINDOW.max(elapsed)) / self.cores);
        (100.0 * self.average).round() as u32
    }
}
