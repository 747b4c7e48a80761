//! A data node as a state machine: replication, leases, fencing and catch-up, with no I/O.
//!
//! The caller feeds [`Node::handle`] whatever happens, then carries out what [`Node::flush`] returns.
//! Messages may be lost, repeated or reordered. Disk batches must be done in order.
//! `docs/protocol.md` gives the invariants and why they hold.

mod hand_over;
mod io;
mod journal;
mod leases;
mod mover;
mod node;
mod regroup;
mod replica;
mod reporter;

pub use hand_over::Parting;
pub use io::*;
pub use leases::LEASE_PERIOD;
pub use node::Node;

use ebb_common::{ClusterMap, NodeId, Time};

/// What every part of the state machine may see and do during one step.
struct Context<'a> {
    now: Time,
    me: NodeId,
    map: &'a ClusterMap,
    leases: &'a leases::Leases,
    hand_over: hand_over::Stage,
    out: &'a mut Outputs,
}
