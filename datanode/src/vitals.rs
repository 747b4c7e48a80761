//! How a node is doing. Each figure has one writer, and is read by the heartbeats, the metrics and the background tasks.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use ebb_common::Room;
use ebb_store::Scrub;
use tokio::sync::watch;

/// A stretch of time in which no heartbeat has got through.
#[derive(Clone)]
pub(crate) struct HeartbeatTrouble {
    /// When the first heartbeat failed.
    pub since: Instant,
    /// The error of the last heartbeat.
    pub cause: String,
    /// No coordinator answers at all, so no election is about to mend it.
    pub is_total: bool,
}

/// The latest measurements of the node's disk space, its heartbeats and its reads.
#[derive(Default)]
pub(crate) struct Vitals {
    /// Set by every round of the upkeep.
    room: watch::Sender<Room>,
    /// Set after every heartbeat, to `None` if it got through.
    trouble: watch::Sender<Option<HeartbeatTrouble>>,
    /// The gets and stats that the node has answered since it started.
    reads: AtomicU64,
    /// Set when the scrub's place has been loaded, and after each of its steps.
    scrub: watch::Sender<Option<Scrub>>,
}

impl Vitals {
    pub fn room(&self) -> Room {
        *self.room.borrow()
    }

    /// Returns the room as it was before.
    pub fn replace_room(&self, room: Room) -> Room {
        self.room.send_replace(room)
    }

    pub fn heartbeat_trouble(&self) -> Option<HeartbeatTrouble> {
        self.trouble.borrow().clone()
    }

    pub fn set_heartbeat_trouble(&self, trouble: Option<HeartbeatTrouble>) {
        self.trouble.send_replace(trouble);
    }

    pub fn scrub(&self) -> Option<Scrub> {
        self.scrub.borrow().clone()
    }

    pub fn set_scrub(&self, scrub: Scrub) {
        self.scrub.send_replace(Some(scrub));
    }

    pub fn reads(&self) -> u64 {
        self.reads.load(Ordering::Relaxed)
    }

    pub fn count_read(&self) {
        self.reads.fetch_add(1, Ordering::Relaxed);
    }
}
