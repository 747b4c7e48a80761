//! Runs the coordinator's own planners against a load, without a cluster. `docs/simulator.md` gives the method.
//!
//! `ecadmin simulate` reads a [`trace`], runs the autopilot through it in [`power`], and draws a [`chart`].
//! The experiments of `docs/papers.md` also use the [`synthetic`] traces and the model of [`loans`].

pub mod chart;
pub mod loans;
pub mod power;
pub mod synthetic;
pub mod trace;
