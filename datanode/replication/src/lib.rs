//! A data node as a state machine: replication, leases, fencing and catch-up, with no I/O.
//! It implements `docs/protocol.md`, which also explains the words that are used here.
//!
//! The caller passes whatever happens to [`Node::handle`], and then carries out the [`Effects`] that
//! [`Node::flush`] returns. The network may lose, repeat or reorder messages. The disk must do its batches in order.
//! The server and the simulation both drive this same code.
//!
//! | module | what it holds |
//! | --- | --- |
//! | `io` | the inputs and the effects |
//! | `node` | the entry point, which routes each input to one of the parts below |
//! | `replica` | this node's part in one partition: its log, its role, and the clients' requests |
//! | `mover` | catch-up, which copies the records that a node has missed |
//! | `share` | admits a listing of many partitions at once |
//! | `healer` | healing, which fetches again the values that the disk has lost |
//! | `leases` | the leases that let a node answer a read by itself |
//! | `maps`, `regroup` | saving a new cluster map, and fitting the replicas to it |
//! | `restart` | what the node may do with what it found on its disk, which may have been put back |
//! | `reporter`, `hand_over` | what the node tells the coordinators, while it runs and before it stops |
//! | `agenda`, `disk_batches` | which replicas have work to do, and what the disk has not finished |
//! | `spin_up` | the hints that have idle disks spin up side by side |
//! | `invariants` | the names of the protocol's invariants, and the macros that assert them |

mod agenda;
mod context;
mod disk_batches;
mod hand_over;
mod healer;
mod invariants;
mod io;
mod leases;
mod maps;
mod mover;
mod node;
mod regroup;
mod replica;
mod reporter;
mod restart;
mod share;
mod spin_up;

pub use hand_over::HandOverStatus;
pub use io::*;
pub use leases::LEASE_PERIOD;
pub use node::Node;
