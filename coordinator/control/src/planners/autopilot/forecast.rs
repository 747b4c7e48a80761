//! Forecasts demand a few steps ahead, from the last steps and from the same time on earlier days.
//!
//! The forecast is the present demand plus a weighted sum of *predictors*, each of which is a difference
//! between two demands. A Kalman filter learns the weights as each forecast meets its outcome. They start
//! at zero, which forecasts no change, so a predictor counts only as far as it has helped at this site.
//!
//! This is the second point under "How it decides" in `docs/autopilot.md`.

use std::collections::VecDeque;

/// The first predictors are the demands of this many earlier steps, each less the present demand.
const RECENT_STEPS: usize = 12;
/// The index of the predictor that is the slow mean less the present demand.
const SLOW_MEAN: usize = RECENT_STEPS;
/// The index of the predictor that is the rise which followed this time yesterday.
const RISE_YESTERDAY: usize = RECENT_STEPS + 1;
/// The index of the predictor that is the rise which followed this time a week ago.
const RISE_A_WEEK_AGO: usize = RECENT_STEPS + 2;
/// The index of the predictor that is the median of those rises over the last week.
const TYPICAL_RISE: usize = RECENT_STEPS + 3;
const PREDICTORS: usize = RECENT_STEPS + 4;

/// About how many steps the slow mean of the demand spans.
const SLOW_MEAN_STEPS: f64 = 60.0;
/// About how many steps the mean of the errors spans.
const MEAN_ERROR_STEPS: f64 = 360.0;

const DAYS_IN_A_WEEK: usize = 7;
/// How many earlier steps are remembered. With steps of a minute, they reach a day beyond last week.
const REMEMBERED_STEPS: usize = (DAYS_IN_A_WEEK + 1) * 24 * 60;

/// The variance that the weight of a recent step, or of the slow mean, starts with.
const RECENT_VARIANCE: f64 = 0.02;
/// The variance that the weight of an earlier day starts with. It is larger, since days may well repeat.
const DAILY_VARIANCE: f64 = 1.0;
/// What a weight's variance gains in a step, so that old lessons fade.
const VARIANCE_DRIFT: f64 = 1e-7;
/// The least variance that an outcome is taken to have, in nodes squared. Errors below this teach little.
const LEAST_NOISE: f64 = 0.01;
/// However sure a fall seems, a forecast is at least this share of the present demand.
const LEAST_SHARE: f64 = 0.9;

/// One number for each predictor.
type Vector = [f64; PREDICTORS];

/// The demand that is expected at the horizon. Both figures are in nodes' worth.
pub(super) struct Forecast {
    pub demand: f64,
    /// How far forecasts of this size usually miss.
    pub usual_error: f64,
}

/// Takes the demand of each step, and keeps a forecast for a fixed number of steps ahead.
pub(super) struct Forecaster {
    /// How many steps ahead the forecast is for.
    horizon: usize,
    steps_per_day: usize,
    /// The demand of each step, newest first.
    history: VecDeque<f64>,
    /// A moving average of the demand.
    slow_mean: f64,
    filter: KalmanFilter,
    /// The forecasts whose outcomes are still to come, one for each step, oldest first.
    pending: VecDeque<PendingForecast>,
    /// A moving average of the size of the errors, each divided by the [`error_scale`] of its forecast.
    mean_error: f64,
    /// How many errors that average spans. It grows to [`MEAN_ERROR_STEPS`].
    errors_averaged: f64,
}

struct PendingForecast {
    /// The predictors that the forecast was made from.
    predictors: Vector,
    demand: f64,
}

impl Forecaster {
    pub fn new(horizon: usize, steps_per_day: usize) -> Forecaster {
        Forecaster {
            horizon: horizon.max(1),
            steps_per_day,
            history: VecDeque::new(),
            slow_mean: 0.0,
            filter: KalmanFilter::new(),
            pending: VecDeque::new(),
            mean_error: 0.0,
            errors_averaged: 0.0,
        }
    }

    /// The demand of the last step, once there has been one.
    pub fn present(&self) -> Option<f64> {
        self.history.front().copied()
    }

    /// The forecast that was made at the last step.
    pub fn forecast(&self) -> Forecast {
        let demand = self.pending.back().map_or(0.0, |latest| latest.demand);
        Forecast { demand, usual_error: self.mean_error * error_scale(demand) }
    }

    /// Takes the demand of one step, learns from the forecast that was for this step, and makes the next.
    pub fn observe(&mut self, demand: f64) {
        self.history.truncate(REMEMBERED_STEPS);
        self.history.push_front(demand);
        let steps_averaged = SLOW_MEAN_STEPS.min(self.history.len() as f64);
        self.slow_mean += (demand - self.slow_mean) / steps_averaged;

        if self.pending.len() == self.horizon
            && let Some(due) = self.pending.pop_front()
        {
            self.learn_from(&due, demand);
        }

        let predictors = self.predictors(demand);
        let forecast = demand + self.filter.predicted_rise(&predictors);
        self.pending.push_back(PendingForecast { predictors, demand: forecast.max(LEAST_SHARE * demand) });
        assert!(self.pending.len() <= self.horizon, "a forecast meets its outcome after exactly the horizon");
    }

