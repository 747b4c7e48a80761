//! Forecasts demand a few steps ahead, from the last steps and from the same time on earlier days.
//!
//! The forecast is a weighted sum of such signs. A Kalman filter learns the weights as each forecast
//! meets its outcome, starting from "no change", so a sign counts only as far as it has helped at this site.

use std::collections::VecDeque;

const RECENT_STEPS: usize = 12;
const SIGNS: usize = RECENT_STEPS + 4;
/// Of the slow mean, and of the mean error.
const MEAN_STEPS: f64 = 60.0;
const ERROR_STEPS: f64 = 360.0;
const DAYS: usize = 7;
const MOST_STEPS: usize = (DAYS + 1) * 24 * 60;
/// The variance of a weight at the start: for the recent steps, and for earlier days, which may well repeat.
const DOUBTS: [f64; 2] = [0.02, 1.0];
/// What that variance gains in a step, so that old lessons fade.
const DRIFT: f64 = 1e-7;
/// In nodes squared. Errors below this teach little.
const LEAST_NOISE: f64 = 0.01;
/// However sure a fall seems, a forecast is at least this share of the present.
const LEAST_SHARE: f64 = 0.9;

type Vector = [f64; SIGNS];

fn dot(one: &Vector, other: &Vector) -> f64 {
    one.iter().zip(other).map(|(one, other)| one * other).sum()
}

fn doubt(sign: usize) -> f64 {
    DOUBTS[usize::from(sign > RECENT_STEPS)]
}

pub(super) struct Forecaster {
    horizon: usize,
    steps_per_day: usize,
    /// Newest first.
    history: VecDeque<f64>,
    slow_mean: f64,
    weights: Vector,
    covariance: [Vector; SIGNS],
    /// The signs and the forecast of each step whose outcome is still to come, oldest first.
    pending: VecDeque<(Vector, f64)>,
    /// The mean size of an error, over the square root of the forecast, as it grows with random arrivals.
    error: f64,
    errors: f64,
}

impl Forecaster {
    pub fn new(horizon: usize, steps_per_day: usize) -> Forecaster {
        let covariance =
            std::array::from_fn(|row| std::array::from_fn(|column| if row == column { doubt(row) } else { 0.0 }));
        Forecaster {
            horizon: horizon.max(1),
            steps_per_day,
            history: VecDeque::new(),
            slow_mean: 0.0,
            weights: [0.0; SIGNS],
            covariance,
            pending: VecDeque::new(),
            error: 0.0,
            errors: 0.0,
        }
    }

    pub fn present(&self) -> Option<f64> {
        self.history.front().copied()
    }

    /// The demand at the horizon, and the usual size of that figure's error.
    pub fn forecast(&self) -> (f64, f64) {
        let forecast = self.pending.back().map_or(0.0, |&(_, forecast)| forecast);
        (forecast, self.error * forecast.max(1.0).sqrt())
    }

    pub fn observe(&mut self, demand: f64) {
        self.history.truncate(MOST_STEPS);
        self.history.push_front(demand);
        self.slow_mean += (demand - self.slow_mean) / MEAN_STEPS.min(self.history.len() as f64);
        if self.pending.len() == self.horizon
            && let Some((signs, forecast)) = self.pending.pop_front()
        {
            let scale = forecast.max(1.0).sqrt();
            self.errors = ERROR_STEPS.min(self.errors + 1.0);
            self.error += ((demand - forecast).abs() / scale - self.error) / self.errors;
            // Forecasts that overlap share their errors, so each is worth only a part of one.
            let noise = LEAST_NOISE + (self.error * scale).powi(2) * self.horizon as f64;
            self.learn(&signs, demand - self.history[self.horizon], noise);
        }
        let signs = self.signs(demand);
        self.pending.push_back((signs, (demand + dot(&self.weights, &signs)).max(LEAST_SHARE * demand)));
    }

    fn signs(&self, demand: f64) -> Vector {
        let rise = |days: usize| {
            let then = days * self.steps_per_day;
            Some(self.history.get(then.checked_sub(self.horizon)?)? - self.history.get(then)?)
        };
        let mut rises: Vec<f64> = (1..=DAYS).filter_map(rise).collect();
        rises.sort_by(f64::total_cmp);
        std::array::from_fn(|index| match index.checked_sub(RECENT_STEPS) {
            None => self.history.get(index + 1).map_or(0.0, |earlier| earlier - demand),
            Some(0) => self.slow_mean - demand,
            Some(1) => rise(1).unwrap_or(0.0),
            Some(2) => rise(DAYS).unwrap_or(0.0),
            Some(_) => rises.get(rises.len() / 2).copied().unwrap_or(0.0),
        })
    }

    fn learn(&mut self, signs: &Vector, rise: f64, noise: f64) {
        let spread: Vector = self.covariance.map(|row| dot(&row, signs));
        let miss = rise - dot(&self.weights, signs);
        // A surprise counts as noise, or one jump would be taken for a pattern and echo in later forecasts.
        let variance = noise + miss.powi(2) + dot(&spread, signs);
        for (index, row) in self.covariance.iter_mut().enumerate() {
            self.weights[index] += spread[index] * miss / variance;
            row.iter_mut().zip(spread).for_each(|(entry, other)| *entry -= spread[index] * other / variance);
            row[index] += if row[index] < doubt(index) { DRIFT } else { 0.0 };
        }
    }
}
