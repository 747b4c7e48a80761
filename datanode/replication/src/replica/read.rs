//! Decides when the store may be read for a client. It implements "A read" in `docs/protocol.md`.
//!
//! A read is *admitted* at a moment when this node holds its leases and has no gap. At that moment every committed
//! write is in its log or in its records. The read then waits until the store shows the last logged write that it
//! concerns, because that write may have committed, and its client may have been told, without this node knowing yet.
//!
//! The leader does know, since it is the one that commits. So it passes over the writes that it has not settled, and
//! its reads never wait for another node's disk.

use ebb_common::{Key, Partition, TokenRange, Version};

use super::Ledger;
use super::admission::Admission;
use super::requests::Attempt;
use crate::context::Context;
use crate::invariants::{assert_invariant, debug_assert_invariant};
use crate::{Answer, Refusal};

/// What a read is of.
pub(super) enum Scope {
    Key(Key),
    /// Every key of the partition with exactly this range, for a listing.
    Partition(TokenRange),
}

/// A read or a scan that has not been answered.
pub(super) struct PendingRead {
    scope: Scope,
    /// The version that the store must have settled before it is read. It is `None` until the read is admitted.
    awaited: Option<Version>,
}

impl PendingRead {
    pub fn new(scope: Scope) -> PendingRead {
        PendingRead { scope, awaited: None }
    }

    /// Takes the read as far as it can go.
    pub fn attempt(&mut self, admission: &Admission, partition: &Partition, ledger: &Ledger, cx: &Context) -> Attempt {
        // A fast node has only some of the keys, so it cannot list them.
        if admission.is_fast_node && matches!(self.scope, Scope::Partition(_)) {
            return Attempt::Blocked(Refusal::NotReader);
        }

        let awaited = match self.awaited {
            Some(version) => version,
            None => {
                if let Err(reason) = admission.read {
                    return Attempt::Blocked(reason);
                }
                self.admit(admission, partition, ledger, cx)
            }
        };

        if ledger.applied.settled < awaited {
            // If a holder has fallen silent since, that is the likelier cause.
            return Attempt::Blocked(admission.read.err().unwrap_or(Refusal::Backlog));
        }

        let generation = ledger.joined();
        assert_invariant!(
            NoLateRead,
            generation == partition.generation,
            "a read is answered in generation {generation}, though the map has {}",
            partition.generation
        );
        assert_invariant!(
            CommittedRecords,
            ledger.applied.settled <= ledger.settled(),
            "a read would see records up to {}, which are not known to be committed",
            ledger.applied.settled
        );
        if admission.is_fast_node {
            assert_invariant!(FreshCache, ledger.is_complete(), "a fast node serves before it has closed its gaps");
            Attempt::Answered(Answer::Cached(generation))
        } else {
            assert_invariant!(FreshReads, ledger.is_complete(), "a copy with a gap or with leftovers serves a read");
            Attempt::Answered(Answer::Readable(generation))
        }
    }

    /// Fixes the version that the read waits for, and returns it. Writes that are logged later do not hold it up.
    fn admit(&mut self, admission: &Admission, partition: &Partition, ledger: &Ledger, cx: &Context) -> Version {
        debug_assert_invariant!(
            NoLateRead,
            !partition.write.iter().any(|&holder| cx.lacks_lease_from(holder)),
            "a read is admitted without a lease from every holder"
        );

        let perhaps_committed = if admission.is_leading { ledger.settled() } else { ledger.last() };
        let awaited = match &self.scope {
            Scope::Key(key) => match ledger.log().latest_write_through(key, perhaps_committed) {
                Some(write) => write.version,
                // The key's last write has left the log, but the disk may not have applied its settling yet.
                None => ledger.stable(),
            },
            Scope::Partition(_) => perhaps_committed,
        };
        self.awaited = Some(awaited);
        awaited
    }

    pub fn is_scan(&self) -> bool {
        matches!(self.scope, Scope::Partition(_))
    }

    /// Has the read admitted again.
    pub fn start_over(&mut self) {
        self.awaited = None;
    }

    /// Whether a replica with this range can answer the read. A scan does not outlast a split or a merge.
    pub fn belongs_to(&self, range: TokenRange) -> bool {
        match &self.scope {
            Scope::Key(key) => range.contains(key.token()),
            Scope::Partition(scanned) => *scanned == range,
        }
    }
}
