//! The service that any coordinator answers, leader or not: it describes itself, and founds a new group.

use std::sync::Arc;

use ebb_proto::internal::coordinator_server::Coordinator;
use ebb_proto::internal::{DescribeRequest, Description, Done, Seats};
use tonic::{Request, Response, Status};

use super::{Group, MAX_COORDINATORS};
use crate::raft::Consensus;

/// Answers other coordinators and `ecadmin`.
pub(crate) struct CoordinatorService {
    pub consensus: Consensus,
    pub group: Arc<Group>,
}

#[tonic::async_trait]
impl Coordinator for CoordinatorService {
    async fn describe(&self, _: Request<DescribeRequest>) -> Result<Response<Description>, Status> {
        Ok(Response::new(self.group.describe_self()))
    }

    async fn found(&self, request: Request<Seats>) -> Result<Response<Done>, Status> {
        let founders = request.into_inner().seats;
        if founders.len() > MAX_COORDINATORS {
            return Err(Status::invalid_argument(format!("a group has at most {MAX_COORDINATORS} coordinators")));
        }
        for founder in &founders {
            ebb_net::host_of(&founder.address).map_err(Status::invalid_argument)?;
        }

        self.consensus.found_group(founders).await.map_err(Status::failed_precondition)?;
        Ok(Response::new(Done {}))
    }
}
