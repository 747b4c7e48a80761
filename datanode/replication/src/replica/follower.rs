//! Follows a generation's leader: joins with the leader's log, logs its writes in order, and tells it what is synced.
//! It is the other side of `leader.rs`. See "A write" and "A new generation" in `docs/protocol.md`.

use ebb_common::replication::Step;
use ebb_common::{Ack, Append, Behind, Partition, RequestId, Tails, Version};
use tracing::debug;

use super::promotions::Promotions;
use super::{Ledger, validate};
use crate::context::{Context, Outputs};
use crate::invariants::assert_invariant;

/// A holder or an extra reader that does not lead, for the length of one generation.
#[derive(Default)]
pub(super) struct Follower {
    /// The last acknowledgement that was sent. It is cleared to have the same one sent again.
    last_ack: Option<Ack>,
    /// The keys that a fast node is fetching. They are dropped with the generation, because a promotion is safe only
    /// while this node sees every write.
    pub promotions: Promotions,
}

impl Follower {
    /// Joins the generation, by replacing this node's log with the leader's.
    pub fn on_join(leaders_log: Tails, partition: &Partition, ledger: &mut Ledger, cx: &mut Context) {
        // Joining twice could drop writes that this node has acknowledged since the first time.
        if ledger.joined() >= partition.generation {
            debug!(partition = %partition.range.start, "join ignored: this node has joined already");
            return;
        }

        if let Err(fault) = validate::join(&leaders_log, partition) {
            debug!(partition = %partition.range.start, ?fault, "join ignored: it is malformed");
            return;
        }

        // After an accepted loss, an extra reader may have writes that no copy has any more. Their versions can be
        // above the one that it would join at, where no catch-up would replace them, so it deletes all that it has
        // first. The leader keeps asking it to join.
        if partition.extra_readers.contains(&cx.me) {
            ledger.discard_if_joined_before(partition.loss_epoch);
            if ledger.has_leftovers_from_before(partition.loss_epoch) {
                debug!(partition = %partition.range.start, "join put off: records from before a loss must be deleted");
                return;
            }
        }

        ledger.join(partition, leaders_log, cx.me, cx.out);
    }

    /// Logs the leader's new writes, and follows it in settling and stabilizing older ones.
    pub fn on_append(&mut self, append: Append, partition: &Partition, ledger: &mut Ledger, cx: &mut Context) {
        if ledger.joined() != partition.generation {
            debug!(partition = %partition.range.start, "append refused: this node has not joined");
            ask_for_resend(None, partition, cx.out);
            return;
        }

        let last = ledger.last();
        if last < append.previous {
            debug!(partition = %partition.range.start, %last, "append refused: writes are missing before it");
            ask_for_resend(Some(last), partition, cx.out);
            return;
        }

        // A repeated or resent append starts with writes that this node has already.
        let known = append.writes.iter().take_while(|write| write.version <= last).count();
        if let Err(fault) = validate::new_writes(&append.writes[known..], last, partition) {
            debug!(partition = %partition.range.start, ?fault, "append ignored: it is malformed");
            return;
        }

        for (index, write) in append.writes.into_iter().enumerate().skip(known) {
            self.promotions.cancel(&write.key);
            let request = append.request_ids.get(index).copied().map(RequestId);
            ledger.append(write, request, cx.out);
        }
        ledger.settle(append.settled, partition.generation, cx.out);
        // Only the leader notes dirty keys, so a follower does nothing with the writes that become stable.
        ledger.stabilize(append.stable, cx.out, |_| {});
        if append.may_purge {
            ledger.allow_purge(append.stable);
        }
        if append.wants_ack {
            self.last_ack = None;
        }
    }

    /// Tells the leader how far this node's disk has come, unless it has said just that already.
    pub fn acknowledge(&mut self, partition: &Partition, ledger: &Ledger, out: &mut Outputs) {
        let durable = ledger.durable;
        if durable.joined != partition.generation {
            return;
        }

        let ack = Ack { last: durable.last, settled: durable.settled, complete: ledger.may_claim_to_be_current() };
        if self.last_ack == Some(ack) {
            return;
        }

        // The leader commits on this word, and this node's reads then count on finding the write here.
        assert_invariant!(FreshReads, ack.last <= ledger.last(), "{} is acknowledged but is not in the log", ack.last);
        self.last_ack = Some(ack);
        out.send_step(partition.leader, partition, Step::Ack(ack));
    }
}

/// Asks the leader for its log after `last`, or to be told to join if that is `None`.
fn ask_for_resend(last: Option<Version>, partition: &Partition, out: &mut Outputs) {
    out.send_step(partition.leader, partition, Step::Behind(Behind { last }));
}
