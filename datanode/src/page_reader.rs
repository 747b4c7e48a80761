//! Reads the pages of other nodes' catch-up on a thread of its own, so that this node's writes do not wait for them.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{Builder, Scope};

use ebb_disk::DiskError;
use ebb_replication::{DiskBatch, DiskDone, Ticket};
use ebb_store::{Committed, Store, UnreadPage};

use crate::inbox::{Event, Inbox};

/// Does the batches in order on this thread, and reads their pages on another. Returns once the node is stopping, or a
/// batch has failed.
pub(crate) fn write_beside_pages(store: &Store, batches: &Receiver<DiskBatch>, inbox: &Inbox) -> Result<(), DiskError> {
    std::thread::scope(|scope| {
        let reader = PageReader::start(scope, inbox.clone())?;
        let mut group = VecDeque::new();
        while let Some(first) = next_batch(&mut group, batches) {
            let Committed { done, pages } = store.commit_but_for_pages(first, || group.pop_front())?;
            let ticket = done.ticket;
            let is_stopping = inbox.send_blocking(Event::Disk(Ok(done))).is_err();
            if is_stopping {
                break;
            }
            reader.read(ticket, pages);
        }
        Ok(())
    })
}

/// The queue of the thread that reads, which ends when this is dropped. The queue needs no bound of its own, since the protocol
/// waits for one page before it asks for the next.
struct PageReader<'store>(Sender<(Ticket, UnreadPage<'store>)>);

impl<'store> PageReader<'store> {
    fn start<'scope>(scope: &'scope Scope<'scope, '_>, inbox: Inbox) -> Result<Self, DiskError>
    where
        'store: 'scope,
    {
        let (sender, pages) = channel::<(Ticket, UnreadPage<'store>)>();
        let work = move || {
            for (ticket, page) in pages {
                // The batch has been reported already, so this tells the protocol nothing but the page.
                let done = DiskDone { ticket, synced: false, results: vec![page.read()] };
                if inbox.send_blocking(Event::Disk(Ok(done))).is_err() {
                    break;
                }
            }
        };
        Builder::new().name("pages".to_owned()).spawn_scoped(scope, work)?;
        Ok(PageReader(sender))
    }

    /// Has the pages that the batch with this ticket asked for read, and sent to the state machine.
    fn read(&self, ticket: Ticket, pages: Vec<UnreadPage<'store>>) {
        for page in pages {
            // The thread ends early only if the node is stopping.
            self.0.send((ticket, page)).ok();
        }
    }
}

/// Takes the next batch of `group`. If that is empty, it is first filled with all the batches that are waiting.
///
/// A group is synced once, with its last batch. The store ends a write at every batch that has queries, and with a
/// sync for each, a slow disk would fall ever further behind.
fn next_batch(group: &mut VecDeque<DiskBatch>, queue: &Receiver<DiskBatch>) -> Option<DiskBatch> {
    if group.is_empty() {
        group.push_back(queue.recv().ok()?);
        group.extend(queue.try_iter());

        let mut wants_sync = false;
        for batch in group.iter_mut() {
            wants_sync |= std::mem::take(&mut batch.sync);
        }
        group.back_mut()?.sync = wants_sync;
    }
    group.pop_front()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_batches_that_wait_together_share_one_sync() {
        let (sender, queue) = channel();
        let mut group = VecDeque::new();
        let mut syncs = |asked: [bool; 3]| {
            for sync in asked {
                sender.send(DiskBatch { sync, ..DiskBatch::default() }).unwrap();
            }
            asked.map(|_| next_batch(&mut group, &queue).unwrap().sync)
        };
        assert_eq!(syncs([true, true, false]), [false, false, true]);
        assert_eq!(syncs([false; 3]), [false; 3]);
    }
}
