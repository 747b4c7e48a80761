//! Makes up traces of three kinds of site, for the tests and for the experiments of `docs/papers.md`.

use std::f64::consts::TAU;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Poisson, StandardNormal};

const HOUR: usize = 60;
const DAY: usize = 24 * HOUR;

/// A kind of site, which decides the shape of its load.
#[derive(Clone, Copy, Debug)]
pub enum Site {
    /// A fourfold daily swing, quieter weekends, and few enough visitors that it is noisy.
    Web,
    /// Busy from nine to five on weekdays, with a batch job at two each night.
    Office,
    /// A smooth swing, and one burst a day at a time that nobody can foresee.
    News,
}

impl Site {
    pub const ALL: [Site; 3] = [Site::Web, Site::Office, Site::News];

    /// The requests in each minute, from midnight on a Monday. The same seed gives the same trace.
    pub fn trace(self, days: usize, seed: u64) -> Vec<f64> {
        let mut rng = SmallRng::seed_from_u64(seed);
        let burst_starts: Vec<usize> = (0..days).map(|_| rng.random_range(0..DAY - 4 * HOUR)).collect();

        // The rate wanders slowly around the expected one. This is the logarithm of their ratio.
        let mut drift = 0.0;
        let mut requests = Vec::with_capacity(days * DAY);
        for (day, &burst_start) in burst_starts.iter().enumerate() {
            for minute in 0..DAY {
                drift = 0.98 * drift + 0.015 * rng.sample::<f64, _>(StandardNormal);
                let rate = self.expected_rate(day, minute, burst_start) * drift.exp();
                requests.push(Poisson::new(rate).map_or(0.0, |arrivals| rng.sample(arrivals)));
            }
        }
        requests
    }

    /// The requests a minute, without noise. `minute` and `burst_start` count from the day's midnight.
    fn expected_rate(self, day: usize, minute: usize, burst_start: usize) -> f64 {
        // This is 0 at midnight and 1 at noon.
        let wave = 0.5 - 0.5 * (TAU * minute as f64 / DAY as f64).cos();
        let is_weekend = day % 7 >= 5;
        match self {
            Site::Web => {
                let weekday_rate = 50.0 + 150.0 * wave;
                if is_weekend { weekday_rate * 0.6 } else { weekday_rate }
            }
            Site::Office if !is_weekend && (9 * HOUR..17 * HOUR).contains(&minute) => 5000.0,
            Site::Office if (2 * HOUR..3 * HOUR).contains(&minute) => 3000.0,
            Site::Office => 1000.0,
            Site::News => {
                // A burst peaks after 20 minutes, and then fades.
                let since_burst = minute.saturating_sub(burst_start) as f64;
                let burst = 600.0 * since_burst * (-since_burst / 20.0).exp();
                2000.0 + 4000.0 * wave + burst
            }
        }
    }
}
