//! Runs the coordinator's own planners against a load, without a cluster. `docs/simulator.md` gives the method.

pub mod chart;
pub mod loans;
pub mod power;
pub mod synthetic;
pub mod trace;
