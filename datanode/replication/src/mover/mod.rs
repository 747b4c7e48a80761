//! The mover makes a copy current, by filling the gaps in its coverage from other copies.
//! It implements "Catch-up" and "Moves" in `docs/protocol.md`.
//!
//! Waking, returning from a crash, rebuilding a partition and moving one are all this same job. The node with the gap
//! pulls, and any copy that covers the start of the gap can be the source.

mod budget;
mod pull;
mod puller;
mod purger;
mod source;
mod sweeper;

use std::time::Duration;

use self::puller::Puller;
use self::purger::Purger;
use self::source::Source;
use self::sweeper::Sweeper;
use crate::context::Context;
use crate::replica::{Pieces, Replicas};

/// While the disk is this far behind, the node fetches no more until the disk has taken the pages that it has. So pages
/// do not pile up in front of a slow disk, and still get their turn on one that is always behind.
const MAX_DISK_LAG: Duration = Duration::from_millis(100);

/// A node's background work on records.
#[derive(Default)]
pub(crate) struct Mover {
    /// Fetches what this node lacks.
    pub puller: Puller,
    /// Serves what other nodes lack.
    pub source: Source,
    /// Deletes what this node should no longer have.
    pub sweeper: Sweeper,
    /// Removes the tombstones that every home has.
    pub purger: Purger,
    /// The disk is so full that not even catch-up may add to it. The node's caller says when that changes.
    pub is_out_of_space: bool,
}

impl Mover {
    /// Whether this node has a gap to fill, or a peer's fetch to serve.
    pub fn is_copying(&self) -> bool {
        self.puller.is_busy() || self.source.is_busy()
    }

    /// Starts whatever work is due. `abandoned` has the pieces of the copies that this node has given up.
    pub fn advance(&mut self, replicas: &Replicas, abandoned: &Pieces, disk_has_a_page: bool, cx: &mut Context) {
        let waits_for_disk = disk_has_a_page && cx.disk_lag >= MAX_DISK_LAG;
        if !waits_for_disk && !self.is_out_of_space {
            self.puller.advance(replicas, cx);
        }
        self.source.advance(replicas, cx);
        self.sweeper.advance(replicas, abandoned, cx.out);
        self.purger.advance(replicas, cx.now, cx.out);
    }
}
