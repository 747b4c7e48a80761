//! Picks out of the writes that a node stores the ones that may leave garbage, and queues them for the collector.

use std::sync::Mutex;

use bytes::Bytes;
use ebb_common::Key;

use super::locked;
use crate::names::{CHUNKS, INTENTS};
use crate::{Label, UploadId};

/// The most notices of one kind that can wait. Any further ones are left to the backstop.
const MOST_QUEUED: usize = 50_000;

/// What a node has stored since its collector last asked. Any thread may add to it.
#[derive(Default)]
pub struct Notices {
    pub(super) uploads: Queue<UploadNotice>,
    /// The keys of chunks.
    pub(super) chunks: Queue<Key>,
}

/// A reason to look at an upload.
pub(super) struct UploadNotice {
    pub id: UploadId,
    pub cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// Its intent or its manifest has been written.
    Written,
    /// Its object, which had this many bytes, has been replaced or deleted.
    Replaced { size: u64 },
    /// The backstop has come across it.
    Found,
}

impl Notices {
    /// Takes note of a committed write that becomes the record of `key`. `old_label` is the label of the record that it
    /// replaces, or empty. `new_label` is its own, or `None` if it is a delete.
    pub fn note(&self, key: &Key, old_label: &Bytes, new_label: Option<&Bytes>) {
        if key.is_internal() {
            if new_label.is_some() {
                self.note_internal_put(key);
            }
            return;
        }

        let new = new_label.and_then(|label| Named::by(key, label));
        if let Some(old) = Named::by(key, old_label)
            && new.as_ref().is_none_or(|new| new.id != old.id)
        {
            self.uploads.push(UploadNotice { id: old.id, cause: Cause::Replaced { size: old.size } });
        }
        if let Some(new) = new {
            self.uploads.push(UploadNotice { id: new.id, cause: Cause::Written });
        }
    }

    fn note_internal_put(&self, key: &Key) {
        let bucket = key.bucket();
        if bucket == CHUNKS {
            self.chunks.push(key.detached());
        } else if bucket == INTENTS
            && let Some(id) = UploadId::of_record(&key.name())
        {
            self.uploads.push(UploadNotice { id, cause: Cause::Written });
        }
    }
}

/// The upload that a manifest's label names.
struct Named {
    id: UploadId,
    /// The size of its object.
    size: u64,
}

impl Named {
    fn by(key: &Key, label: &Bytes) -> Option<Named> {
        if label.is_empty() {
            return None;
        }
        let chunked = Label::read(label.clone()).chunked?;
        // A program may store any label, and one that names another key's upload says nothing about that upload.
        let id = UploadId::parse(&chunked.upload).filter(|id| id.token == key.token())?;
        Some(Named { id, size: chunked.size })
    }
}

/// A bounded queue of notices.
pub(super) struct Queue<T>(Mutex<Taken<T>>);

/// The contents of a queue.
pub(super) struct Taken<T> {
    /// The notices, oldest first.
    pub notices: Vec<T>,
    /// Whether there were more, for which the queue had no room.
    pub has_overflowed: bool,
}

impl<T> Default for Taken<T> {
    fn default() -> Taken<T> {
        Taken { notices: Vec::new(), has_overflowed: false }
    }
}

impl<T> Default for Queue<T> {
    fn default() -> Queue<T> {
        Queue(Mutex::default())
    }
}

impl<T> Queue<T> {
    pub fn push(&self, notice: T) {
        let mut queued = locked(&self.0);
        if queued.notices.len() < MOST_QUEUED {
            queued.notices.push(notice);
        } else {
            queued.has_overflowed = true;
        }
    }

    pub fn take(&self) -> Taken<T> {
        std::mem::take(&mut locked(&self.0))
    }

    pub fn is_half_full(&self) -> bool {
        locked(&self.0).notices.len() >= MOST_QUEUED / 2
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::Chunked;

    fn label_naming(key: &Key, nonce: u64) -> Bytes {
        let upload = UploadId { began_ms: 1, nonce, token: key.token() }.to_string();
        Label { chunked: Some(Chunked { upload, size: 9 }), ..Label::default() }.encode_to_vec().into()
    }

    #[test]
    fn only_a_label_that_stops_naming_its_own_keys_upload_tells_of_a_replacement() {
        let [key, other_key] = ["k", "other"].map(|name| Key::new("b", name).unwrap());
        let causes = |old_label: Bytes, new_label: Bytes| {
            let notices = Notices::default();
            notices.note(&key, &old_label, Some(&new_label));
            Vec::from_iter(notices.uploads.take().notices.iter().map(|notice| notice.cause))
        };

        let replaced = Cause::Replaced { size: 9 };
        assert_eq!(causes(label_naming(&key, 1), Bytes::new()), [replaced]);
        assert_eq!(causes(label_naming(&key, 1), label_naming(&key, 2)), [replaced, Cause::Written]);
        assert_eq!(causes(label_naming(&key, 1), label_naming(&key, 1)), [Cause::Written]);
        assert_eq!(causes(label_naming(&other_key, 1), Bytes::from_static(b"\xff")), []);
    }

    #[test]
    fn a_queue_that_overflows_says_so_once() {
        let queue = Queue::default();
        for notice in 0..=MOST_QUEUED {
            queue.push(notice);
        }
        let taken = queue.take();
        assert!(taken.has_overflowed && taken.notices.len() == MOST_QUEUED);
        assert!(!queue.take().has_overflowed);
    }
}
