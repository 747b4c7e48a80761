//! Syncs the log's appends in the background, many at a time.
//!
//! openraft does nothing else while it waits for a call to the log. If an append waited for a slow disk, the leader
//! would send no heartbeats meanwhile, and its followers would answer none.

use std::io;
use std::sync::Arc;

use ebb_disk::Database;
use openraft::storage::IOFlushed;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;

use super::Types;

/// Someone who waits for the appends so far to be synced.
enum Waiter {
    /// openraft, for an append that has just been written.
    Append(IOFlushed<Types>),
    /// A write of another kind, which must not be reported as done before the earlier appends are.
    OtherWrite(oneshot::Sender<()>),
}

/// A handle on the task that syncs. The task ends with the last clone.
#[derive(Clone)]
pub(super) struct Syncer {
    /// It needs no bound, since every entry in it has a caller who waits, or is one of a leader's calls in flight.
    waiters: mpsc::UnboundedSender<Waiter>,
}

impl Syncer {
    pub fn start(database: Arc<Database>) -> Syncer {
        let (waiters, queue) = mpsc::unbounded_channel();
        tokio::spawn(sync_in_groups(database, queue));
        Syncer { waiters }
    }

    /// Has `callback` told when all that has been written so far is durable.
    pub fn sync_soon(&self, callback: IOFlushed<Types>) -> io::Result<()> {
        self.send(Waiter::Append(callback))
    }

    /// Returns once every earlier callback has been told.
    pub async fn finish_appends(&self) -> io::Result<()> {
        let (done, is_done) = oneshot::channel();
        self.send(Waiter::OtherWrite(done))?;
        is_done.await.map_err(|_| stopped())
    }

    fn send(&self, waiter: Waiter) -> io::Result<()> {
        self.waiters.send(waiter).map_err(|_| stopped())
    }
}

fn stopped() -> io::Error {
    io::Error::other("the log is no longer being synced")
}

/// Ends after a failed sync, since a later one that succeeds would not show that the earlier writes are on the disk.
async fn sync_in_groups(database: Arc<Database>, mut queue: mpsc::UnboundedReceiver<Waiter>) {
    let mut group = Vec::new();
    while queue.recv_many(&mut group, usize::MAX).await > 0 {
        let has_appends = group.iter().any(|waiter| matches!(waiter, Waiter::Append(_)));
        let outcome = if has_appends { sync(database.clone()).await } else { Ok(()) };

        for waiter in group.drain(..) {
            match (waiter, &outcome) {
                (Waiter::Append(callback), Ok(())) => callback.io_completed(Ok(())),
                (Waiter::Append(callback), Err(error)) => {
                    callback.io_completed(Err(io::Error::other(error.to_string())))
                }
                (Waiter::OtherWrite(done), Ok(())) => done.send(()).unwrap_or_default(),
                (Waiter::OtherWrite(_), Err(_)) => {}
            }
        }
        if outcome.is_err() {
            return;
        }
    }
}

async fn sync(database: Arc<Database>) -> io::Result<()> {
    spawn_blocking(move || database.sync_beside_writes().map_err(io::Error::other)).await?
}
