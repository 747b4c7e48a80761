//! The cluster that a command is about.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use ebb_common::{ClusterMap, Epoch};
use ebb_net::{CallError, ClusterId, Coordinators, Link, MapFollower, sized};
use ebb_proto::v1::admin_client::AdminClient;
use ebb_proto::v1::{Status, StatusRequest};
use ebbstore::{Bucket, Client, Config};
use tonic::Response;

use super::args::Target;
use super::dev;

const ATTEMPT: Duration = Duration::from_secs(3);
/// Long enough for an election.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Cluster {
    config: Config,
    pub coordinators: Coordinators,
}

impl Cluster {
    pub fn load(path: Option<&Path>) -> Result<Cluster> {
        let config = match path {
            Some(path) => Config::load(path)?,
            None => {
                let path = dev::default_dir()?.join(dev::CLIENT_CONFIG);
                ensure!(
                    path.exists(),
                    "there is no cluster: start one with `ecadmin dev up`, or name one with --config"
                );
                Config::load(path)?
            }
        };
        let cluster = ClusterId::try_from(config.cluster.clone()).map_err(|error| anyhow!(error))?;
        Ok(Cluster { coordinators: Coordinators::new(cluster, &config.coordinators)?, config })
    }

    pub async fn client(&self) -> Result<Client> {
        Ok(Client::connect(&self.config).await?)
    }

    pub async fn bucket(&self, target: &Target) -> Result<Bucket> {
        Ok(self.client().await?.with_timeout(target.timeout).bucket(&target.bucket)?)
    }

    pub async fn admin<T, Fut>(&self, call: impl Fn(AdminClient<Link>) -> Fut) -> Result<T, CallError>
    where
        Fut: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        self.coordinators.call(ATTEMPT, PATIENCE, |link| call(sized!(AdminClient::new(link)))).await
    }

    pub async fn status(&self, fresh: bool) -> Result<Status, CallError> {
        self.admin(|mut admin| async move { admin.get_status(StatusRequest { fresh }).await }).await
    }

    /// The map with every change that was committed before the call.
    pub async fn map(&self) -> Result<Arc<ClusterMap>> {
        let epoch = Epoch(self.status(false).await?.epoch);
        let follower = MapFollower::connect(self.coordinators.clone()).await?;
        let mut maps = follower.subscribe();
        let current = tokio::time::timeout(PATIENCE, maps.wait_for(|map| map.epoch >= epoch)).await;
        Ok(current.map_err(|_| CallError::NoLeader)??.clone())
    }
}
