//! The mover: makes a home current by filling the gaps in its coverage from other copies.
//!
//! Waking, returning from a crash and rebuilding a lost partition are all this one job. The home
//! pulls; any copy that covers the gap can be the source.

mod budget;
mod puller;
mod source;
mod sweeper;

pub(super) use puller::Puller;
pub(super) use source::Source;
pub(super) use sweeper::Sweeper;
