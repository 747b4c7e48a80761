//! Prepares a new generation on the node that is to lead it. It implements the first two steps of "A new generation"
//! in `docs/protocol.md`.
//!
//! The candidate *fences* each earlier generation that may still be running, by getting a promise from one of its
//! holders. One is enough, because a write commits only on all of a generation's holders. Each promise carries its
//! sender's log, and the candidate picks from those the log that the new generation starts with.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::replication::Step;
use ebb_common::{Epoch, Fence, Generation, NodeId, Partition, Tail, Tails, Time, Token, TokenRange, Version};
use tracing::debug;

use super::{second_opinion, validate};
use crate::context::Context;
use crate::invariants::assert_invariant;

/// The wait before a holder is asked again grows by this much with each try, because every answer carries a whole
/// log and the link may just be slow.
const RETRY_STEP: Duration = Duration::from_millis(200);
/// The wait stops growing at this many steps.
const MAX_RETRY_STEPS: u32 = 16;
/// The least that the candidate waits for the previous leader's promise, if that node is on. Safety does not need that
/// promise, but without it the writes that only that leader has logged end as unknown.
const PREVIOUS_LEADER_GRACE: Duration = Duration::from_millis(200);

/// A node that the map names as leader, while it gathers promises.
pub(super) struct Candidate {
    /// The promises so far, by sender. The candidate's own is among them once it can give it.
    promises: BTreeMap<NodeId, Tails>,
    /// The holders that have been asked for a promise.
    asked: BTreeMap<NodeId, Retry>,
    /// The leader in this node's previous map. Its log has every write that a client still waits for.
    previous_leader: NodeId,
    /// When the candidate was first advanced.
    began: Option<Time>,
}

/// When a holder may be asked for its promise again.
#[derive(Default)]
struct Retry {
    /// The length of the present wait, in steps of [`RETRY_STEP`].
    steps: u32,
    not_before: Time,
}

/// How good a promised log is to start from. The greatest is picked, and the fields are compared in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Preference {
    /// The last generation that the log's sender took part in. Any log with the highest has every committed write,
    /// unless it is from a data directory that was put back.
    joined: Epoch,
    /// Where the log ends. The logs of one generation differ only in that, so one that was put back comes no further
    /// than one that was not.
    last: Version,
    /// The previous leader's log has all the writes that clients wait for.
    is_previous_leaders: bool,
    is_own: bool,
}

impl Candidate {
    pub fn new(previous_leader: NodeId) -> Candidate {
        Candidate { promises: BTreeMap::new(), asked: BTreeMap::new(), previous_leader, began: None }
    }

    pub fn on_promise(&mut self, from: NodeId, promise: Tails, partition: &Partition) {
        if let Err(fault) = validate::promise(&promise, partition) {
            debug!(partition = %partition.range.start, %from, ?fault, "promise ignored: it is malformed");
            return;
        }

        debug!(partition = %partition.range.start, generation = %partition.generation, %from, "promise received");
        self.promises.insert(from, promise);
    }

    /// Asks for the promises that are missing. Once none is, returns the log that the generation starts with.
    pub fn advance(&mut self, own_promise: Option<Tails>, partition: &Partition, cx: &mut Context) -> Option<Tails> {
        if let Some(promise) = own_promise {
            self.promises.insert(cx.me, promise);
        }
        let began = *self.began.get_or_insert(cx.now);

        let mut is_all_fenced = true;
        for earlier in generations_to_fence(partition) {
            if self.has_fenced(earlier) {
                for holder in second_opinion::still_needed(earlier, &self.promises, cx.now.since(began), partition, cx)
                {
                    is_all_fenced = false;
                    self.ask_for_promise(holder, partition, cx);
                }
                continue;
            }
            is_all_fenced = false;
            // If this node was one of the holders, its own promise will do, and nobody else need be asked.
            if !earlier.holders.contains(&cx.me) {
                for &holder in &earlier.holders {
                    self.ask_for_promise(holder, partition, cx);
                }
            }
        }

        if cx.now < began + self.grace(partition, cx) && self.expects_previous_leader(partition, cx) {
            self.ask_for_promise(self.previous_leader, partition, cx);
            return None;
        }

        if is_all_fenced { self.first_log(partition, cx.me) } else { None }
    }

    fn has_fenced(&self, earlier: &Generation) -> bool {
        earlier.holders.iter().any(|holder| self.promises.contains_key(holder))
    }

    /// How long the previous leader has for its promise. It can give none before its disk has synced the new map. If
    /// it is alive and still a holder, the generation has to wait for that disk anyway.
    fn grace(&self, partition: &Partition, cx: &Context) -> Duration {
        let id = self.previous_leader;
        if partition.write.contains(&id) && cx.leases.is_answering(id) {
            cx.map.settings.disk_timeout()
        } else {
            PREVIOUS_LEADER_GRACE
        }
    }

