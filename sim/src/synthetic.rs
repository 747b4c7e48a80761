//! Made-up traces of three kinds of site, in requests a minute.

use std::f64::consts::TAU;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Poisson, StandardNormal};

const DAY: usize = 24 * 60;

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

    pub fn trace(self, days: usize, seed: u64) -> Vec<f64> {
        let (mut rng, mut drift) = (SmallRng::seed_from_u64(seed), 0.0);
        let bursts: Vec<usize> = (0..days).map(|_| rng.random_range(0..DAY - 240)).collect();
        let count = |minute: usize| {
            let (day, time) = (minute / DAY, minute % DAY);
            let (wave, is_weekend) = (0.5 - 0.5 * (TAU * time as f64 / DAY as f64).cos(), day % 7 >= 5);
            let since_burst = time.saturating_sub(bursts[day]) as f64;
            let rate = match self {
                Site::Web => (50.0 + 150.0 * wave) * if is_weekend { 0.6 } else { 1.0 },
                Site::Office if !is_weekend && (9 * 60..17 * 60).contains(&time) => 5000.0,
                Site::Office => {
                    if (120..180).contains(&time) {
                        3000.0
                    } else {
                        1000.0
                    }
                }
                Site::News => 2000.0 + 4000.0 * wave + 600.0 * since_burst * (-since_burst / 20.0).exp(),
            };
            drift = 0.98 * drift + 0.015 * rng.sample::<f64, _>(StandardNormal);
            Poisson::new(rate * drift.exp()).map_or(0.0, |arrivals| rng.sample(arrivals))
        };
        (0..days * DAY).map(count).collect()
    }
}
