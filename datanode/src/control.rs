//! Carries the state machine's calls to the coordinators, and their maps back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_common::{DirtyAnswer, DirtyLists, DirtyQuery, Outsider, Release, Report, TooOld};
use ebb_net::{CallError, Coordinators, MapFollower};
use ebb_proto::internal::control_client::ControlClient;
use ebb_replication::{Call, Input};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::inbox::{Event, Inbox};
use crate::processor::Processor;
use crate::scrubber::scrub_state;
use crate::storage::Storage;
use crate::view::View;
use crate::vitals::{HeartbeatTrouble, Vitals};

/// This is short, so that the node leaves a leader that hangs before the next leader misses its heartbeats.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(500);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// The node's side of its dealings with the coordinators. Dropping it ends them all.
pub(crate) struct Control {
    inbox: Inbox,
    coordinators: Coordinators,
    /// The report for the next heartbeat. Only the newest matters, so each replaces the last.
    report: watch::Sender<Report>,
    /// The heartbeats, the passing on of maps, and the calls that are under way.
    tasks: JoinSet<()>,
}

impl Control {
    pub fn start(heartbeats: Heartbeats, inbox: Inbox, maps: MapFollower) -> Control {
        let coordinators = maps.coordinators().clone();
        let report = watch::Sender::default();
        let view = heartbeats.view.clone();
        let mut tasks = JoinSet::new();
        tasks.spawn(heartbeats.run(coordinators.clone(), report.subscribe(), inbox.clone()));
        tasks.spawn(pass_on_maps(maps, view, inbox.clone()));
        Control { inbox, coordinators, report, tasks }
    }

    /// Starts a call, and returns at once. The outcome of a call about the dirty table comes back through the inbox.
    pub fn call(&mut self, call: Call) {
        // The set keeps each task that has ended until it is joined.
        while self.tasks.try_join_next().is_some() {}

        match call {
            Call::Report(report) => {
                self.report.send_replace(*report);
            }
            Call::NoteDirty(lists) => self.spawn_call(note_dirty(self.coordinators.clone(), lists)),
            Call::ReadDirty(query) => self.spawn_call(read_dirty(self.coordinators.clone(), query)),
        }
    }

    fn spawn_call(&mut self, call: impl Future<Output = Input> + Send + 'static) {
        let inbox = self.inbox.clone();
        self.tasks.spawn(async move { inbox.tell(call.await).await });
    }
}

async fn note_dirty(coordinators: Coordinators, lists: DirtyLists) -> Input {
    let lists = &lists;
    let call = |link| async move { ControlClient::new(link).note_dirty(lists.clone()).await };
    let outcome = coordinators.call(CALL_TIMEOUT, Duration::ZERO, call).await;
    Input::DirtyNoted { committed: outcome.is_ok() }
}

/// If the coordinators cannot be reached, the answer is that nothing is listed, and catch-up scans instead.
async fn read_dirty(coordinators: Coordinators, query: DirtyQuery) -> Input {
    let call = |link| async move { ControlClient::new(link).read_dirty(query).await };
    let answer = coordinators.call(CALL_TIMEOUT, Duration::ZERO, call).await;
    Input::DirtyAnswer(answer.unwrap_or(DirtyAnswer { query, list: None, pending: false }))
}

/// Hands the coordinators' latest map to the state machine, whenever that map or the state machine's own changes.
async fn pass_on_maps(maps: MapFollower, view: Arc<View>, inbox: Inbox) {
    let mut latest = maps.subscribe();
    let mut adopted = view.subscribe();
    loop {
        // A map from a peer, or from the disk, may name coordinators that the configuration does not.
        maps.coordinators().learn(&adopted.borrow_and_update().coordinators);
        let map = latest.borrow_and_update().clone();
        if inbox.send(Event::Input(Input::Map(map))).await.is_err() {
            return;
        }
        tokio::select! {
            _ = latest.changed() => {}
            _ = adopted.changed() => {}
        }
    }
}

/// Sends the state machine's reports to the coordinators, and keeps track of whether they get through.
pub(crate) struct Heartbeats {
    pub view: Arc<View>,
    pub store: Storage,
    pub vitals: Arc<Vitals>,
}

impl Heartbeats {
    async fn run(self, coordinators: Coordinators, mut reports: watch::Receiver<Report>, inbox: Inbox) {
        let mut processor = Processor::new();
        while reports.changed().await.is_ok() {
            let mut report = reports.borrow_and_update().clone();
            self.complete(&mut report, &mut processor);

            let report = &report;
            let call = |link| async move { ControlClient::new(link).heartbeat(report.clone()).await };
            match coordinators.call(HEARTBEAT_TIMEOUT, Duration::ZERO, call).await {
                Ok(reply) => {
                    self.view.garbage.take_reply(&reply);
                    self.note_success();
                    if report.run.is_some_and(|run| run.wants_welcome) {
                        inbox.tell(Input::Welcome(reply.welcome.unwrap_or_default())).await;
                    }
                }
                Err(error) => match error.needed_level() {
                    Some(needed) => {
                        inbox.send(Event::TooOld(TooOld { release: Release::this(), needed })).await.ok();
                    }
                    None => self.note_failure(&error),
                },
            }
        }
    }

    /// Adds what the state machine cannot know.
    fn complete(&self, report: &mut Report, processor: &mut Processor) {
        report.address.clone_from(&self.view.identity.address);
        report.machine.clone_from(&self.view.identity.machine);
        report.release = Some(Release::this());
        report.counters.reads = self.vitals.reads();
        self.store.measure(report);
        report.reclaimable_bytes = Some(self.store.survey().reclaimable_bytes());
        report.cpu_percent = processor.percent();
        report.room = self.vitals.room();
        report.scrub = self.vitals.scrub().map(|scrub| scrub_state(&scrub, report.stored_bytes, &self.view.settings()));
        self.view.garbage.add_to(report);
        report.damaged = self.store.damage().is_some();
        report.counters.rewritten_families = Some(self.store.mended_families());
        if self.store.is_rewriting() {
            report.healing.get_or_insert_default().is_rewriting = true;
        }

        let is_member = self.view.map().node(report.node).is_some();
        if !is_member {
            let predecessors = self.view.set_aside.iter().map(|store| store.id).collect();
            report.outsider = Some(Outsider { node: self.view.introduction(), predecessors });
        }
    }

    fn note_success(&self) {
        if self.vitals.heartbeat_trouble().is_some() {
            tracing::info!("heartbeats get through");
        }
        self.vitals.set_heartbeat_trouble(None);
    }

    /// Logs a failure only if its cause differs from that of the last.
    fn note_failure(&self, error: &CallError) {
        let before = self.vitals.heartbeat_trouble();
        let cause = error.to_string();
        if before.as_ref().is_none_or(|before| before.cause != cause) {
            tracing::warn!("heartbeats fail: {cause}");
        }

        let since = before.map_or_else(Instant::now, |before| before.since);
        let is_total = matches!(error, CallError::Unreachable(_));
        self.vitals.set_heartbeat_trouble(Some(HeartbeatTrouble { since, cause, is_total }));
    }
}
