//! Admission control: bounds the reads, and the bytes of the writes, that a node has in hand for its clients.
//! `docs/limits.md` lists the limits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

const READS_IN_HAND: usize = 16 << 10;
const WRITE_BYTES_IN_HAND: u32 = 32 << 20;
/// A smaller write counts as this many bytes, so that the number of writes is bounded too.
const LEAST_WRITE_BYTES: usize = 2 << 10;
/// A large write that is refused must be sent all over again, so a few wait for room, each holding up its session.
const WAITERS: usize = 4;
/// The longest that a write waits for room.
const PATIENCE: Duration = Duration::from_millis(250);

/// The room for requests that all sessions share. A request keeps its permit until the state machine has answered it.
pub(crate) struct Admission {
    reads: Arc<Semaphore>,
    write_bytes: Arc<Semaphore>,
    /// One permit for each write that may wait for room.
    waiters: Semaphore,
    /// A wait has run out and no write has got in since, so another wait would only hold up reads.
    is_stuck: AtomicBool,
}

/// The permits that a write of `size` bytes takes.
fn cost(size: usize) -> u32 {
    size.clamp(LEAST_WRITE_BYTES, WRITE_BYTES_IN_HAND as usize) as u32
}

impl Admission {
    pub fn new() -> Admission {
        Admission {
            reads: Arc::new(Semaphore::new(READS_IN_HAND)),
            write_bytes: Arc::new(Semaphore::new(WRITE_BYTES_IN_HAND as usize)),
            waiters: Semaphore::new(WAITERS),
            is_stuck: AtomicBool::new(false),
        }
    }

    /// Admits a read if there is room. A read never waits.
    pub fn read(&self) -> Option<OwnedSemaphorePermit> {
        self.reads.clone().try_acquire_owned().ok()
    }

    /// Admits a write of `size` bytes if there is room for it without waiting.
    pub fn write_at_once(&self, size: usize) -> Option<OwnedSemaphorePermit> {
        let permit = self.write_bytes.clone().try_acquire_many_owned(cost(size)).ok()?;
        self.is_stuck.store(false, Ordering::Relaxed);
        Some(permit)
    }

    /// Waits a little for room for a write, unless too many are waiting or the last wait was in vain.
    pub async fn write_soon(&self, size: usize) -> Option<OwnedSemaphorePermit> {
        let _turn = self.waiters.try_acquire().ok()?;
        if self.is_stuck.load(Ordering::Relaxed) {
            return None;
        }

        let waited = timeout(PATIENCE, self.write_bytes.clone().acquire_many_owned(cost(size))).await;
        self.is_stuck.store(waited.is_err(), Ordering::Relaxed);
        waited.ok()?.ok()
    }
}

#[cfg(test)]
mod tests {
    use futures::future::maybe_done;
    use futures::{FutureExt, poll};

    use super::*;

    const ALL: usize = WRITE_BYTES_IN_HAND as usize;

    #[tokio::test]
    async fn a_few_writes_wait_for_room_and_the_rest_are_refused() {
        let admission = Admission::new();
        let all = admission.write_at_once(ALL).unwrap();
        assert!(admission.write_at_once(0).is_none());
        let mut waiting = [(); WAITERS].map(|()| Box::pin(maybe_done(admission.write_soon(1))));
        for write in &mut waiting {
            assert!(poll!(write).is_pending());
        }
        assert!(matches!(admission.write_soon(1).now_or_never(), Some(None)));
        drop(all);
        for mut write in waiting {
            write.as_mut().await;
            assert!(write.as_mut().take_output().unwrap().is_some());
        }
    }

    #[tokio::test]
    async fn after_a_wait_in_vain_none_waits_until_a_write_gets_in() {
        let admission = Admission::new();
        let all = admission.write_at_once(ALL).unwrap();
        assert!(admission.write_soon(1).await.is_none());
        assert!(matches!(admission.write_soon(1).now_or_never(), Some(None)));
        drop(all);
        let _all = admission.write_at_once(ALL).unwrap();
        assert!(admission.write_soon(1).now_or_never().is_none());
    }
}
