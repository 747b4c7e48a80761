//! Leads a generation: sends the log to every holder, and commits what all of them have synced.

use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::replication::Step;
use ebb_common::{Ack, Append, Behind, NodeId, Partition, Time, Version};

use super::{Ledger, Outbox};
use crate::Context;

/// How long a holder may owe an answer before it is asked again, and the least time between resends.
const NUDGE: Duration = Duration::from_millis(100);
/// How long news that nobody waits for is held back, to ride on the next write.
const LAZY: Duration = Duration::from_millis(20);

/// The leader's view of another holder, or of an extra reader.
#[derive(Default)]
struct Holder {
    id: NodeId,
    /// The end of the log as sent. `None` until the holder is told to join.
    sent: Option<Version>,
    sent_at: Time,
    told_settled: Version,
    told_stable: (Version, bool),
    acked: Option<Ack>,
    next_rewind: Time,
}

pub(super) struct Leader {
    holders: Vec<Holder>,
    /// Every holder has joined, on disk.
    started: bool,
    current_copies: usize,
    /// Every home and every borrower is current. A parked loan is not, and needs the tombstones for its next turn.
    may_purge: bool,
}

impl Leader {
    pub fn new(partition: &Partition, me: NodeId) -> Leader {
        let others = partition.followers().filter(|&id| id != me);
        let holders = others.map(|id| Holder { id, ..Holder::default() }).collect();
        Leader { holders, started: false, current_copies: 0, may_purge: false }
    }

    pub fn has_started(&self) -> bool {
        self.started
    }

    /// The homes and borrowers that have every write on disk. Means nothing until the generation has started.
    pub fn current_copies(&self, partition: &Partition, ledger: &Ledger, me: NodeId) -> impl Iterator<Item = NodeId> {
        let others = self.holders.iter().filter(|it| it.acked.is_some_and(|ack| ack.complete)).map(|it| it.id);
        ledger.durable.complete.then_some(me).into_iter().chain(others).filter(|&id| partition.is_kept_current_on(id))
    }

    pub fn on_ack(&mut self, from: NodeId, ack: Ack) {
        let Some(holder) = self.holders.iter_mut().find(|holder| holder.id == from) else { return };
        let old = holder.acked.unwrap_or(ack);
        holder.acked = Some(Ack {
            last: old.last.max(ack.last),
            settled: old.settled.max(ack.settled),
            complete: old.complete || ack.complete,
        });
        holder.sent = holder.sent.max(Some(ack.last));
    }

    pub fn on_behind(&mut self, from: NodeId, behind: Behind, now: Time) {
        // Every append after a lost one brings such a complaint. One resend answers them all.
        if let Some(holder) = self.holders.iter_mut().find(|holder| holder.id == from && now >= holder.next_rewind) {
            holder.next_rewind = now + NUDGE;
            holder.sent = behind.last.max(holder.acked.map(|ack| ack.last));
        }
    }

    /// Settles what every holder has logged, and lets go of what every holder has settled.
    pub fn commit(&mut self, partition: &Partition, ledger: &mut Ledger, outbox: &mut Outbox, cx: &mut Context) {
        let own =
            (ledger.durable.joined == partition.generation).then_some((ledger.durable.last, ledger.durable.settled));
        let least = self.holders.iter().fold(own, |least, holder| {
            least.zip(holder.acked).map(|((last, settled), ack)| (last.min(ack.last), settled.min(ack.settled)))
        });
        let Some((committed, stable)) = least else { return };

        ledger.settle(committed, cx.out);

        let share = Outbox::share_of_memory(cx.map);
        ledger.stabilize(stable, cx.out, |write| outbox.note(write, partition, share));
        outbox.pass(ledger.stable());

        let current_copies = self.current_copies(partition, ledger, cx.me).count();
        cx.out.has_news |= !self.started || current_copies != self.current_copies;
        (self.started, self.current_copies) = (true, current_copies);
        self.may_purge =
            current_copies == partition.homes.len() + partition.loans.len() || Bug::PurgeTombstoneEarly.is_planted();
        if self.may_purge {
            ledger.allow_purge(ledger.stable());
        }
    }

    /// Sends each holder what it lacks. Returns whether any still owes an answer or is owed news.
    pub fn replicate(&mut self, partition: &Partition, ledger: &Ledger, cx: &mut Context) -> bool {
        let (last, settled, stable) = (ledger.last(), ledger.settled(), (ledger.stable(), self.may_purge));
        let mut waits = false;
        for holder in &mut self.holders {
            let must_fill = partition.is_kept_current_on(holder.id);
            let owes =
                !holder.acked.is_some_and(|it| it.last >= last && it.settled >= settled && (it.complete || !must_fill));
            let wants_ack = owes && cx.now >= holder.sent_at + NUDGE;
            let lazy_news = holder.told_stable != stable;
            waits |= owes || lazy_news;

            let step = match holder.sent {
                // A message about a generation that the holder has not heard of would be thrown away.
                None if cx.leases.knows_of(holder.id, partition.generation) => Step::Join(ledger.tails()),
                None => continue,
                Some(previous) => {
                    // The holder's readers wait to hear that a write has settled.
                    let urgent = previous < last || holder.told_settled < settled || wants_ack;
                    if !(urgent || lazy_news && cx.now >= holder.sent_at + LAZY) {
                        continue;
                    }
                    (holder.told_settled, holder.told_stable) = (settled, stable);
                    let writes = ledger.writes_after(previous).cloned().collect();
                    Step::Append(Append { previous, writes, settled, stable: stable.0, may_purge: stable.1, wants_ack })
                }
            };
            (holder.sent, holder.sent_at) = (Some(last), cx.now);
            cx.out.send_step(holder.id, partition, step);
        }
        waits
    }
}
