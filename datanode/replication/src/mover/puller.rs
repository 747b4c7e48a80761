//! Keeps a few pulls going at a time, oldest gap first, under the copy rate.

use std::collections::{BTreeMap, BTreeSet};

use ebb_common::fetch_reply::Outcome;
use ebb_common::{DirtyAnswer, FetchReply, NodeId, Token, TokenRange, Write};

use super::budget::Budget;
use super::pull::Pull;
use crate::Context;
use crate::replica::{Replica, Replicas};

const MAX_IN_FLIGHT: usize = 4;

#[derive(Default)]
pub(crate) struct Puller {
    /// By partition. `None` until the pull for the next gap is made.
    pulls: BTreeMap<Token, Option<Pull>>,
    budget: Budget,
}

impl Puller {
    pub fn is_busy(&self) -> bool {
        !self.pulls.is_empty()
    }

    pub fn want(&mut self, start: Token) {
        self.pulls.entry(start).or_default();
    }

    /// Closes the gaps that no copy is left to fill, and names their replicas.
    pub fn close_forlorn_gaps(&mut self, replicas: &mut Replicas, touched: &mut BTreeSet<Token>) {
        for (start, slot) in &mut self.pulls {
            if let Some((range, span)) = slot.as_ref().and_then(Pull::forlorn)
                && let Some(replica) = replicas.get_mut(start).filter(|replica| replica.partition.recovering_from_loss)
            {
                *slot = None;
                replica.ledger.pieces.within(range).for_each(|piece| piece.coverage.add(span));
                touched.insert(*start);
            }
        }
    }

    pub fn advance(&mut self, replicas: &Replicas, cx: &mut Context) {
        let (mut in_flight, mut ready) = (0, Vec::new());
        self.pulls.retain(|start, slot| {
            // A pull outlasts a change of generation, since what was missed stays missed.
            let Some(replica) = replicas.get(start).filter(|it| it.partition.is_kept_current_on(cx.me)) else {
                return false;
            };
            let Some((piece, gap)) = replica.ledger.gap() else { return false };
            slot.take_if(|pull| !pull.fits(piece, &replica.partition, cx.me));
            let pull = slot.get_or_insert_with(|| Pull::new(piece, gap, &replica.partition, cx));
            pull.give_up_if_late(cx);
            in_flight += usize::from(pull.is_in_flight());
            // A full node takes no new partition, but what it missed of its own may be the deletes that free it.
            let must_wait = cx.leases.is_full && !replica.partition.established_homes().any(|id| id == cx.me);
            ready.extend(
                (pull.is_ready(piece, cx.now) && !must_wait).then_some((gap.after.generation, &replica.partition)),
            );
            true
        });
        ready.sort_by_key(|&(generation, _)| generation);
        for (_, partition) in ready {
            if in_flight >= MAX_IN_FLIGHT || !self.budget.is_open(cx.map.settings.copy_rate, cx.now) {
                break;
            }
            if let Some(Some(pull)) = self.pulls.get_mut(&partition.range.start) {
                pull.request(partition, cx);
                in_flight += usize::from(pull.is_in_flight());
            }
        }
    }

    /// Returns the replica that may have changed.
    pub fn on_dirty_answer(&mut self, answer: DirtyAnswer, replicas: &mut Replicas, cx: &mut Context) -> Option<Token> {
        self.step(answer.query.range, answer.query.id, cx.me, replicas, |pull, replica| {
            pull.on_dirty_answer(answer, replica, cx)
        })
    }

    /// Returns the replica that may have changed.
    pub fn on_reply(
        &mut self,
        from: NodeId,
        reply: FetchReply,
        replicas: &mut Replicas,
        cx: &mut Context,
    ) -> Option<Token> {
        if let Some(Outcome::Page(page)) = &reply.outcome {
            self.budget.spend(page.writes.iter().map(Write::size).sum());
        }
        self.step(reply.range, reply.id, cx.me, replicas, |pull, replica| {
            pull.on_reply(from, reply.outcome, replica, cx)
        })
    }

    /// Gives an answer to the pull that asked, if its piece is still as it was. `apply` says whether the pull is over.
    fn step(
        &mut self,
        range: TokenRange,
        id: u64,
        me: NodeId,
        replicas: &mut Replicas,
        apply: impl FnOnce(&mut Pull, &mut Replica) -> bool,
    ) -> Option<Token> {
        let (&start, replica) = replicas.range_mut(..=range.start).next_back()?;
        let (slot, (piece, _)) = (self.pulls.get_mut(&start)?, replica.ledger.gap()?);
        let pull = slot.as_mut().filter(|pull| pull.has_asked(id) && pull.fits(piece, &replica.partition, me))?;
        if apply(pull, replica) {
            *slot = None;
        }
        Some(start)
    }
}
