//! Counts and spaces the tries of one call.

use std::time::Duration;

use ebb_common::{Backoff, ClusterMap, NodeId, Partition};
use ebb_objects::Error;
use ebb_objects::cluster::Call;
use ebb_proto::v1::Refused;
use tokio::time::{Instant, sleep};

use crate::session::NoAnswer;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
/// The pauses grow to a twentieth of the time that the call has taken, within these bounds. So a client notices the
/// end of a failover soon, and asks seldom during a long wait.
const LONGEST_PAUSE: [Duration; 2] = [Duration::from_millis(40), Duration::from_millis(500)];
const PAUSES_IN_TIME_TAKEN: u32 = 20;
/// No try begins with less time left than this. A node holds a request for a while before it refuses it, and a last
/// try that is cut short in that time would turn a sure failure into an unknown outcome.
const LAST_TRY: Duration = Duration::from_millis(400);

/// Why a try has failed in a way that leaves it safe to try again.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Setback {
    /// The node turned the request away, and gave this reason.
    #[error("{0}")]
    Refused(String),
    /// The node is alive, and it or a peer waits for its disk.
    #[error("{0}")]
    SlowDisk(String),
    #[error("the value from {node} fails its CRC")]
    Damaged { node: String },
    #[error("cannot reach {node}: {cause}")]
    Unreachable { node: String, cause: NoAnswer },
    #[error("the map has no node for a partition")]
    NoNode,
}

impl From<Refused> for Setback {
    fn from(refused: Refused) -> Setback {
        if refused.slow_disk { Setback::SlowDisk(refused.reason) } else { Setback::Refused(refused.reason) }
    }
}

impl Setback {
    /// The error of a call whose last try has failed in this way.
    pub fn into_error(self) -> Error {
        Error::Unavailable(format!("unavailable: {self}"))
    }
}

/// When the wait for an answer ends.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    /// It ends at this time, unless the node is known to be alive.
    pub usual: Instant,
    /// It ends at this time in any case.
    pub latest: Instant,
}

impl Deadline {
    pub fn at(time: Instant) -> Deadline {
        Deadline { usual: time, latest: time }
    }
}

/// The tries of one call.
#[derive(Clone, Copy)]
pub(crate) struct Tries {
    /// How many have failed so far.
    pub failed: u32,
    /// When the call must end. Its usual time starts over whenever a try has met a slow disk.
    pub deadline: Deadline,
    pub began: Instant,
    timeout: Duration,
}

impl Tries {
    pub fn new(call: Call, map: &ClusterMap) -> Tries {
        let began = Instant::now();
        let usual = began + call.timeout;
        let latest = if call.waits_for_disks { usual + map.settings.disk_timeout() } else { usual };
        Tries { failed: 0, deadline: Deadline { usual, latest }, began, timeout: call.timeout }
    }

    /// When a try that begins at `began` is given up. Each try waits `patience` longer than the one before it.
    pub fn deadline_of_try(&self, began: Instant, patience: Duration) -> Instant {
        self.deadline.usual.min(began + patience * (self.failed + 1))
    }

    /// Counts a failed try. Returns the pause before the next, or `None` if there is no time for one.
    pub fn note_failure(&mut self, setback: &Setback, now: Instant) -> Option<Duration> {
        if matches!(setback, Setback::SlowDisk(_)) {
            self.deadline.usual = self.deadline.latest.min(now + self.timeout);
        }

        let [least, most] = LONGEST_PAUSE;
        let longest = ((now - self.began) / PAUSES_IN_TIME_TAKEN).clamp(least, most);
        let pause = Backoff { first: FIRST_PAUSE, longest }.pause(self.failed, rand::random());
        self.failed += 1;
        (now + pause + LAST_TRY < self.deadline.usual).then_some(pause)
    }

    /// Pauses before the next try. If there is no time for one, it fails with the reason that the last one failed for.
    pub async fn pause(&mut self, setback: Setback) -> Result<(), Error> {
        let Some(pause) = self.note_failure(&setback, Instant::now()) else { return Err(setback.into_error()) };
        sleep(pause).await;
        Ok(())
    }
}

/// A partition's powered readers, with the leader first since it waits for no other node's disk. If there are none, the
/// leader may have just become one.
pub(crate) fn readers_in_order(map: &ClusterMap, partition: &Partition) -> Vec<NodeId> {
    let mut readers: Vec<NodeId> = partition.read.iter().copied().filter(|&id| map.is_on(id)).collect();
    if readers.is_empty() {
        return vec![partition.leader];
    }
    readers.sort_by_key(|&id| id != partition.leader);
    readers
}

/// Takes a partition's readers in turn.
pub(crate) fn reader_in_turn(map: &ClusterMap, partition: &Partition, turn: u32) -> NodeId {
    let readers = readers_in_order(map, partition);
    readers[turn as usize % readers.len()]
}

#[cfg(test)]
mod tests {
    use ebb_common::RequestId;

    use super::*;

    /// Fails every try at once. Returns how many there were, and for how many whole seconds they went on.
    fn fail_until_the_end(waits_for_disks: bool, setback: &Setback) -> (u32, u64) {
        let timeout = Duration::from_secs(10);
        let call = Call { request: RequestId(1), timeout, waits_for_disks, has_policy: false, reads_nearby: false };
        let mut tries = Tries::new(call, &ClusterMap::default());
        let mut now = tries.began;
        while let Some(pause) = tries.note_failure(setback, now) {
            now += pause;
        }
        (tries.failed, (now - tries.began).as_secs())
    }

    #[test]
    fn only_a_slow_disk_draws_a_call_out_and_the_tries_grow_rare() {
        let slow = Setback::SlowDisk(String::new());
        let (count, seconds) = fail_until_the_end(true, &slow);
        assert!(count < 200 && (68..70).contains(&seconds), "{count} tries in {seconds} s");

        for (waits_for_disks, setback) in [(false, slow), (true, Setback::Refused(String::new()))] {
            let (count, seconds) = fail_until_the_end(waits_for_disks, &setback);
            assert!(count < 80 && (8..10).contains(&seconds), "{count} tries in {seconds} s");
        }
    }
}
