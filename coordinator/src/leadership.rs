//! Gives the services and the reconciler the leader's [`Controller`], one at a time.
//!
//! A controller holds what is not replicated, such as the nodes' reports. That goes stale while another coordinator
//! leads, so each term that is led here starts with a new controller.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use ebb_common::Time;
use ebb_control::Controller;
use ebb_control::state::State;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::fence::Fence;
use crate::raft::{Consensus, NotLeader};

/// What a coordinator needs to act as the leader: the controller, its clock, and a way to wake the reconciler.
pub(crate) struct Leadership {
    consensus: Consensus,
    fence: Arc<Fence>,
    /// The controller of the latest term that was led here. There is none until this coordinator first leads.
    latest: Mutex<Option<TermController>>,
    /// Tells the reconciler to look again. It carries no data.
    wake: Notify,
    /// The moment from which the controller's clock counts.
    origin: Instant,
}

/// A controller, and the one term that it serves.
struct TermController {
    term: u64,
    controller: Controller,
}

impl Leadership {
    pub fn new(consensus: Consensus, fence: Arc<Fence>) -> Leadership {
        Leadership { consensus, fence, latest: Mutex::new(None), wake: Notify::new(), origin: Instant::now() }
    }

    /// The time on the controller's clock.
    pub fn now(&self) -> Time {
        Time::from_origin(self.origin.elapsed())
    }

    /// Runs `work` if this coordinator leads, on a controller that has seen only this term.
    pub fn as_leader<T>(&self, work: impl FnOnce(&mut Controller, &State, Time) -> T) -> Result<T, NotLeader> {
        let term = self.consensus.term_led()?;
        self.in_term(term, work).ok_or(NotLeader(None))
    }

    /// Runs `work` on the controller of `term`, unless a later term has been led since or this coordinator is fenced.
    pub fn in_term<T>(&self, term: u64, work: impl FnOnce(&mut Controller, &State, Time) -> T) -> Option<T> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let now = self.now();
        if self.fence.is_raised() {
            return None;
        }

        if latest.as_ref().is_some_and(|latest| latest.term < term) {
            *latest = None;
        }
        let latest = latest.get_or_insert_with(|| TermController { term, controller: Controller::new(now) });
        if latest.term != term {
            return None;
        }
        Some(work(&mut latest.controller, &self.consensus.replicated.state(), now))
    }

    /// Has the reconciler make its next pass without waiting for its interval.
    pub fn wake_reconciler(&self) {
        self.wake.notify_one();
    }

    /// Returns when the reconciler is woken, or after `limit`.
    pub async fn wait_until_woken(&self, limit: Duration) {
        timeout(limit, self.wake.notified()).await.ok();
    }
}
