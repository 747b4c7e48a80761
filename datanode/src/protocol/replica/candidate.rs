//! Starts a generation: fences every earlier one that may still run, and picks the log to go on from.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::replication::Step;
use ebb_common::{Fence, Generation, NodeId, Partition, Promise, Tail, Time};

use crate::protocol::Context;

/// It grows with each try, since every answer carries a whole log and the link may just be slow.
const ASK_AGAIN: Duration = Duration::from_millis(200);
const MOST_GROWTH: u32 = 16;

#[derive(Default)]
pub(super) struct Candidate {
    promises: BTreeMap<NodeId, Promise>,
    /// How often each holder has been asked, and when it may be again.
    asked: BTreeMap<NodeId, (u32, Time)>,
}

impl Candidate {
    pub fn on_promise(&mut self, from: NodeId, promise: Promise) {
        self.promises.insert(from, promise);
    }

    /// Returns the log that the generation starts from, once every earlier generation is fenced.
    pub fn advance(&mut self, own: Option<Promise>, partition: &Partition, cx: &mut Context) -> Option<Tail> {
        self.promises.extend(own.map(|own| (cx.me, own)));
        // A write commits only on all of a generation's holders, so one of them is enough to stop it.
        let unfenced = |earlier: &&Generation| !earlier.holders.iter().any(|id| self.promises.contains_key(id));
        let skipped = usize::from(Bug::SkipFence.is_planted() && partition.history.len() > 1);
        let mut open = partition.history.iter().skip(skipped).filter(unfenced).peekable();
        if open.peek().is_none() {
            // Any log of the last generation joined has all that was committed. This node's own is
            // best, since the writes that clients wait for are in it.
            let promises = std::mem::take(&mut self.promises).into_iter();
            let best = promises.max_by_key(|(id, promise)| (promise.joined, *id == cx.me));
            return best.map(|(_, promise)| promise.tail);
        }

        let others = open.filter(|earlier| !earlier.holders.contains(&cx.me)).flat_map(|earlier| &earlier.holders);
        for &id in others.filter(|&&id| cx.leases.knows_of(id, partition.generation)) {
            let (tries, next) = self.asked.entry(id).or_default();
            if cx.now >= *next {
                *tries = MOST_GROWTH.min(*tries + 1);
                *next = cx.now + ASK_AGAIN * *tries;
                cx.out.send_step(id, partition, Step::Fence(Fence {}));
            }
        }
        None
    }
}
