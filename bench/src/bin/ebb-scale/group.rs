//! Three coordinators with no power hooks, as the `ebbd` beside the benchmark runs them.

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, anyhow};
use ebb_bench::{Server, free_addresses};
use ebb_net::{ClusterId, Coordinators, Dialer, Link};
use ebb_proto::internal::coordinator_client::CoordinatorClient;
use ebb_proto::internal::{DescribeRequest, Seat, Seats};
use tempfile::TempDir;
use tonic::{Response, Status};

const CLUSTER: &str = "scale";
const PATIENCE: Duration = Duration::from_secs(30);

/// The running coordinators, which are killed when this is dropped.
pub struct Group {
    servers: Vec<Server>,
    addresses: Vec<String>,
    /// The connections that the benchmark's own calls use.
    coordinators: Coordinators,
    _dir: TempDir,
}

/// Asks a coordinator that is starting for its id, until it answers.
async fn id_of(dialer: &Dialer, address: &str) -> Result<u64> {
    loop {
        match CoordinatorClient::new(dialer.link(address)?).describe(DescribeRequest {}).await {
            Ok(described) => return Ok(described.into_inner().id),
            Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
}

impl Group {
    /// Starts the coordinators, and has them found a Raft group.
    pub async fn start() -> Result<Group> {
        let dir = TempDir::new()?;
        let addresses = free_addresses(3)?;
        let dialer = Dialer::new(ClusterId::try_from(CLUSTER.to_owned()).map_err(|error| anyhow!(error))?, None)?;

        let mut servers = Vec::new();
        let mut seats = Vec::new();
        for (index, address) in addresses.iter().enumerate() {
            let data = dir.path().join(index.to_string());
            let mut command = Command::new(std::env::current_exe()?.with_file_name("ebbd"));
            command.args(["coordinator", "--cluster", CLUSTER, "--listen", address, "--dir"]).arg(&data);
            servers.push(Server::start(&mut command, &data.with_extension("log"))?);

            let id = tokio::time::timeout(PATIENCE, id_of(&dialer, address)).await??;
            seats.push(Seat { id, address: address.clone(), votes: true });
        }

        CoordinatorClient::new(dialer.link(&addresses[0])?).found(Seats { seats }).await?;
        Ok(Group { servers, coordinators: Coordinators::new(dialer, &addresses)?, addresses, _dir: dir })
    }

    pub fn pids(&self) -> Vec<u32> {
        self.servers.iter().map(Server::pid).collect()
    }

    /// Returns a way to the coordinators that has connections of its own.
    pub fn dial(&self) -> Result<Coordinators> {
        Ok(Coordinators::new(self.coordinators.dialer().clone(), &self.addresses)?)
    }

    /// Makes a call to whichever coordinator leads.
    pub async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        call: impl Fn(Link) -> F,
    ) -> Result<T> {
        Ok(self.coordinators.call(PATIENCE, PATIENCE, call).await?)
    }
}
