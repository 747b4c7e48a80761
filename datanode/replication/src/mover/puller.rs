//! Runs the pulls of all of a node's partitions: a few at a time, oldest gap first, and under the copy rate.
//! See "Catch-up" in `docs/protocol.md`. What one pull does is in `pull.rs`.

use std::collections::BTreeMap;

use ebb_common::fetch_reply::Outcome;
use ebb_common::{DirtyAnswer, Epoch, FetchReply, NodeId, Partition, Time, Token, TokenRange, Write};
use tracing::debug;

use super::budget::Budget;
use super::pull::{Pull, PullStatus};
use crate::agenda::Agenda;
use crate::context::Context;
use crate::replica::{Pieces, Replicas, replica_at_or_before};

/// The most requests that a node has out at once, over all its partitions.
const MAX_IN_FLIGHT: usize = 4;

/// The side of catch-up that fetches.
#[derive(Default)]
pub(crate) struct Puller {
    /// The partitions that have a gap, by their first token. Each has one pull at a time, and `None` between two.
    pulls: BTreeMap<Token, Option<Pull>>,
    budget: Budget,
}

/// A partition whose pull could send its next request.
struct Ready<'a> {
    partition: &'a Partition,
    /// The generation in which the gap starts. The oldest goes first.
    gap_generation: Epoch,
}

impl Puller {
    pub fn is_busy(&self) -> bool {
        !self.pulls.is_empty()
    }

    /// Has the gaps of the replica that starts at this token filled.
    pub fn want(&mut self, start: Token) {
        self.pulls.entry(start).or_default();
    }

    /// After an accepted loss that has left no other copy, there is nobody to fetch from. Such a gap is marked as
    /// covered, so that the partition goes on with what this node has.
    pub fn close_gaps_without_a_source(&mut self, replicas: &mut Replicas, agenda: &mut Agenda) {
        for (&start, slot) in &mut self.pulls {
            if let Some(pull) = slot
                && pull.has_no_source_left()
                && let Some(replica) = replicas.get_mut(&start)
                && replica.partition.recovering_from_loss
            {
                pull.give_up_gap(&mut replica.ledger.pieces);
                *slot = None;
                agenda.touch(start);
            }
        }
    }

    /// Sends as many requests as the limits allow.
    pub fn advance(&mut self, replicas: &Replicas, cx: &mut Context) {
        let mut ready = self.refresh_pulls(replicas, cx);
        ready.sort_by_key(|ready| ready.gap_generation);

        let mut in_flight = self.pulls.values().flatten().filter(|pull| pull.is_in_flight()).count();
        for Ready { partition, .. } in ready {
            if in_flight >= MAX_IN_FLIGHT || !self.budget.allows_a_page(cx.map.settings.copy_rate, cx.now) {
                break;
            }
            let Some(Some(pull)) = self.pulls.get_mut(&partition.range.start) else { continue };
            pull.send_request(partition, cx);
            if pull.is_in_flight() {
                in_flight += 1;
            }
        }
    }

    /// Forgets the partitions that need no more catch-up, and gives each of the others a pull that fits its first gap.
    /// Returns those whose pull is ready for its next request.
    fn refresh_pulls<'a>(&mut self, replicas: &'a Replicas, cx: &Context) -> Vec<Ready<'a>> {
        let mut ready = Vec::new();
        self.pulls.retain(|start, slot| {
            let Some(replica) = replicas.get(start) else { return false };
            let partition = &replica.partition;

            // A change of generation alone does not end a pull, since what was missed stays missed.
            if !partition.is_kept_current_on(cx.me) {
                return false;
            }

            let Some(gap) = replica.ledger.first_gap() else {
                debug!(partition = %start, "caught up");
                return false;
            };

            if slot.as_ref().is_some_and(|pull| !pull.still_fits(gap.piece, partition, cx.me)) {
                *slot = None;
            }
            let pull = slot.get_or_insert_with(|| Pull::new(gap.piece, gap.span, partition, cx));
            pull.check_timeout(cx);

            // A node that is short of disk space takes on no new partition. It does catch up on its own, because what
            // it has missed may be the deletes that free its disk.
            let waits_for_room = cx.leases.is_full() && !partition.established_homes().any(|id| id == cx.me);
            if pull.is_ready(gap.piece, cx.now) && !waits_for_room {
                ready.push(Ready { partition, gap_generation: gap.span.after.generation });
            }
            true
        });
        ready
    }

    /// Takes in an answer of the dirty table. Returns the first token of the replica that it may have changed.
    pub fn on_dirty_answer(
        &mut self,
        answer: DirtyAnswer,
        replicas: &mut Replicas,
        me: NodeId,
        now: Time,
    ) -> Option<Token> {
        self.deliver(answer.query.range, answer.query.id, me, replicas, |pull, pieces| {
            pull.on_dirty_answer(answer, pieces, now)
        })
    }

    /// Takes in an answer to a fetch. Returns the first token of the replica that it may have changed.
    pub fn on_reply(
        &mut self,
        from: NodeId,
        reply: FetchReply,
        replicas: &mut Replicas,
        cx: &mut Context,
    ) -> Option<Token> {
        // A page has used the network even if it is of no use any more.
        if let Some(Outcome::Page(page)) = &reply.outcome {
            self.budget.spend(page.writes.iter().map(Write::size).sum());
        }
        self.deliver(reply.range, reply.id, cx.me, replicas, |pull, pieces| {
            pull.on_reply(from, reply.outcome, pieces, cx)
        })
    }

    /// Finds the pull that awaits the answer with this range and id, and calls `take_answer` with it and the pieces of
    /// its replica. Returns the first token of that replica, or `None` if no pull has a use for the answer.
    fn deliver(
        &mut self,
        range: TokenRange,
        id: u64,
        me: NodeId,
        replicas: &mut Replicas,
        take_answer: impl FnOnce(&mut Pull, &mut Pieces) -> PullStatus,
    ) -> Option<Token> {
        let Some((start, replica)) = replica_at_or_before(replicas, range.start) else {
            debug!(range = %range.start, "catch-up answer ignored: this node has no such partition");
            return None;
        };

        let Some(Some(pull)) = self.pulls.get_mut(&start) else {
            debug!(range = %range.start, "catch-up answer ignored: no pull is under way");
            return None;
        };

        if !pull.awaits(id) {
            debug!(range = %range.start, "catch-up answer ignored: it is for an earlier request");
            return None;
        }

        let gap = replica.ledger.first_gap();
        if !gap.is_some_and(|gap| pull.still_fits(gap.piece, &replica.partition, me)) {
            debug!(range = %range.start, "catch-up answer ignored: the gap has changed");
            return None;
        }

        if take_answer(pull, &mut replica.ledger.pieces) == PullStatus::Ended {
            self.pulls.insert(start, None);
        }
        Some(start)
    }
}
