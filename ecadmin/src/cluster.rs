//! The cluster that a command is about.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use ebb_common::{ClusterMap, Epoch, Node};
use ebb_net::{CallError, CallId, Coordinators, Link, MapFollower, cause, sized};
use ebb_proto::internal::IdentifyRequest;
use ebb_proto::internal::peer_client::PeerClient;
use ebb_proto::v1::admin_client::AdminClient;
use ebb_proto::v1::{NoteRequest, Status, StatusRequest};
use ebbstore::{Bucket, Client, Config};
use tonic::service::interceptor::InterceptedService;
use tonic::{Code, Response};

use crate::args::{Placement, Target};
use crate::dev;

const ATTEMPT: Duration = Duration::from_secs(3);
/// Long enough for an election.
const PATIENCE: Duration = Duration::from_secs(10);
const DIRECT_TIMEOUT: Duration = Duration::from_secs(5);

type Admin = AdminClient<InterceptedService<Link, CallId>>;

pub struct Cluster {
    pub config: Config,
    coordinators: Coordinators,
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
        Ok(Cluster { coordinators: ebb_router::dial(&config)?, config })
    }

    pub async fn client(&self) -> Result<Client> {
        Ok(Client::connect(&self.config).await?)
    }

    pub async fn bucket(&self, target: &Target) -> Result<Bucket> {
        Ok(self.client().await?.with_timeout(target.timeout).bucket(&target.bucket)?)
    }

    pub async fn placing(&self, target: &Target, Placement { policy, choices }: Placement) -> Result<Bucket> {
        let bucket = self.bucket(target).await?;
        let bucket = policy.map_or_else(|| bucket.clone(), |policy| bucket.with_policy(policy));
        Ok(choices.map_or_else(|| Ok(bucket.clone()), |choices| bucket.with_choices(choices))?)
    }

    /// Puts in the audit trail a change to the data nodes' records.
    pub async fn note(&self, what: String) -> Result<()> {
        let request = &NoteRequest { what };
        Ok(self.admin(|mut admin| async move { admin.note(request.clone()).await }).await.map(drop)?)
    }

    pub async fn admin<T, Fut>(&self, call: impl Fn(Admin) -> Fut) -> Result<T, CallError>
    where
        Fut: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        let id = CallId(rand::random());
        self.coordinators
            .call(ATTEMPT, PATIENCE, |link| call(sized!(AdminClient::new(InterceptedService::new(link, id)))))
            .await
    }

    pub fn link(&self, address: &str) -> Result<Link> {
        self.coordinators.dialer().link(address).map_err(|status| anyhow!(cause(&status)))
    }

    /// Calls one server, which `kind` names in an error.
    pub async fn ask<T, Fut>(&self, kind: &str, address: &str, call: impl FnOnce(Link) -> Fut) -> Result<T>
    where
        Fut: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        let why = match tokio::time::timeout(DIRECT_TIMEOUT, call(self.link(address)?)).await {
            Ok(Ok(response)) => return Ok(response.into_inner()),
            Ok(Err(status)) if status.code() == Code::Unimplemented => "another kind of server is there".to_owned(),
            Ok(Err(status)) => cause(&status),
            Err(_) => "it does not answer".to_owned(),
        };
        bail!("cannot reach a {kind} at {address}: {why}")
    }

    pub async fn identify(&self, address: &str) -> Result<Node> {
        self.ask("data node", address, |link| async { PeerClient::new(link).identify(IdentifyRequest {}).await }).await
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
