//! Runs one session's reads from the disk side by side.
//!
//! A *reader* here is a thread that takes the session's waiting reads one after another. One is the quickest for what
//! the page cache has. More are started once reads have had to wait, so that a disk that seeks gets several at a time,
//! and one read that hangs holds up no other.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_common::limits::BATCH_BYTES;
use ebb_proto::v1::Response;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use crate::responses::{DiskRead, ResponseBuilder};

/// A read that has waited this long gets a reader of its own.
const LONG_WAIT: Duration = Duration::from_millis(2);
/// When the readers have got nowhere for this long, the reads that wait are refused. Otherwise they would use up the
/// session's slots, and no write would reach the node and show that its disk hangs.
const STALL: Duration = Duration::from_secs(1);
/// By this age a read has been given a reader, if one is to be had.
const CHANCE_OF_A_READER: Duration = Duration::from_millis(10);
const READERS_PER_SESSION: usize = 16;
/// How many readers all sessions together may have beyond the first of each. This bounds the values in memory.
const SPARE_READERS: usize = 32;

/// The readers that sessions share. A session's first reader needs none of them, so no session can starve another.
pub(crate) struct SpareReaders(Arc<Semaphore>);

impl Default for SpareReaders {
    fn default() -> SpareReaders {
        SpareReaders(Arc::new(Semaphore::new(SPARE_READERS)))
    }
}

/// The reads that no reader has taken yet, oldest first, each with the time at which it was added.
#[derive(Clone, Default)]
struct Waiting(Arc<Mutex<VecDeque<(Instant, DiskRead)>>>);

impl Waiting {
    fn lock(&self) -> MutexGuard<'_, VecDeque<(Instant, DiskRead)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self) -> Option<DiskRead> {
        self.lock().pop_front().map(|(_, read)| read)
    }

    fn take_if_long_waiting(&self) -> Option<DiskRead> {
        self.lock().pop_front_if(|(since, _)| since.elapsed() >= LONG_WAIT).map(|(_, read)| read)
    }
}

/// One session's reads from the disk.
pub(crate) struct DiskReads {
    builder: Arc<ResponseBuilder>,
    waiting: Waiting,
    /// Each ends with its permit, if it is a spare one. So that is given back only when the client takes responses.
    readers: JoinSet<Option<OwnedSemaphorePermit>>,
    /// Where the readers put their responses.
    finish: mpsc::UnboundedSender<Response>,
    finished: mpsc::UnboundedReceiver<Response>,
    /// When a reader was last started, or a reader's response taken.
    last_progress: Instant,
}

impl DiskReads {
    pub fn new(builder: Arc<ResponseBuilder>) -> DiskReads {
        let (finish, finished) = mpsc::unbounded_channel();
        let waiting = Waiting::default();
        DiskReads { builder, waiting, readers: JoinSet::new(), finish, finished, last_progress: Instant::now() }
    }

    /// Queues a read. Only [`DiskReads::start_readers`] and [`DiskReads::next`] make sure that a reader takes it.
    pub fn add(&self, read: DiskRead) {
        self.waiting.lock().push_back((Instant::now(), read));
    }

    pub fn take_finished(&mut self) -> Option<Response> {
        let response = self.finished.try_recv().ok()?;
        self.last_progress = Instant::now();
        Some(response)
    }

    /// Waits for the next response. Returns `None` if no read is in hand. Nothing is lost if the wait is dropped.
    pub async fn next(&mut self) -> Option<Response> {
        loop {
            self.start_readers();
            if self.readers.is_empty() {
                return self.take_finished();
            }

            let oldest_since = self.waiting.lock().front().map(|&(since, _)| since);
            let has_waiting = oldest_since.is_some();
            // A read is refused only once it has had the chance of a reader of its own.
            let stalled_at = self.last_progress + STALL;
            let refuse_at = oldest_since.map_or(stalled_at, |since| stalled_at.max(since + CHANCE_OF_A_READER));
            let may_add_a_reader = has_waiting && self.readers.len() < READERS_PER_SESSION;
            tokio::select! {
                biased;
                response = self.finished.recv() => {
                    self.last_progress = Instant::now();
                    return response;
                }
                _ = self.readers.join_next() => {}
                () = sleep(LONG_WAIT), if may_add_a_reader => {}
                () = sleep_until(refuse_at.into()), if has_waiting => {
                    if let Some(read) = self.waiting.take() {
                        return Some(self.builder.refuse_behind_stalled_reads(read));
                    }
                }
            }
        }
    }

    /// Starts the readers that are due. None is while the client has yet to take what was read.
    pub fn start_readers(&mut self) {
        if !self.finished.is_empty() {
            return;
        }
        while self.readers.try_join_next().is_some() {}

        if self.readers.is_empty() {
            let Some(read) = self.waiting.take() else { return };
            self.start_reader(read, None);
        }
        while self.readers.len() < READERS_PER_SESSION
            && let Ok(permit) = self.builder.spare_readers.0.clone().try_acquire_owned()
            && let Some(read) = self.waiting.take_if_long_waiting()
        {
            self.start_reader(read, Some(permit));
        }
    }

    /// The reader goes on with the waiting reads until it has read a batch's worth.
    fn start_reader(&mut self, first: DiskRead, permit: Option<OwnedSemaphorePermit>) {
        self.last_progress = Instant::now();
        let builder = self.builder.clone();
        let waiting = self.waiting.clone();
        let finish = self.finish.clone();
        self.readers.spawn_blocking(move || {
            let mut bytes = 0;
            let mut next = Some(first);
            while let Some(read) = next {
                let response = builder.respond_from_disk(read);
                bytes += response.encoded_len();
                let has_client = finish.send(response).is_ok();
                next = if has_client && bytes < BATCH_BYTES { waiting.take() } else { None };
            }
            permit
        });
    }
}
