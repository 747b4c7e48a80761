//! Puts into words why a node refuses a request. A refused request has had no effect, so the client may try it again.

use std::fmt;

use bytesize::ByteSize;
use ebb_common::ClusterMap;
use ebb_disk::DiskError;
use ebb_proto::v1::Refused;
use ebb_replication::Refusal;

use crate::view::View;

/// A refusal that the server decides by itself, and not its state machine. The text goes after the node's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ServerRefusal {
    #[error("has too many reads in hand")]
    TooManyReads,
    #[error("has too many writes in hand")]
    TooManyWrites,
    #[error("has too many listings in hand")]
    TooManyListings,
    #[error("is waiting for its disk to finish earlier reads")]
    StalledReads,
    /// A fast node holds only some records, so a key that it lacks may exist.
    #[error("does not hold the key")]
    Miss,
    #[error("cannot read its copy: {0}")]
    Unreadable(DiskError),
}

/// What a client is told of a refusal by the server.
pub(crate) fn by_server(view: &View, refusal: &ServerRefusal) -> Refused {
    Refused {
        reason: format!("{} {refusal}", view.identity.name),
        epoch: view.epoch().0,
        miss: matches!(refusal, ServerRefusal::Miss),
        slow_disk: matches!(refusal, ServerRefusal::TooManyWrites | ServerRefusal::StalledReads),
        ..Refused::default()
    }
}

/// What a client is told of a refusal by the state machine.
pub(crate) fn by_protocol(view: &View, refusal: Refusal) -> Refused {
    let map = view.map();
    let uncollected_bytes = view.garbage.uncollected_in_cluster();
    Refused {
        reason: Explanation { refusal, me: &view.identity.name, map: &map, uncollected_bytes }.to_string(),
        epoch: map.epoch.0,
        full: matches!(refusal, Refusal::Full(_)),
        slow_disk: matches!(refusal, Refusal::Backlog | Refusal::StalledDisk(_)),
        ..Refused::default()
    }
}

/// Shows a refusal by the state machine as a sentence, with the names of the nodes that it is about.
struct Explanation<'a> {
    refusal: Refusal,
    /// The name of this node.
    me: &'a str,
    map: &'a ClusterMap,
    /// What the collectors have yet to delete in the whole cluster.
    uncollected_bytes: u64,
}

impl fmt::Display for Explanation<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Explanation { refusal, me, map, uncollected_bytes } = *self;
        match refusal {
            Refusal::NotReader => write!(f, "{me} is not a reader of the partition"),
            Refusal::NotLeader => write!(f, "{me} does not lead the partition"),
            Refusal::NotStarted => write!(f, "{me} is waiting for the partition's new generation to start"),
            Refusal::CatchingUp => write!(f, "{me} is still catching up on the partition"),
            Refusal::TooFewCopies => write!(f, "{me} has fewer holders for the partition than min_copies"),
            Refusal::Backlog => write!(f, "{me} is waiting for earlier writes to the partition"),
            Refusal::StalledDisk(holder) => write!(f, "{me} is waiting for the disk of {}", map.name(holder)),
            Refusal::HandingOver => write!(f, "{me} is handing over its partitions"),
            Refusal::NoLease(peer) => write!(f, "{me} is waiting to hear from {}", map.name(peer)),
            Refusal::Full(holder) => {
                write!(f, "{} is full: puts are refused, while reads and deletes go on", map.name(holder))?;
                if uncollected_bytes > 0 {
                    let size = ByteSize(uncollected_bytes);
                    write!(f, "; {size} of unused chunks are being freed, so try again in a few seconds")?;
                }
                Ok(())
            }
        }
    }
}
