//! Measures how busy this process keeps the machine's processors, for the heartbeats.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// The stretch of time that the average is taken over.
const WINDOW: Duration = Duration::from_secs(10);

/// A moving average of the process's use of the processors.
pub(crate) struct Processor {
    cores: f64,
    /// The sample that `average` last took in.
    last: Sample,
    /// The share of all cores that the process has used, from 0 to 1.
    average: f64,
}

#[derive(Clone, Copy)]
struct Sample {
    taken: Instant,
    /// The processor time that the process has used since it started.
    used: Duration,
}

impl Sample {
    fn take() -> Sample {
        let taken = Instant::now();
        let used = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
        Sample { taken, used }
    }
}

impl Processor {
    pub fn new() -> Processor {
        Processor {
            cores: std::thread::available_parallelism().map_or(1.0, |cores| cores.get() as f64),
            last: Sample::take(),
            average: 0.0,
        }
    }

    /// Takes a sample, and returns the average over about the last ten seconds.
    pub fn percent(&mut self) -> u32 {
        let sample = Sample::take();
        let elapsed = sample.taken - self.last.taken;
        let used = sample.used.saturating_sub(self.last.used);
        self.last = sample;

        // The time since the last sample takes its share of the window from the old average.
        let old_weight = 1.0 - elapsed.div_duration_f64(WINDOW).min(1.0);
        let new_part = used.div_duration_f64(WINDOW.max(elapsed)) / self.cores;
        self.average = self.average * old_weight + new_part;
        (100.0 * self.average).round() as u32
    }
}
