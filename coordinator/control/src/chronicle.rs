//! Power and load over time: every few seconds in the leader's memory, and by the minute for the log.

use std::collections::VecDeque;
use std::time::Duration;

use ebb_common::{ClusterMap, NodeState, Sample, Time, Timeline};

use crate::state::extend_timeline;

const FINE: Duration = Duration::from_secs(2);
const FINE_SAMPLES: usize = 300;
const SAVED_SECONDS: f32 = 60.0;
const SHOWN_SAMPLES: usize = 24 * 60;

pub struct Chronicle {
    last: Time,
    fine: VecDeque<Sample>,
    /// All since the last one that was handed out for saving.
    unsaved: Sample,
}

fn joined(earlier: Sample, later: Sample) -> Sample {
    let seconds = earlier.seconds + later.seconds;
    let mean = |of: fn(Sample) -> f32| (of(earlier) * earlier.seconds + of(later) * later.seconds) / seconds;
    Sample {
        unix_seconds: later.unix_seconds,
        seconds,
        nodes_on: mean(|it| it.nodes_on),
        nodes_off: mean(|it| it.nodes_off),
        requests_per_second: mean(|it| it.requests_per_second),
    }
}

impl Chronicle {
    pub(crate) fn new(now: Time) -> Chronicle {
        Chronicle { last: now, fine: VecDeque::new(), unsaved: Sample::default() }
    }

    pub(crate) fn note(
        &mut self,
        map: &ClusterMap,
        load: impl FnOnce() -> f32,
        now: Time,
        unix_seconds: i64,
    ) -> Option<Sample> {
        if now < self.last + FINE {
            return None;
        }
        let seconds = now.since(std::mem::replace(&mut self.last, now)).as_secs_f32();
        if !map.is_formed() {
            return None;
        }
        let count = |state| map.nodes.iter().filter(|node| node.state == state).count() as f32;
        let (nodes_on, nodes_off) = (count(NodeState::On), count(NodeState::Off));
        let sample = Sample { unix_seconds, seconds, nodes_on, nodes_off, requests_per_second: load() };
        self.fine.drain(..self.fine.len().saturating_sub(FINE_SAMPLES - 1));
        self.fine.push_back(sample);
        self.unsaved = joined(self.unsaved, sample);
        (self.unsaved.seconds >= SAVED_SECONDS).then(|| std::mem::take(&mut self.unsaved))
    }

    /// The last day of `saved`, brought up to this moment.
    pub fn timeline(&self, saved: &Timeline) -> Timeline {
        let mut timeline = Timeline { samples: Vec::new(), ..*saved };
        extend_timeline(&mut timeline, self.unsaved);
        let fine_from = self.fine.front().map_or(i64::MAX, |first| first.unix_seconds);
        let day = &saved.samples[saved.samples.len().saturating_sub(SHOWN_SAMPLES)..];
        timeline.samples = day.iter().filter(|it| it.unix_seconds < fine_from).chain(&self.fine).copied().collect();
        timeline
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
        let (mut chronicle, mut saved) = (Chronicle::new(Time::default()), Timeline::default());
        for second in 0..=150 {
            let now = Time::from_origin(Duration::from_secs(second));
            chronicle.note(&map, || 7.0, now, second as i64).into_iter().for_each(|it| extend_timeline(&mut saved, it));
        }
        assert_eq!(
            saved.samples.iter().map(|it| (it.seconds, it.requests_per_second)).collect::<Vec<_>>(),
            [(60.0, 7.0); 2]
        );
        let timeline = chronicle.timeline(&saved);
        assert_eq!((timeline.node_seconds_on, timeline.node_seconds_off, timeline.samples.len()), (150.0, 300.0, 75));
    }
}
