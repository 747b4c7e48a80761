//! Decides which kinds of request a replica may take at one moment, and why it may not take the others.
//! It implements the conditions under "A read" in `docs/protocol.md`, which a write must meet too.
//!
//! Each check is a list of guards. The first guard that fails gives the reason that the client is told.

use ebb_common::planted::Bug;
use ebb_common::{NodeId, Partition};

use super::{Ledger, Role};
use crate::Refusal;
use crate::context::Context;
use crate::hand_over::HandOverPhase;

/// What a replica may do at one moment. Leases run out, so it is worked out anew each time that the replica advances.
pub(super) struct Admission {
    /// Whether it may take a read or a scan.
    pub read: Result<(), Refusal>,
    /// Whether it may take a write that needs no room on the disks, such as a delete.
    pub write: Result<(), Refusal>,
    /// Whether it may take a write that needs room.
    pub write_needing_room: Result<(), Refusal>,
    /// Whether it takes part in the generation. If not, it will never learn the fate of the writes that it has logged.
    pub is_in_generation: bool,
    /// Whether it leads a generation that has started, and so knows which of its logged writes have committed.
    pub is_leading: bool,
    /// Whether it is the partition's fast node, which has only some of the keys.
    pub is_fast_node: bool,
}

impl Admission {
    pub fn of(partition: &Partition, role: &Role, ledger: &Ledger, cx: &Context) -> Admission {
        let mut read = check_read(partition, role, ledger, cx);
        if read.is_err() && partition.extra_readers.contains(&cx.me) {
            // The homes can answer instead, so an extra reader sends the client away and keeps nobody waiting.
            read = Err(Refusal::NotReader);
        }
        let write = check_write(partition, role, read, cx);
        let write_needing_room = write.and_then(|()| check_room(partition, cx));
        Admission {
            read,
            write,
            write_needing_room,
            is_in_generation: !matches!(role, Role::Parked),
            is_leading: is_leading(role),
            is_fast_node: partition.fast == Some(cx.me),
        }
    }
}

fn is_leading(role: &Role) -> bool {
    matches!(role, Role::Leader(leader) if leader.has_started())
}

fn check_read(partition: &Partition, role: &Role, ledger: &Ledger, cx: &Context) -> Result<(), Refusal> {
    // The leader counts even before the map lists it as a reader. The last guard makes sure that it has caught up.
    let is_reader =
        partition.leader == cx.me || partition.read.contains(&cx.me) || partition.extra_readers.contains(&cx.me);
    if !is_reader {
        return Err(Refusal::NotReader);
    }

    // Any one holder can let a later generation start, so this node needs the word of each that it has not.
    if !Bug::ReadWithoutLease.is_planted() {
        check_leases(&partition.write, cx)?;
    }

    // Until this node has joined the generation, its log may lack writes that have committed.
    if matches!(role, Role::Restarted) || ledger.applied.joined != partition.generation {
        return Err(Refusal::NotStarted);
    }

    if !ledger.applied.complete {
        return Err(Refusal::CatchingUp);
    }

    Ok(())
}

/// `read` is the verdict on reads.
fn check_write(partition: &Partition, role: &Role, read: Result<(), Refusal>, cx: &Context) -> Result<(), Refusal> {
    if partition.leader != cx.me {
        return Err(Refusal::NotLeader);
    }

    if cx.hand_over == HandOverPhase::Draining {
        return Err(Refusal::HandingOver);
    }

    if !cx.map.has_enough_holders(partition) {
        return Err(Refusal::TooFewCopies);
    }

    // Checking a condition is a read. And a holder that grants no lease is unlikely to acknowledge the write, which is
    // better refused now than logged and left unknown.
    read?;

    if !is_leading(role) {
        return Err(Refusal::NotStarted);
    }

    // A write commits only when the extra readers have it too.
    check_leases(&partition.extra_readers, cx)
}

/// Fails on the first of these nodes from which this one holds no lease.
fn check_leases(grantors: &[NodeId], cx: &Context) -> Result<(), Refusal> {
    for &grantor in grantors {
        if cx.lacks_lease_from(grantor) {
            return Err(Refusal::NoLease(grantor));
        }
    }
    Ok(())
}

/// Fails on the first holder that is short of disk space.
fn check_room(partition: &Partition, cx: &Context) -> Result<(), Refusal> {
    for &holder in &partition.write {
        let is_full = if holder == cx.me { cx.leases.is_full() } else { cx.leases.is_peer_full(holder) };
        if is_full {
            return Err(Refusal::Full(holder));
        }
    }
    Ok(())
}
