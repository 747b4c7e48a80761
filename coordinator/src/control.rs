//! The service that data nodes call.

use std::sync::Arc;

use ebb_common::command::Kind;
use ebb_common::map::FENCED;
use ebb_common::{Command, DirtyAnswer, DirtyLists, DirtyQuery, Epoch, Node, Report};
use ebb_proto::internal::Done;
use ebb_proto::internal::control_server::Control;
use tonic::{Request, Response, Status};

use crate::Shared;

pub(crate) struct ControlService(pub Arc<Shared>);

impl ControlService {
    /// Every map comes from the log, so a node can have a later one only if this log is not the cluster's latest.
    async fn check_not_outlived(&self, report: &Report) -> Result<(), Status> {
        let is_outlived = || {
            let map = self.0.consensus.replicated.state().map.clone();
            report.epoch > map.epoch && map.node(report.node).is_some()
        };
        if is_outlived() && self.0.consensus.confirm().await.map(|()| is_outlived())? {
            self.0.put_out("the data nodes have a later map, so it is an old copy; see `ecadmin restore --help`");
            return Err(Status::unavailable("this coordinator's data is older than the cluster"));
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl Control for ControlService {
    async fn heartbeat(&self, request: Request<Report>) -> Result<Response<Done>, Status> {
        let report = request.into_inner();
        self.check_not_outlived(&report).await?;
        let has_news = !report.progress.is_empty() || report.renew_through.is_some() || report.hand_over.is_some();
        let why_not = if report.epoch == Epoch::ZERO { "this node is not a member of the cluster yet" } else { FENCED };
        let was_on = self.0.as_leader(|controller, state, now| {
            let was_on = state.map.node(report.node).map(Node::is_on);
            controller.observe(state, report, now).map_err(|cause| ebb_net::too_old(&cause))?;
            if !state.map.is_formed() {
                return Err(Status::failed_precondition("the cluster is not formed yet"));
            }
            was_on.ok_or_else(|| Status::failed_precondition(why_not))
        })??;
        if has_news || !was_on {
            self.0.wake.notify_one();
        }
        Ok(Response::new(Done {}))
    }

    async fn note_dirty(&self, request: Request<DirtyLists>) -> Result<Response<Done>, Status> {
        // The table sees by itself what it has missed, and catch-up then scans.
        if self.0.group.count_full() > 0 {
            return Ok(Response::new(Done {}));
        }
        let applied = self.0.consensus.propose(Command::from(Kind::NoteDirty(request.into_inner()))).await?;
        applied.map(|_| Response::new(Done {})).map_err(|rejection| Status::failed_precondition(rejection.to_string()))
    }

    /// An answer names the span that it is complete for, so one from a stale table is still true.
    async fn read_dirty(&self, request: Request<DirtyQuery>) -> Result<Response<DirtyAnswer>, Status> {
        self.0.consensus.term_led()?;
        Ok(Response::new(self.0.consensus.replicated.state().dirty.answer(request.into_inner())))
    }
}
