//! Decides how long a blocked request waits, and what its client is told then. See "Slow disks" in `docs/protocol.md`.

use std::time::Duration;

use ebb_common::Partition;

use crate::Refusal;
use crate::context::Context;

/// How long a request waits for most things. That is long enough for a planned change of generation.
const BRIEF: Duration = Duration::from_millis(250);

/// What a request would lose by being refused while it waits for a disk.
#[derive(Clone, Copy)]
pub(super) enum Stake {
    /// Nothing, since another node can answer it sooner.
    Nothing,
    /// Its turn. A new try would start behind all later writes, and on a slow disk would never get to the front.
    ItsTurn,
}

/// How long after its arrival a request is refused, if it is blocked for this reason.
pub(super) fn patience(reason: Refusal, stake: Stake, cx: &Context) -> Duration {
    match (reason, stake) {
        (Refusal::Backlog | Refusal::StalledDisk(_), Stake::ItsTurn) => cx.map.settings.disk_timeout(),
        (Refusal::Backlog | Refusal::StalledDisk(_), Stake::Nothing) => BRIEF,
        (Refusal::NotStarted | Refusal::CatchingUp | Refusal::NoLease(_) | Refusal::TooFewCopies, _) => BRIEF,
        // Waiting gives a node neither another role nor disk space.
        (Refusal::NotReader | Refusal::NotLeader | Refusal::HandingOver | Refusal::Full(_), _) => Duration::ZERO,
    }
}

/// Names a stalled disk in place of `reason`, if that may be what lies behind it. The client then tries for longer.
pub(super) fn underlying(reason: Refusal, partition: &Partition, cx: &Context) -> Refusal {
    let stalled = match reason {
        Refusal::NotStarted | Refusal::CatchingUp | Refusal::Backlog => {
            let mut involved = partition.write.iter().chain(&partition.extra_readers).copied();
            involved.find(|&id| cx.has_stalled_disk(id))
        }
        // A node acts on no new map before its disk has synced it, and gets no lease meanwhile.
        Refusal::NoLease(_) | Refusal::NotLeader => Some(cx.me).filter(|&me| cx.has_stalled_disk(me)),
        Refusal::NotReader
        | Refusal::TooFewCopies
        | Refusal::HandingOver
        | Refusal::Full(_)
        | Refusal::StalledDisk(_) => None,
    };
    stalled.map_or(reason, Refusal::StalledDisk)
}