    /// Updates the mean error and the weights, now that a forecast has met its outcome.
    fn learn_from(&mut self, forecast: &PendingForecast, outcome: f64) {
        let scale = error_scale(forecast.demand);
        let error = (outcome - forecast.demand).abs() / scale;
        self.errors_averaged = MEAN_ERROR_STEPS.min(self.errors_averaged + 1.0);
        self.mean_error += (error - self.mean_error) / self.errors_averaged;

        // Forecasts that overlap share their errors, so each is worth only a part of one.
        let noise = LEAST_NOISE + (self.mean_error * scale).powi(2) * self.horizon as f64;
        let rise = outcome - self.history[self.horizon];
        self.filter.learn(&forecast.predictors, rise, noise);
    }

    /// The predictors at a step with this demand. One that the history does not reach back to is zero.
    fn predictors(&self, demand: f64) -> Vector {
        let mut predictors = [0.0; PREDICTORS];
        let earlier_steps = self.history.iter().skip(1);
        for (predictor, earlier) in predictors[..RECENT_STEPS].iter_mut().zip(earlier_steps) {
            *predictor = earlier - demand;
        }
        predictors[SLOW_MEAN] = self.slow_mean - demand;
        predictors[RISE_YESTERDAY] = self.rise_days_ago(1).unwrap_or(0.0);
        predictors[RISE_A_WEEK_AGO] = self.rise_days_ago(DAYS_IN_A_WEEK).unwrap_or(0.0);
        predictors[TYPICAL_RISE] = self.typical_rise().unwrap_or(0.0);
        predictors
    }

    /// How much the demand rose within the horizon, from this time of day some days ago.
    fn rise_days_ago(&self, days: usize) -> Option<f64> {
        let steps_ago = days * self.steps_per_day;
        let before = self.history.get(steps_ago)?;
        let after = self.history.get(steps_ago.checked_sub(self.horizon)?)?;
        Some(after - before)
    }

    /// The median of the rises from this time on each day of the last week.
    fn typical_rise(&self) -> Option<f64> {
        let mut rises: Vec<f64> = (1..=DAYS_IN_A_WEEK).filter_map(|days| self.rise_days_ago(days)).collect();
        rises.sort_by(f64::total_cmp);
        rises.get(rises.len() / 2).copied()
    }
}

/// With requests that arrive at random, a forecast's error grows with the square root of the demand.
fn error_scale(demand: f64) -> f64 {
    demand.max(1.0).sqrt()
}

/// Estimates how much each predictor says about the coming rise in demand.
struct KalmanFilter {
    weights: Vector,
    /// How uncertain the weights are, each by itself and in pairs. It shrinks with every outcome.
    covariance: [Vector; PREDICTORS],
}

impl KalmanFilter {
    fn new() -> KalmanFilter {
        let mut covariance = [[0.0; PREDICTORS]; PREDICTORS];
        for (index, row) in covariance.iter_mut().enumerate() {
            row[index] = initial_variance(index);
        }
        KalmanFilter { weights: [0.0; PREDICTORS], covariance }
    }

    fn predicted_rise(&self, predictors: &Vector) -> f64 {
        dot(&self.weights, predictors)
    }

    /// Moves the weights towards those that would have predicted `rise`, which has the variance `noise`.
    fn learn(&mut self, predictors: &Vector, rise: f64, noise: f64) {
        // This is the covariance of each weight with the predicted rise.
        let cross: Vector = self.covariance.map(|row| dot(&row, predictors));
        let miss = rise - self.predicted_rise(predictors);

        // A surprise counts as noise, or one jump would be taken for a pattern and echo in later forecasts.
        let variance = noise + miss.powi(2) + dot(&cross, predictors);

        for (index, row) in self.covariance.iter_mut().enumerate() {
            self.weights[index] += cross[index] * miss / variance;
            for (entry, cross_of_column) in row.iter_mut().zip(cross) {
                *entry -= cross[index] * cross_of_column / variance;
            }
            if row[index] < initial_variance(index) {
                row[index] += VARIANCE_DRIFT;
            }
        }
    }
}

fn initial_variance(predictor: usize) -> f64 {
    match predictor {
        RISE_YESTERDAY | RISE_A_WEEK_AGO | TYPICAL_RISE => DAILY_VARIANCE,
        _ => RECENT_VARIANCE,
    }
}

fn dot(one: &Vector, other: &Vector) -> f64 {
    one.iter().zip(other).map(|(one, other)| one * other).sum()
}
