//! Records how many nodes were on, and how high the load was, over time.
//!
//! A sample is taken every few seconds and kept in the leader's memory. Once a minute their mean is saved
//! in the replicated state. "The dashboard" in `docs/monitoring.md` shows both.

use std::collections::VecDeque;
use std::time::Duration;

use ebb_common::{ClusterMap, NodeState, Sample, Time, Timeline};

use crate::state::extend_timeline;

/// How often a sample is taken.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
/// How many of those samples the leader keeps, which is ten minutes' worth.
const RECENT_SAMPLES: usize = 300;
/// How much time a saved sample covers at least.
const SAVED_SECONDS: f32 = 60.0;
/// How many saved samples are shown, which is a day's worth.
const SHOWN_SAVED_SAMPLES: usize = 24 * 60;

/// The leader's recent samples of power and load, which are finer and newer than the saved [`Timeline`].
pub struct RecentSamples {
    /// When the last sample ended, and so when the next one began.
    last_sampled: Time,
    /// The latest samples, oldest first.
    recent: VecDeque<Sample>,
    /// The mean of all the samples since the last one that was handed out for saving.
    unsaved: Sample,
}

impl RecentSamples {
    pub(crate) fn new(now: Time) -> RecentSamples {
        RecentSamples { last_sampled: now, recent: VecDeque::new(), unsaved: Sample::default() }
    }

    /// Takes a sample if one is due, and calls `requests_per_second` only then. About once a minute it
    /// returns a sample for the caller to save.
    pub(crate) fn sample(
        &mut self,
        map: &ClusterMap,
        requests_per_second: impl FnOnce() -> f32,
        now: Time,
        unix_seconds: i64,
    ) -> Option<Sample> {
        if now < self.last_sampled + SAMPLE_INTERVAL {
            return None;
        }
        let seconds = now.since(self.last_sampled).as_secs_f32();
        self.last_sampled = now;
        if !map.is_formed() {
            return None;
        }

        let nodes_in = |state| map.nodes.iter().filter(|node| node.state == state).count() as f32;
        let sample = Sample {
            unix_seconds,
            seconds,
            nodes_on: nodes_in(NodeState::On),
            nodes_off: nodes_in(NodeState::Off),
            requests_per_second: requests_per_second(),
        };
        if self.recent.len() == RECENT_SAMPLES {
            self.recent.pop_front();
        }
        self.recent.push_back(sample);

        self.unsaved = join(self.unsaved, sample);
        if self.unsaved.seconds >= SAVED_SECONDS { Some(std::mem::take(&mut self.unsaved)) } else { None }
    }

    /// The last day of `saved`, brought up to this moment.
    pub fn timeline(&self, saved: &Timeline) -> Timeline {
        // The totals take in the time that has not been saved yet.
        let mut timeline = Timeline { samples: Vec::new(), ..*saved };
        extend_timeline(&mut timeline, self.unsaved);

        // The recent samples take the place of the saved ones that cover the same time.
        let recent_from = self.recent.front().map_or(i64::MAX, |first| first.unix_seconds);
        let last_day = &saved.samples[saved.samples.len().saturating_sub(SHOWN_SAVED_SAMPLES)..];
        let before_recent = last_day.iter().filter(|sample| sample.unix_seconds < recent_from);
        timeline.samples = before_recent.chain(&self.recent).copied().collect();
        timeline
    }
}

/// One sample for the time of two that follow each other. Each counts by its length.
fn join(earlier: Sample, later: Sample) -> Sample {
    let seconds = earlier.seconds + later.seconds;
    let mean = |first: f32, second: f32| (first * earlier.seconds + second * later.seconds) / seconds;
    Sample {
        unix_seconds: later.unix_seconds,
        seconds,
        nodes_on: mean(earlier.nodes_on, later.nodes_on),
        nodes_off: mean(earlier.nodes_off, later.nodes_off),
        requests_per_second: mean(earlier.requests_per_second, later.requests_per_second),
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::{Epoch, Node};

    use super::*;

    #[test]
    fn saved_and_unsaved_time_add_up_to_what_the_nodes_slept() {
        let node = |state: NodeState| Node { state, ..Node::default() };
        let nodes = [NodeState::On, NodeState::Off, NodeState::Off, NodeState::Down].map(node).to_vec();
        let map = ClusterMap { epoch: Epoch(1), nodes, ..ClusterMap::default() };
        let mut recent_samples = RecentSamples::new(Time::default());
        let mut saved = Timeline::default();
        for second in 0..=150 {
            let now = Time::from_origin(Duration::from_secs(second));
            if let Some(sample) = recent_samples.sample(&map, || 7.0, now, second as i64) {
                extend_timeline(&mut saved, sample);
            }
        }

        assert_eq!(saved.samples.len(), 2);
        for sample in &saved.samples {
            assert_eq!(sample.seconds, 60.0);
            assert_eq!(sample.requests_per_second, 7.0);
        }
        let timeline = recent_samples.timeline(&saved);
        assert_eq!(timeline.node_seconds_on, 150.0);
        assert_eq!(timeline.node_seconds_off, 300.0);
        assert_eq!(timeline.samples.len(), 75);
    }
}
