//! Leads a generation: sends the log to every follower, and commits what all of them have synced. It implements
//! "A write" and the last two steps of "A new generation" in `docs/protocol.md`.
//!
//! The followers are the other holders and the extra readers. There is no quorum. A write commits only when every
//! follower has it, and a follower that stays silent holds up the partition until a new map leaves it out.

use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::replication::Step;
use ebb_common::{Ack, Append, Backoff, Behind, NodeId, Partition, Time, Version, Write};
use tracing::{debug, trace};

use super::{Ledger, Outbox, Requests, validate};
use crate::context::Context;
use crate::invariants::assert_invariant;

/// How long a follower may owe an acknowledgement before it is asked again.
const REMINDERS: Backoff = Backoff { first: Duration::from_millis(100), longest: Duration::from_millis(400) };
/// The least time between two resends of the same writes.
const RESEND_INTERVAL: Duration = Duration::from_millis(100);
/// How long news that nobody waits for is held back, in the hope that it can go with the next write.
const LAZY_NEWS_DELAY: Duration = Duration::from_millis(20);

/// The node that puts a generation's writes in order.
pub(super) struct Leader {
    followers: Vec<FollowerView>,
    /// Whether the generation has started, which means that this node and every follower have synced their joining.
    started: bool,
    /// How many copies were current at the last commit. A change is news for the coordinators.
    current_copies: usize,
    /// Whether stable tombstones may be purged, because every home and every borrower is current. A parked loan is
    /// not current, and needs the tombstones for when it is lent again.
    may_purge: bool,
}

/// What the leader has sent to one follower, and what it has heard back.
#[derive(Default)]
struct FollowerView {
    id: NodeId,
    /// The version up to which the log has been sent. It is `None` while the follower has to be told to join, and
    /// goes back when the follower says that it has missed something.
    sent: Option<Version>,
    /// When the last message was sent.
    sent_at: Time,
    /// The settled version in the last append.
    told_settled: Version,
    /// The stable version in the last append, and whether that append allowed a purge.
    told_stable: StableNews,
    /// The most that the follower has acknowledged. It is `None` until the follower has synced its joining.
    acked: Option<Ack>,
    /// Until this time, `sent` does not go back again.
    next_resend: Time,
    /// How often the follower has been asked for an acknowledgement since it was last heard.
    reminders: u32,
    /// How much longer than at first the leader waits before it asks again.
    reminder_delay: Duration,
}

/// The part of an append that only lets a follower tidy up, so that no client waits for it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct StableNews {
    stable: Version,
    may_purge: bool,
}

/// Where the leader's own log stands, which is what the followers are to be brought up to.
#[derive(Clone, Copy)]
struct Position {
    last: Version,
    settled: Version,
    stable: StableNews,
}

/// How far the leader and all its followers have come on their disks.
struct SyncedByAll {
    /// All have logged the writes up to here, so those are committed.
    committed: Version,
    /// All have settled the writes up to here, so those are stable.
    stable: Version,
}

impl Leader {
    pub fn new(partition: &Partition, me: NodeId) -> Leader {
        let others = partition.followers().filter(|&id| id != me);
        let followers = others.map(|id| FollowerView { id, ..FollowerView::default() }).collect();
        Leader { followers, started: false, current_copies: 0, may_purge: false }
    }

    pub fn has_started(&self) -> bool {
        self.started
    }

    /// The homes and borrowers that have every write on disk. This means nothing until the generation has started.
    pub fn current_copies(&self, partition: &Partition, ledger: &Ledger, me: NodeId) -> impl Iterator<Item = NodeId> {
        let own = if ledger.may_claim_to_be_current() { Some(me) } else { None };
        let others = self.followers.iter().filter(|follower| follower.is_complete()).map(|follower| follower.id);
        own.into_iter().chain(others).filter(|&id| partition.is_kept_current_on(id))
    }

