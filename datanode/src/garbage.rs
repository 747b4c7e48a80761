//! What a node and the coordinators tell each other about unused chunks, and about the need for their space. See "When
//! the cluster is full" in `docs/objects.md`.
//!
//! The node that is full is seldom the one whose collector can free it, so the need goes by way of the heartbeats.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_common::{Report, Room};
use ebb_proto::internal::HeartbeatReply;

/// A node stays short of space for this long after it was last full. Otherwise the first object that is collected would
/// end the shortage, and the next put would fill the node again.
const SHORTAGE_LINGERS: Duration = Duration::from_secs(60);
/// What the coordinators have said counts for this long.
const REPLY_COUNTS_FOR: Duration = Duration::from_secs(10);

/// The latest figures on unused chunks, of this node and of the cluster.
#[derive(Default)]
pub(crate) struct Garbage(Mutex<Figures>);

#[derive(Default)]
struct Figures {
    /// When the upkeep last found this node full.
    last_full: Option<Instant>,
    /// The bytes that this node's collector has yet to delete, counting one copy of each chunk.
    uncollected_bytes: u64,
    /// The reply to the latest heartbeat that got through.
    reply: HeartbeatReply,
    /// When that reply came.
    replied: Option<Instant>,
}

impl Figures {
    fn is_short_here(&self) -> bool {
        self.last_full.is_some_and(|at| at.elapsed() < SHORTAGE_LINGERS)
    }

    fn recent_reply(&self) -> Option<&HeartbeatReply> {
        self.replied.is_some_and(|at| at.elapsed() < REPLY_COUNTS_FOR).then_some(&self.reply)
    }
}

impl Garbage {
    pub fn note_room(&self, room: Room) {
        if room.full {
            self.figures().last_full = Some(Instant::now());
        }
    }

    pub fn set_uncollected_bytes(&self, bytes: u64) {
        self.figures().uncollected_bytes = bytes;
    }

    pub fn add_to(&self, report: &mut Report) {
        let figures = self.figures();
        report.uncollected_bytes = Some(figures.uncollected_bytes);
        report.short_of_space = Some(figures.is_short_here());
    }

    pub fn take_reply(&self, reply: &HeartbeatReply) {
        let mut figures = self.figures();
        figures.reply.clone_from(reply);
        figures.replied = Some(Instant::now());
    }

    /// Whether this node or any other is short of space.
    pub fn is_cluster_short_of_space(&self) -> bool {
        let figures = self.figures();
        figures.is_short_here() || figures.recent_reply().is_some_and(|reply| reply.short_of_space)
    }

    /// The bytes that all the collectors have yet to delete, counting every copy. It is zero if that is not known.
    pub fn uncollected_in_cluster(&self) -> u64 {
        self.figures().recent_reply().map_or(0, |reply| reply.uncollected_bytes)
    }

    fn figures(&self) -> MutexGuard<'_, Figures> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
