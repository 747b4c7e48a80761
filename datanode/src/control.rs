//! Carries the state machine's calls to the coordinators, and their maps back.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use ebb_common::{DirtyAnswer, DirtyLists, DirtyQuery, Outsider, Report};
use ebb_net::{CallError, Coordinators, MapFollower};
use ebb_proto::internal::control_client::ControlClient;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::Shared;
use crate::driver::Event;
use crate::processor::Processor;
use ebb_replication::{Call, Input};

/// Short, so that a leader that hangs is left before its successor misses this node.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(500);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Why heartbeats do not get through.
#[derive(Clone)]
pub(crate) struct Trouble {
    pub since: Instant,
    pub cause: String,
    /// No coordinator answers at all, so no election is about to mend it.
    pub is_total: bool,
}

pub(crate) struct Control {
    shared: Arc<Shared>,
    coordinators: Coordinators,
    /// Only the newest report matters.
    report: watch::Sender<Report>,
    tasks: JoinSet<()>,
}

impl Control {
    pub fn start(shared: Arc<Shared>, maps: MapFollower) -> Control {
        let (coordinators, report) = (maps.coordinators().clone(), watch::Sender::default());
        let mut tasks = JoinSet::new();
        tasks.spawn(send_heartbeats(shared.clone(), coordinators.clone(), report.subscribe()));
        tasks.spawn(pass_maps(shared.clone(), maps));
        Control { shared, coordinators, report, tasks }
    }

    pub fn call(&mut self, call: Call) {
        while self.tasks.try_join_next().is_some() {}
        let (events, coordinators) = (self.shared.events.clone(), self.coordinators.clone());
        match call {
            Call::Report(report) => drop(self.report.send_replace(*report)),
            Call::NoteDirty(lists) => drop(self.tasks.spawn(async move {
                events.send(Event::Input(note_dirty(&coordinators, lists).await)).await.ok();
            })),
            Call::ReadDirty(query) => drop(self.tasks.spawn(async move {
                events.send(Event::Input(read_dirty(&coordinators, query).await)).await.ok();
            })),
        }
    }
}

async fn note_dirty(coordinators: &Coordinators, lists: DirtyLists) -> Input {
    let lists = &lists;
    let call = |link| async move { ControlClient::new(link).note_dirty(lists.clone()).await };
    Input::DirtyNoted { committed: coordinators.call(CALL_TIMEOUT, Duration::ZERO, call).await.is_ok() }
}

/// With the coordinators away the answer is that nothing is listed, and catch-up scans instead.
async fn read_dirty(coordinators: &Coordinators, query: DirtyQuery) -> Input {
    let call = |link| async move { ControlClient::new(link).read_dirty(query).await };
    let answer = coordinators.call(CALL_TIMEOUT, Duration::ZERO, call).await;
    Input::DirtyAnswer(answer.unwrap_or(DirtyAnswer { query, list: None, pending: false }))
}

async fn send_heartbeats(shared: Arc<Shared>, coordinators: Coordinators, mut reports: watch::Receiver<Report>) {
    let mut processor = Processor::new();
    while reports.changed().await.is_ok() {
        let mut report = reports.borrow_and_update().clone();
        report.address.clone_from(&shared.identity.address);
        report.counters.reads = shared.reads.load(Ordering::Relaxed);
        shared.store.measure(&mut report);
        report.cpu_percent = processor.percent();
        (report.room, report.damaged) = (*shared.room.borrow(), shared.store.damage().is_some());
        if shared.map.borrow().node(report.node).is_none() {
            let predecessors = shared.set_aside.iter().map(|it| it.id).collect();
            report.outsider = Some(Outsider { node: shared.introduction(), predecessors });
        }
        let report = &report;
        let call = |link| async move { ControlClient::new(link).heartbeat(report.clone()).await };
        let error = coordinators.call(HEARTBEAT_TIMEOUT, Duration::ZERO, call).await.err();
        let before = shared.trouble.borrow().clone();
        let trouble = error.map(|error| Trouble {
            since: before.as_ref().map_or_else(Instant::now, |before| before.since),
            is_total: matches!(error, CallError::Unreachable(_)),
            cause: error.to_string(),
        });
        match trouble.as_ref().map(|it| &it.cause) {
            cause if cause == before.as_ref().map(|it| &it.cause) => {}
            Some(cause) => tracing::warn!("heartbeats fail: {cause}"),
            None => tracing::info!("heartbeats get through"),
        }
        shared.trouble.send_replace(trouble);
    }
}

async fn pass_maps(shared: Arc<Shared>, maps: MapFollower) {
    let (mut latest, mut adopted) = (maps.subscribe(), shared.map.subscribe());
    loop {
        // A map from a peer, or from the disk, may name coordinators that the configuration does not.
        maps.coordinators().learn(&adopted.borrow_and_update().coordinators);
        let map = latest.borrow_and_update().clone();
        if shared.events.send(Event::Input(Input::Map(map))).await.is_err() {
            return;
        }
        tokio::select! {
            _ = latest.changed() => {}
            _ = adopted.changed() => {}
        }
    }
}
