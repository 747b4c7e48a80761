//! The service that data nodes call.

use std::sync::Arc;

use ebb_common::command::Kind;
use ebb_common::{Command, DirtyAnswer, DirtyLists, DirtyQuery, Node, Report};
use ebb_proto::internal::Done;
use ebb_proto::internal::control_server::Control;
use tonic::{Request, Response, Status};

use super::Shared;

pub(super) struct ControlService(pub Arc<Shared>);

#[tonic::async_trait]
impl Control for ControlService {
    async fn heartbeat(&self, request: Request<Report>) -> Result<Response<Done>, Status> {
        let report = request.into_inner();
        let has_news = !report.progress.is_empty() || report.renew_through.is_some();
        let was_on = self.0.as_leader(|controller, state, now| {
            let was_on = state.map.node(report.node).map(Node::is_on);
            controller.observe(state, report, now);
            was_on
        })?;
        let was_on = was_on.ok_or_else(|| Status::failed_precondition("this node is not a member of the cluster"))?;
        if has_news || !was_on {
            self.0.wake.notify_one();
        }
        Ok(Response::new(Done {}))
    }

    async fn note_dirty(&self, request: Request<DirtyLists>) -> Result<Response<Done>, Status> {
        let applied = self.0.consensus.propose(Command { kind: Some(Kind::NoteDirty(request.into_inner())) }).await?;
        applied.map(|_| Response::new(Done {})).map_err(|rejection| Status::failed_precondition(rejection.to_string()))
    }

    /// An answer names the span that it is complete for, so one from a stale table is still true.
    async fn read_dirty(&self, request: Request<DirtyQuery>) -> Result<Response<DirtyAnswer>, Status> {
        self.0.consensus.term_led()?;
        Ok(Response::new(self.0.consensus.replicated.state().dirty.answer(request.into_inner())))
    }
}
