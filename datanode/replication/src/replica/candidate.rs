//! Starts a generation: fences every earlier one that may still run, and picks the log to go on from.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::replication::Step;
use ebb_common::{Fence, Generation, NodeId, Partition, Tail, Tails, Time, Token, TokenRange, Version};

use crate::Context;

/// It grows with each try, since every answer carries a whole log and the link may just be slow.
const ASK_AGAIN: Duration = Duration::from_millis(200);
const MOST_GROWTH: u32 = 16;
/// How long a predecessor that is on has to hand over its log. Safety does not need it.
const HAND_OVER: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Candidate {
    promises: BTreeMap<NodeId, Tails>,
    /// How often each holder has been asked, and when it may be again.
    asked: BTreeMap<NodeId, (u32, Time)>,
    /// The leader before this one. Its log has every write that a client still waits for.
    predecessor: NodeId,
    began: Option<Time>,
}

impl Candidate {
    pub fn after(predecessor: NodeId) -> Candidate {
        Candidate { predecessor, ..Candidate::default() }
    }

    pub fn on_promise(&mut self, from: NodeId, promise: Tails) {
        self.promises.insert(from, promise);
    }

    /// Returns the log that the generation starts from, once every earlier generation is fenced.
    pub fn advance(&mut self, own: Option<Tails>, partition: &Partition, cx: &mut Context) -> Option<Tails> {
        self.promises.extend(own.map(|own| (cx.me, own)));
        // A write commits only on all of a generation's holders, so one of them is enough to stop it.
        let unfenced = |earlier: &&Generation| !earlier.holders.iter().any(|id| self.promises.contains_key(id));
        let skipped = usize::from(Bug::SkipFence.is_planted() && partition.history.len() > 1);
        let mut open = partition.history.iter().skip(skipped).filter(unfenced).peekable();
        let is_early = cx.now < *self.began.get_or_insert(cx.now) + HAND_OVER;
        let awaited = Some(self.predecessor).filter(|&id| {
            is_early && id != cx.me && cx.map.is_on(id) && partition.has_copy_on(id) && !self.promises.contains_key(&id)
        });
        if open.peek().is_none() && awaited.is_none() {
            let mut start = self.best_tails(partition.range, cx.me)?;
            // Every home must then fetch, and first delete its leftovers, even if no write survives.
            for tail in start.tails.iter_mut().filter(|tail| partition.recovering_from_loss && tail.writes.is_empty()) {
                tail.stable = tail.stable.max(Version { generation: partition.loss_epoch, sequence: 0 });
            }
            return Some(start);
        }

        let others = open.filter(|earlier| !earlier.holders.contains(&cx.me)).flat_map(|earlier| &earlier.holders);
        for &id in others.chain(&awaited).filter(|&&id| cx.leases.knows_of(id, partition.generation)) {
            let (tries, next) = self.asked.entry(id).or_default();
            if cx.now >= *next {
                *tries = MOST_GROWTH.min(*tries + 1);
                *next = cx.now + ASK_AGAIN * *tries;
                cx.out.send_step(id, partition, Step::Fence(Fence {}));
            }
        }
        None
    }

    /// For each token, any log of the last generation joined has all that was committed. The
    /// last leader's is best, since the writes that clients wait for are in it.
    fn best_tails(&self, range: TokenRange, me: NodeId) -> Option<Tails> {
        let offered =
            || self.promises.iter().flat_map(|(&id, promise)| promise.tails.iter().map(move |tail| (id, tail)));
        let starts: BTreeSet<Token> =
            offered().map(|(_, tail)| tail.range.start).filter(|&at| range.contains(at)).collect();
        let ends = starts.iter().skip(1).map(|next| Token(next.0 - 1)).chain([range.end]);
        let best = |(&start, end)| {
            let range = TokenRange { start, end };
            let covering = offered().filter(|(_, tail)| tail.range.contains(start));
            let (_, best) = covering.max_by_key(|&(id, tail)| (tail.joined, id == self.predecessor, id == me))?;
            let writes = best.writes.iter().filter(|write| range.contains(write.key.token())).cloned().collect();
            Some(Tail { range, writes, ..*best })
        };
        let tails: Vec<Tail> = starts.iter().zip(ends).map(best).collect::<Option<_>>()?;
        (!tails.is_empty()).then_some(Tails { tails })
    }
}
