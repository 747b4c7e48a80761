//! Bounds the bytes of the writes that a node has in hand.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

const BYTES_IN_HAND: u32 = 32 << 20;
/// What a smaller write counts as, so that their number is bounded too.
const LEAST_BYTES: usize = 2 << 10;
/// A large write that is refused must be sent all over again, so a few wait for room, each holding up its session.
const WAITERS: usize = 4;
const PATIENCE: Duration = Duration::from_millis(250);

pub(crate) struct Admission {
    bytes: Arc<Semaphore>,
    waiters: Semaphore,
    /// A wait has run out and no write has got in since, so another would only hold up reads.
    is_stuck: AtomicBool,
}

fn cost(size: usize) -> u32 {
    size.clamp(LEAST_BYTES, BYTES_IN_HAND as usize) as u32
}

impl Admission {
    pub fn new() -> Admission {
        let bytes = Arc::new(Semaphore::new(BYTES_IN_HAND as usize));
        Admission { bytes, waiters: Semaphore::new(WAITERS), is_stuck: AtomicBool::new(false) }
    }

    pub fn at_once(&self, size: usize) -> Option<OwnedSemaphorePermit> {
        let room = self.bytes.clone().try_acquire_many_owned(cost(size)).ok()?;
        self.is_stuck.store(false, Ordering::Relaxed);
        Some(room)
    }

    pub async fn soon(&self, size: usize) -> Option<OwnedSemaphorePermit> {
        let _turn = self.waiters.try_acquire().ok().filter(|_| !self.is_stuck.load(Ordering::Relaxed))?;
        let room = timeout(PATIENCE, self.bytes.clone().acquire_many_owned(cost(size))).await;
        self.is_stuck.store(room.is_err(), Ordering::Relaxed);
        room.ok()?.ok()
    }
}

#[cfg(test)]
mod tests {
    use futures::future::maybe_done;
    use futures::{FutureExt, poll};

    use super::*;

    const ALL: usize = BYTES_IN_HAND as usize;

    #[tokio::test]
    async fn a_few_writes_wait_for_room_and_the_rest_are_refused() {
        let admission = Admission::new();
        let all = admission.at_once(ALL).unwrap();
        assert!(admission.at_once(0).is_none());
        let mut waiting = [(); WAITERS].map(|()| Box::pin(maybe_done(admission.soon(1))));
        for write in &mut waiting {
            assert!(poll!(write).is_pending());
        }
        assert!(matches!(admission.soon(1).now_or_never(), Some(None)));
        drop(all);
        for mut write in waiting {
            write.as_mut().await;
            assert!(write.as_mut().take_output().unwrap().is_some());
        }
    }

    #[tokio::test]
    async fn after_a_wait_in_vain_none_waits_until_a_write_gets_in() {
        let admission = Admission::new();
        let all = admission.at_once(ALL).unwrap();
        assert!(admission.soon(1).await.is_none());
        assert!(matches!(admission.soon(1).now_or_never(), Some(None)));
        drop(all);
        let _all = admission.at_once(ALL).unwrap();
        assert!(admission.soon(1).now_or_never().is_none());
    }
}
