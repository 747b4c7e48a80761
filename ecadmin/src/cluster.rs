//! The cluster that a command is about, and the ways to call its servers.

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

/// How long one coordinator has to answer one try of a call.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long to wait for the Raft leader over all tries. It is long enough for an election.
const LEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a server that is called by its address has to answer.
const DIRECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A client of the coordinators' admin service, which sends a call's id with each request.
type Admin = AdminClient<InterceptedService<Link, CallId>>;

/// The cluster that a `client.toml` describes.
pub struct Cluster {
    pub config: Config,
    coordinators: Coordinators,
}

impl Cluster {
    /// Reads the `client.toml` at `path`, or else that of the default dev cluster. It calls no server.
    pub fn load(path: Option<&Path>) -> Result<Cluster> {
        let config = match path {
            Some(path) => Config::load(path)?,
            None => default_dev_config()?,
        };
        let coordinators = ebb_router::dial(&config)?;
        Ok(Cluster { config, coordinators })
    }

    /// Connects the client library, which reads and writes keys.
    pub async fn client(&self) -> Result<Client> {
        Ok(Client::connect(&self.config).await?)
    }

    pub async fn bucket(&self, target: &Target) -> Result<Bucket> {
        let mut client = self.client().await?;
        if let Some(timeout) = target.timeout {
            client = client.with_timeout(timeout);
        }
        Ok(client.bucket(&target.bucket)?)
    }

    /// Like [`Cluster::bucket`], with the flags of `placement` in place of the bucket's own settings for chunks.
    pub async fn placed_bucket(&self, target: &Target, placement: Placement) -> Result<Bucket> {
        let mut bucket = self.bucket(target).await?;
        if let Some(policy) = placement.policy {
            bucket = bucket.with_policy(policy);
        }
        if let Some(choices) = placement.choices {
            bucket = bucket.with_choices(choices)?;
        }
        Ok(bucket)
    }

    /// Makes a call to the Raft leader's admin service. `call` runs again for each try.
    ///
    /// All the tries carry one id, so that the coordinators make a change once even if they are asked again.
    pub async fn admin<T, Fut>(&self, call: impl Fn(Admin) -> Fut) -> Result<T, CallError>
    where
        Fut: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        let id = CallId(rand::random());
        let attempt = |link| {
            let admin = sized!(AdminClient::new(InterceptedService::new(link, id)));
            call(admin)
        };
        self.coordinators.call(ATTEMPT_TIMEOUT, LEADER_TIMEOUT, attempt).await
    }

    /// The status by the heartbeats that the leader has already, which may be old.
    pub async fn status(&self) -> Result<Status, CallError> {
        self.request_status(StatusRequest { fresh: false }).await
    }

    /// The status after a new heartbeat from every node that is on, so that its counts are up to date.
    pub async fn fresh_status(&self) -> Result<Status, CallError> {
        self.request_status(StatusRequest { fresh: true }).await
    }

    async fn request_status(&self, request: StatusRequest) -> Result<Status, CallError> {
        self.admin(|mut admin| async move { admin.get_status(request).await }).await
    }

    /// The map with every change that was committed before the call.
    pub async fn map(&self) -> Result<Arc<ClusterMap>> {
        // Any coordinator serves maps, and one may lag. So this waits for the epoch that the leader has.
        let leader_epoch = Epoch(self.status().await?.epoch);
        let follower = MapFollower::connect(self.coordinators.clone()).await?;
        let mut maps = follower.subscribe();
        let caught_up = maps.wait_for(|map| map.epoch >= leader_epoch);
        let Ok(map) = tokio::time::timeout(LEADER_TIMEOUT, caught_up).await else {
            return Err(CallError::NoLeader.into());
        };
        Ok(map?.clone())
    }

    /// Adds to the audit trail a change that the coordinators do not see, since it is made in the data nodes' records.
    pub async fn add_to_audit_trail(&self, what: String) -> Result<()> {
        let request = &NoteRequest { what };
        self.admin(|mut admin| async move { admin.note(request.clone()).await }).await?;
        Ok(())
    }

    /// A link to the server at `address`, with this cluster's name and certificate.
    pub fn link(&self, address: &str) -> Result<Link> {
        self.coordinators.dialer().link(address).map_err(|status| anyhow!(cause(&status)))
    }

    /// Calls the server at `address`, once. `kind` is what an error calls that server, such as "data node".
    pub async fn ask<T, Fut>(&self, kind: &str, address: &str, call: impl FnOnce(Link) -> Fut) -> Result<T>
    where
        Fut: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        let link = self.link(address)?;
        let reason = match tokio::time::timeout(DIRECT_TIMEOUT, call(link)).await {
            Ok(Ok(response)) => return Ok(response.into_inner()),
            Ok(Err(status)) if status.code() == Code::Unimplemented => "another kind of server is there".to_owned(),
            Ok(Err(status)) => cause(&status),
            Err(_) => "it does not answer".to_owned(),
        };
        bail!("cannot reach a {kind} at {address}: {reason}")
    }

    /// Asks the data node at `address` who it is. It need not be a member.
    pub async fn identify(&self, address: &str) -> Result<Node> {
        let identify = |link| async { PeerClient::new(link).identify(IdentifyRequest {}).await };
        self.ask("data node", address, identify).await
    }
}

fn default_dev_config() -> Result<Config> {
    let path = dev::default_dir()?.join(dev::CLIENT_CONFIG);
    ensure!(path.exists(), "there is no cluster: start one with `ecadmin dev up`, or name one with --config");
    Ok(Config::load(path)?)
}