    /// Records what a follower has synced.
    pub fn on_ack(&mut self, from: NodeId, ack: Ack, ledger: &Ledger) {
        let Some(follower) = self.follower_mut(from) else {
            debug!(partition = %ledger.range().start, %from, "ack ignored: its sender is not a follower");
            return;
        };

        if let Err(fault) = validate::ack(ack, ledger.last()) {
            debug!(partition = %ledger.range().start, %from, ?fault, "ack ignored: it is malformed");
            return;
        }

        trace!(partition = %ledger.range().start, %from, last = %ack.last, settled = %ack.settled, "ack received");
        // Acknowledgements may arrive out of order, so an old one must take nothing back.
        let known = follower.acked.unwrap_or(ack);
        follower.acked = Some(Ack {
            last: known.last.max(ack.last),
            settled: known.settled.max(ack.settled),
            complete: known.complete || ack.complete,
        });
        follower.sent = follower.sent.max(Some(ack.last));
        follower.forget_reminders();
    }

    /// Arranges to send again what a follower has missed.
    pub fn on_behind(&mut self, from: NodeId, behind: Behind, partition: &Partition, now: Time) {
        let Some(follower) = self.follower_mut(from) else {
            debug!(partition = %partition.range.start, %from, "request to resend ignored: it is not from a follower");
            return;
        };

        // Every append after a lost one brings such a request, and one resend answers them all.
        if now < follower.next_resend {
            trace!(partition = %partition.range.start, %from, "request to resend ignored: a resend is under way");
            return;
        }

        follower.next_resend = now + RESEND_INTERVAL;
        follower.forget_reminders();
        // The request may be older than an acknowledgement. If both are `None`, the follower is told to join again.
        follower.sent = behind.last.max(follower.acked.map(|ack| ack.last));
        debug!(partition = %partition.range.start, follower = %from, after = ?follower.sent, "resending the log");
    }

    fn follower_mut(&mut self, id: NodeId) -> Option<&mut FollowerView> {
        self.followers.iter_mut().find(|follower| follower.id == id)
    }

    /// Settles the writes that everyone has logged, and takes out of the log those that everyone has settled.
    pub fn commit(&mut self, partition: &Partition, ledger: &mut Ledger, outbox: &mut Outbox, cx: &mut Context) {
        let Some(synced) = self.synced_by_all(partition, ledger) else { return };
        self.assert_all_have_synced(&synced, partition, cx.me);

        if !self.started {
            self.started = true;
            cx.out.has_news = true;
            debug!(partition = %partition.range.start, generation = %partition.generation, "generation started");
        }

        ledger.settle(synced.committed, partition.generation, cx.out);

        let outbox_limit = Outbox::share_of_memory(cx.map);
        ledger.stabilize(synced.stable, cx.out, |write| outbox.note_stable(write, partition, outbox_limit));
        outbox.account_through(ledger.stable());

        self.count_current_copies(partition, ledger, cx);
        if self.may_purge {
            ledger.allow_purge(ledger.stable());
        }
    }

    /// Returns `None` until this node and every follower have synced their joining.
    fn synced_by_all(&self, partition: &Partition, ledger: &Ledger) -> Option<SyncedByAll> {
        let own = ledger.durable;
        if own.joined != partition.generation {
            return None;
        }

        let mut synced = SyncedByAll { committed: own.last, stable: own.settled };
        for follower in &self.followers {
            let ack = follower.acked?;
            synced.committed = synced.committed.min(ack.last);
            synced.stable = synced.stable.min(ack.settled);
        }
        Some(synced)
    }

    /// Checks `synced` against the map's list of holders, since a later generation may rely on any one of those.
    fn assert_all_have_synced(&self, synced: &SyncedByAll, partition: &Partition, me: NodeId) {
        let SyncedByAll { committed, stable } = *synced;
        assert_invariant!(CommitsSurvive, stable <= committed, "{stable} would leave the log before it has committed");

        for &holder in partition.write.iter().filter(|&&holder| holder != me) {
            let acked =
                self.followers.iter().find(|follower| follower.id == holder).and_then(|follower| follower.acked);
            assert_invariant!(
                NoLateCommit,
                acked.is_some_and(|ack| ack.last >= committed),
                "{committed} commits before holder {holder} has logged it"
            );
            assert_invariant!(
                UnbrokenCoverage,
                acked.is_some_and(|ack| ack.settled >= stable),
                "{stable} becomes stable before holder {holder} has settled it"
            );
        }
    }

