//! Admission control: bounds the reads, and the bytes of the writes, that a node has in hand for its clients.
//! `docs/limits.md` lists the limits.
//!
//! Writes stay in hand for as long as their slowest holder takes. So that one slow disk cannot take all the room, the
//! writes to each set of holders may take only as much as they leave free for the others.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ebb_common::NodeId;
use rustc_hash::{FxBuildHasher, FxHashMap};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

const READS_IN_HAND: usize = 16 << 10;
/// The room for all writes. Those to one set of holders get half of it at most.
const WRITE_BYTES_IN_HAND: usize = 64 << 20;
/// A smaller write counts as this many bytes, so that the number of writes is bounded too.
const LEAST_WRITE_BYTES: usize = 2 << 10;
/// A large write that is refused must be sent all over again, so a few wait for room.
const WAITERS: usize = 4;
/// The longest that a write waits for room.
const PATIENCE: Duration = Duration::from_millis(250);

/// Names the nodes that a write goes to. Partitions with the same holders have the same one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct HolderSet(u64);

impl HolderSet {
    pub fn of(holders: &[NodeId]) -> HolderSet {
        // A sum is the same in whatever order the holders come.
        HolderSet(holders.iter().map(|holder| FxBuildHasher.hash_one(holder)).fold(0, u64::wrapping_add))
    }
}

/// The room for requests that all sessions share.
pub(crate) struct Admission {
    reads: Arc<Semaphore>,
    writes: Arc<WriteRoom>,
    /// One permit for each write that may wait for room.
    waiters: Arc<Semaphore>,
}

/// A request's share of the room. It keeps that until the state machine has answered it.
pub(crate) enum Permit {
    Read { _share: OwnedSemaphorePermit },
    Write { _share: WriteShare },
}

#[derive(Default)]
struct WriteRoom {
    in_hand: Mutex<BytesInHand>,
    /// Wakes the waiting writes when one has ended.
    freed: Notify,
}

#[derive(Default)]
struct BytesInHand {
    total: usize,
    /// A set that has nothing in hand has no entry.
    by_holders: FxHashMap<HolderSet, usize>,
}

/// The bytes that one write has taken. Dropping it gives them back.
pub(crate) struct WriteShare {
    room: Arc<WriteRoom>,
    holders: HolderSet,
    bytes: usize,
}

impl WriteRoom {
    fn take(self: &Arc<Self>, holders: HolderSet, size: usize) -> Option<Permit> {
        let mut in_hand = self.in_hand();
        let free = WRITE_BYTES_IN_HAND.saturating_sub(in_hand.total);
        if in_hand.by_holders.get(&holders).copied().unwrap_or(0) >= free {
            return None;
        }

        let bytes = size.max(LEAST_WRITE_BYTES);
        in_hand.total += bytes;
        *in_hand.by_holders.entry(holders).or_default() += bytes;
        Some(Permit::Write { _share: WriteShare { room: self.clone(), holders, bytes } })
    }

    fn in_hand(&self) -> MutexGuard<'_, BytesInHand> {
        self.in_hand.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for WriteShare {
    fn drop(&mut self) {
        let mut in_hand = self.room.in_hand();
        in_hand.total -= self.bytes;
        let of_holders = in_hand.by_holders.entry(self.holders).or_default();
        *of_holders -= self.bytes;
        if *of_holders == 0 {
            in_hand.by_holders.remove(&self.holders);
        }
        drop(in_hand);
        self.room.freed.notify_waiters();
    }
}

impl Admission {
    pub fn new() -> Admission {
        Admission {
            reads: Arc::new(Semaphore::new(READS_IN_HAND)),
            writes: Arc::default(),
            waiters: Arc::new(Semaphore::new(WAITERS)),
        }
    }

    /// Admits a read if there is room. A read never waits.
    pub fn read(&self) -> Option<Permit> {
        Some(Permit::Read { _share: self.reads.clone().try_acquire_owned().ok()? })
    }

    /// Admits a write of `size` bytes if there is room for it without waiting.
    pub fn write_at_once(&self, holders: HolderSet, size: usize) -> Option<Permit> {
        self.writes.take(holders, size)
    }

    /// Returns a short wait for room for a write, or `None` if too many writes are waiting.
    pub fn write_soon(&self, holders: HolderSet, size: usize) -> Option<impl Future<Output = Option<Permit>> + use<>> {
        let turn = self.waiters.clone().try_acquire_owned().ok()?;
        let room = self.writes.clone();
        let wait = async move {
            let _turn = turn;
            loop {
                let freed = room.freed.notified();
                if let Some(permit) = room.take(holders, size) {
                    return permit;
                }
                freed.await;
            }
        };
        Some(async move { timeout(PATIENCE, wait).await.ok() })
    }
}

#[cfg(test)]
mod tests {
    use futures::future::maybe_done;
    use futures::poll;

    use super::*;

    const MIB: usize = 1 << 20;

    /// Takes all the room that the writes to these holders get, in writes of 1 MiB.
    fn fill(admission: &Admission, holders: HolderSet) -> Vec<Permit> {
        std::iter::from_fn(|| admission.write_at_once(holders, MIB)).collect()
    }

    #[test]
    fn each_set_of_holders_leaves_room_for_the_others() {
        let admission = Admission::new();
        let stuck = [1, 2, 3].map(|set| fill(&admission, HolderSet(set)));
        assert_eq!(stuck.each_ref().map(Vec::len), [32, 16, 8]);
        assert_eq!(fill(&admission, HolderSet(4)).len(), 4);
        drop(stuck);
        assert_eq!(fill(&admission, HolderSet(3)).len(), 32);
    }

    #[tokio::test]
    async fn a_few_writes_wait_for_room_and_the_rest_are_refused() {
        let admission = Admission::new();
        let all = fill(&admission, HolderSet(1));
        assert!(admission.write_soon(HolderSet(1), 1).unwrap().await.is_none());

        let mut waiting = [(); WAITERS].map(|()| Box::pin(maybe_done(admission.write_soon(HolderSet(1), 1).unwrap())));
        for write in &mut waiting {
            assert!(poll!(write).is_pending());
        }
        assert!(admission.write_soon(HolderSet(1), 1).is_none());
        drop(all);
        for mut write in waiting {
            write.as_mut().await;
            assert!(write.as_mut().take_output().unwrap().is_some());
        }
    }
}