    /// Whether the previous leader is another node that has not promised yet and is likely to.
    fn expects_previous_leader(&self, partition: &Partition, cx: &Context) -> bool {
        let id = self.previous_leader;
        id != cx.me && cx.map.is_on(id) && partition.has_copy_on(id) && !self.promises.contains_key(&id)
    }

    fn ask_for_promise(&mut self, holder: NodeId, partition: &Partition, cx: &mut Context) {
        // A holder ignores a message about a generation that it has not heard of.
        if !cx.leases.knows_of(holder, partition.generation) {
            return;
        }

        let retry = self.asked.entry(holder).or_default();
        if cx.now < retry.not_before {
            return;
        }

        retry.steps = MAX_RETRY_STEPS.min(retry.steps + 1);
        retry.not_before = cx.now + RETRY_STEP * retry.steps;
        debug!(partition = %partition.range.start, generation = %partition.generation, %holder, "promise asked for");
        cx.out.send_step(holder, partition, Step::Fence(Fence {}));
    }

    /// Builds the generation's first log from the promises. Returns `None` if they do not have one.
    fn first_log(&self, partition: &Partition, me: NodeId) -> Option<Tails> {
        assert_invariant!(
            NoLateCommit,
            partition.history.iter().all(|earlier| self.has_fenced(earlier)),
            "generation {} starts while an earlier one is not fenced",
            partition.generation
        );

        let mut tails = Vec::new();
        for range in self.ranges_to_pick_for(partition.range) {
            let mut tail = self.pick_tail(range, me)?;
            if partition.recovering_from_loss && tail.writes.is_empty() {
                // A home catches up only if the stable version is above what it covers, and catching up is what makes
                // it delete any records that an abandoned copy has left. So the stable version is raised above every
                // write from before the loss. That is not possible if the log has writes, which must stay above it.
                tail.stable = tail.stable.max(Version { generation: partition.loss_epoch, sequence: 0 });
            }
            tails.push(tail);
        }
        if tails.is_empty() { None } else { Some(Tails { tails, doubt: None }) }
    }

    /// Cuts the partition wherever a promised tail begins. That leaves it whole, except after a merge, when each
    /// parent's range has a history of its own.
    fn ranges_to_pick_for(&self, whole: TokenRange) -> Vec<TokenRange> {
        let starts: BTreeSet<Token> = self.promised_tails().map(|(_, tail)| tail.range.start).collect();
        let mut ranges: Vec<TokenRange> = Vec::new();
        for start in starts {
            if !whole.contains(start) {
                continue;
            }
            if let Some(previous) = ranges.last_mut() {
                previous.end = Token(start.0 - 1);
            }
            ranges.push(TokenRange { start, end: whole.end });
        }
        ranges
    }

    /// Picks the best promised tail for a range, and returns the part of it that lies in the range.
    fn pick_tail(&self, range: TokenRange, me: NodeId) -> Option<Tail> {
        let offers = || self.promised_tails().filter(|(_, tail)| tail.range.contains(range.start));
        let (sender, best) = offers().max_by_key(|&(sender, tail)| Preference {
            joined: tail.joined,
            last: last_version_in(tail, range),
            is_previous_leaders: sender == self.previous_leader,
            is_own: sender == me,
        })?;
        assert_invariant!(
            CommitsSurvive,
            offers().all(|(_, tail)| tail.joined <= best.joined),
            "a log of generation {} is picked over one of a later generation",
            best.joined
        );
        debug!(range = %range.start, from = %sender, joined = %best.joined, stable = %best.stable, "first log picked");

        let writes = best.writes.iter().filter(|write| range.contains(write.key.token())).cloned().collect();
        Some(Tail { range, joined: best.joined, stable: best.stable, writes })
    }

    /// Every tail of every promise, with its sender.
    fn promised_tails(&self) -> impl Iterator<Item = (NodeId, &Tail)> {
        self.promises.iter().flat_map(|(&sender, promise)| promise.tails.iter().map(move |tail| (sender, tail)))
    }
}

/// The version at which the part of a tail that lies in `range` ends.
fn last_version_in(tail: &Tail, range: TokenRange) -> Version {
    let writes = tail.writes.iter().filter(|write| range.contains(write.key.token()));
    writes.map(|write| write.version).fold(tail.stable, Version::max)
}

/// The earlier generations that may still be running.
fn generations_to_fence(partition: &Partition) -> &[Generation] {
    if Bug::SkipFence.is_planted() && partition.history.len() > 1 {
        return &partition.history[1..];
    }
    &partition.history
}
