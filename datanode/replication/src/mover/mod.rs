//! The mover: makes a home current by filling the gaps in its coverage from other copies.
//!
//! Waking, returning from a crash, rebuilding a partition and moving one are all this one job. The
//! home pulls; any copy that covers the gap can be the source.

mod budget;
mod pull;
mod puller;
mod source;
mod sweeper;

pub(crate) use puller::Puller;
pub(crate) use source::Source;
pub(crate) use sweeper::Sweeper;