    /// Notices when a copy has caught up, and decides whether tombstones may be purged.
    fn count_current_copies(&mut self, partition: &Partition, ledger: &Ledger, cx: &mut Context) {
        let count = self.current_copies(partition, ledger, cx.me).count();
        if count != self.current_copies {
            self.current_copies = count;
            cx.out.has_news = true;
            debug!(partition = %partition.range.start, count, "number of current copies changed");
        }

        let may_purge = count == partition.homes.len() + partition.loans.len() || Bug::PurgeTombstoneEarly.is_planted();
        if may_purge && !self.may_purge {
            let is_current = |&home: &NodeId| self.current_copies(partition, ledger, cx.me).any(|id| id == home);
            assert_invariant!(
                NoResurrection,
                partition.homes.iter().all(is_current),
                "tombstones may be purged while a home is behind"
            );
        }
        self.may_purge = may_purge;
    }

    /// Sends each follower what it lacks. Returns whether any still owes an acknowledgement or is owed news.
    pub fn replicate(&mut self, partition: &Partition, ledger: &Ledger, requests: &Requests, cx: &mut Context) -> bool {
        let position = Position {
            last: ledger.last(),
            settled: ledger.settled(),
            stable: StableNews { stable: ledger.stable(), may_purge: self.may_purge },
        };

        let mut waits = false;
        for follower in &mut self.followers {
            let owes_ack = follower.owes_ack(position, partition);
            waits |= owes_ack || follower.told_stable != position.stable;

            let step = match follower.sent {
                None => {
                    // A follower ignores a message about a generation that it has not heard of.
                    if !cx.leases.knows_of(follower.id, partition.generation) {
                        continue;
                    }
                    debug!(partition = %partition.range.start, follower = %follower.id, "follower told to join");
                    Step::Join(ledger.tails())
                }
                Some(previous) => {
                    let wants_ack = owes_ack && cx.now >= follower.sent_at + REMINDERS.first + follower.reminder_delay;
                    if !wants_ack && !follower.is_append_due(previous, position, cx.now) {
                        continue;
                    }
                    if wants_ack {
                        follower.count_reminder(cx.out.random());
                    }
                    follower.told_settled = position.settled;
                    follower.told_stable = position.stable;
                    Step::Append(append_after(previous, position, wants_ack, ledger, requests))
                }
            };
            follower.sent = Some(position.last);
            follower.sent_at = cx.now;
            cx.out.send_step(follower.id, partition, step);
        }
        waits
    }
}

impl FollowerView {
    fn count_reminder(&mut self, random: u64) {
        self.reminders = self.reminders.saturating_add(1);
        self.reminder_delay = REMINDERS.pause(self.reminders, random) - REMINDERS.first;
    }

    fn forget_reminders(&mut self) {
        self.reminders = 0;
        self.reminder_delay = Duration::ZERO;
    }

    /// Whether the follower has said that it has no gap.
    fn is_complete(&self) -> bool {
        self.acked.is_some_and(|ack| ack.complete)
    }

    /// Whether the leader has yet to hear that the follower is as far as it should come.
    fn owes_ack(&self, position: Position, partition: &Partition) -> bool {
        let Some(ack) = self.acked else { return true };
        // A stand-in never fills its gap, so nothing is expected of it there.
        let is_catching_up = !ack.complete && partition.is_kept_current_on(self.id);
        ack.last < position.last || ack.settled < position.settled || is_catching_up
    }

    /// Whether there is something to tell a follower that has been sent the log up to `sent`.
    fn is_append_due(&self, sent: Version, position: Position, now: Time) -> bool {
        let has_new_writes = sent < position.last;
        // This is urgent too, because reads on the follower wait to hear that a write has committed.
        let has_new_commits = self.told_settled < position.settled;
        let has_overdue_news = self.told_stable != position.stable && now >= self.sent_at + LAZY_NEWS_DELAY;
        has_new_writes || has_new_commits || has_overdue_news
    }
}

/// Makes the message that takes a follower from `previous` to the leader's position.
fn append_after(
    previous: Version,
    position: Position,
    wants_ack: bool,
    ledger: &Ledger,
    requests: &Requests,
) -> Append {
    let writes: Vec<Write> = ledger.log().after(previous).cloned().collect();
    let request_ids = writes.iter().map(|write| requests.request_of(write.version).unwrap_or_default().0).collect();
    Append {
        previous,
        writes,
        settled: position.settled,
        stable: position.stable.stable,
        may_purge: position.stable.may_purge,
        wants_ack,
        request_ids,
    }
}
