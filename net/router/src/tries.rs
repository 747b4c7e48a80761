//! Counts and spaces the tries of one call.

use std::time::Duration;

use ebb_common::{ClusterMap, NodeId, Partition};
use ebb_objects::Error;
use tokio::time::{Instant, sleep};

use crate::session::NoAnswer;

const MAX_PAUSE: Duration = Duration::from_millis(50);
/// No try begins with less time left than this. A node holds a request for a while before it refuses it, and a last
/// try that is cut short in that time would turn a sure failure into an unknown outcome.
const LAST_TRY: Duration = Duration::from_millis(400);

/// Why a try has failed in a way that leaves it safe to try again.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Setback {
    /// The node turned the request away, and gave this reason.
    #[error("{0}")]
    Refused(String),
    #[error("the value from {node} fails its CRC")]
    Damaged { node: String },
    #[error("cannot reach {node}: {cause}")]
    Unreachable { node: String, cause: NoAnswer },
    #[error("the map has no node for a partition")]
    NoNode,
}

/// The tries of one call.
pub(crate) struct Tries {
    /// How many have failed so far.
    pub failed: u32,
    /// When the call must end.
    pub deadline: Instant,
}

impl Tries {
    pub fn new(timeout: Duration) -> Tries {
        Tries { failed: 0, deadline: Instant::now() + timeout }
    }

    /// When a try that begins at `began` is given up. Each try waits `patience` longer than the one before it.
    pub fn deadline_of_try(&self, began: Instant, patience: Duration) -> Instant {
        self.deadline.min(began + patience * (self.failed + 1))
    }

    /// Pauses before the next try. If there is no time for one, it fails with the reason that the last one failed for.
    pub async fn pause(&mut self, setback: Setback) -> Result<(), Error> {
        let doubling = Duration::from_millis(1 << self.failed.min(8));
        let pause = doubling.min(MAX_PAUSE);
        if Instant::now() + pause + LAST_TRY >= self.deadline {
            return Err(Error::Unavailable(format!("unavailable: {setback}")));
        }
        self.failed += 1;
        sleep(pause).await;
        Ok(())
    }
}

/// Takes a partition's powered readers in turn. If it has none, the leader may have just become one.
pub(crate) fn reader_in_turn(map: &ClusterMap, partition: &Partition, turn: u32) -> NodeId {
    let readers: Vec<NodeId> = partition.read.iter().copied().filter(|&id| map.is_on(id)).collect();
    if readers.is_empty() {
        return partition.leader;
    }
    readers[turn as usize % readers.len()]
}
