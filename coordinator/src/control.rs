//! The service that data nodes call: their heartbeats, and the dirty table. See "Failures" in `docs/architecture.md`.

use std::sync::Arc;

use ebb_common::command::Kind;
use ebb_common::map::FENCED;
use ebb_common::{Command, DirtyAnswer, DirtyLists, DirtyQuery, Epoch, Node, Report};
use ebb_proto::internal::control_server::Control;
use ebb_proto::internal::{Done, HeartbeatReply};
use tonic::{Request, Response, Status};

use crate::fence::Fence;
use crate::group::Group;
use crate::leadership::Leadership;
use crate::raft::Consensus;

/// Answers the data nodes. Only the leader does so; the others name the leader.
pub(crate) struct ControlService {
    pub consensus: Consensus,
    pub fence: Arc<Fence>,
    pub leadership: Arc<Leadership>,
    pub group: Arc<Group>,
}

impl ControlService {
    /// Whether the report comes from a member of the cluster that has a later map than this coordinator.
    fn is_behind(&self, report: &Report) -> bool {
        let map = self.consensus.map();
        report.epoch > map.epoch && map.node(report.node).is_some()
    }

    /// Fences this coordinator if the report shows that its data is an old copy. Every map comes from the log, so a
    /// node can have a later one only if this log is not the cluster's latest.
    async fn check_not_an_old_copy(&self, report: &Report) -> Result<(), Status> {
        if !self.is_behind(report) {
            return Ok(());
        }

        // The node's map may come from an entry that is committed, but has not been applied here yet.
        self.consensus.confirm().await?;
        if !self.is_behind(report) {
            return Ok(());
        }

        self.fence.raise("the data nodes have a later map, so it is an old copy; see `ecadmin restore --help`");
        Err(Status::unavailable("this coordinator's data is older than the cluster"))
    }
}

#[tonic::async_trait]
impl Control for ControlService {
    async fn heartbeat(&self, request: Request<Report>) -> Result<Response<HeartbeatReply>, Status> {
        let report = request.into_inner();
        self.check_not_an_old_copy(&report).await?;

        // A welcome must name the latest epoch, which a deposed leader does not know.
        if report.run.is_some_and(|run| run.wants_welcome) {
            self.consensus.confirm().await?;
        }

        let id = report.node;
        let has_news = !report.progress.is_empty() || report.renew_through.is_some() || report.hand_over.is_some();
        let has_had_a_map = report.epoch != Epoch::ZERO;
        let (is_on, welcome) = self.leadership.as_leader(|controller, state, now| {
            let is_on = state.map.node(report.node).map(Node::is_on);
            controller.observe(state, report, now).map_err(|cause| ebb_net::too_old(&cause))?;
            if !state.map.is_formed() {
                return Err(Status::failed_precondition("the cluster is not formed yet"));
            }
            match is_on {
                Some(is_on) => Ok((is_on, controller.welcome(state, id))),
                None if has_had_a_map => Err(Status::failed_precondition(FENCED)),
                None => Err(Status::failed_precondition("this node is not a member of the cluster yet")),
            }
        })??;

        if has_news || !is_on {
            self.leadership.wake_reconciler();
        }

        let reply = self.leadership.as_leader(|controller, state, now| HeartbeatReply {
            welcome: Some(welcome),
            short_of_space: controller.is_short_of_space(&state.map, now),
            uncollected_bytes: controller.uncollected_bytes(&state.map, now),
        })?;
        Ok(Response::new(reply))
    }

    async fn note_dirty(&self, request: Request<DirtyLists>) -> Result<Response<Done>, Status> {
        // While a coordinator's disk is full the keys are dropped. The table sees by itself what it has missed, and
        // catch-up then scans.
        if self.group.count_full_disks() > 0 {
            return Ok(Response::new(Done {}));
        }

        let command = Command::from(Kind::NoteDirty(request.into_inner()));
        match self.consensus.propose(command).await? {
            Ok(_) => Ok(Response::new(Done {})),
            Err(rejection) => Err(Status::failed_precondition(rejection.to_string())),
        }
    }

    /// An answer names the span that it is complete for, so one from a stale table is still true.
    async fn read_dirty(&self, request: Request<DirtyQuery>) -> Result<Response<DirtyAnswer>, Status> {
        self.consensus.term_led()?;
        let answer = self.consensus.replicated.state().dirty.answer(request.into_inner());
        Ok(Response::new(answer))
    }
}
