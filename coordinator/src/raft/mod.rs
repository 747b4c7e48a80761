//! Replicates the [`State`] with openraft. No openraft type leaves this module or reaches a disk.

mod disk;
mod log;
mod machine;
mod network;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use ebb_common::map::Rejection;
use ebb_common::{Command, Epoch};
use ebb_net::ClusterId;
use ebb_proto::raft::raft_server::RaftServer;
pub use machine::Replicated;
use openraft::async_runtime::WatchReceiver;
use openraft::{BasicNode, Config, Instant, Raft, ReadPolicy, ServerState, SnapshotPolicy};

/// A leader that has not heard from a majority for this long may have been replaced.
const QUORUM_SILENCE: Duration = Duration::from_millis(1000);

#[derive(Clone, Debug)]
pub struct Proposal(Command);

impl fmt::Display for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a command")
    }
}

/// The map's epoch after a command, or why the command had no effect.
type Applied = Result<Epoch, Rejection>;

openraft::declare_raft_types!(pub Types: D = Proposal, R = Applied, NodeId = u64, Node = BasicNode);

/// This coordinator does not lead. Holds the address of the one that does, if known.
#[derive(Debug)]
pub struct NotLeader(pub Option<String>);

#[derive(Clone)]
pub struct Consensus {
    raft: Raft<Types, machine::Machine>,
    pub replicated: Arc<Replicated>,
}

impl Consensus {
    /// Opens the store and joins the group, which starts as `voters` if the store is new.
    pub async fn start(
        path: &Path,
        id: u64,
        voters: BTreeMap<u64, String>,
        cluster: ClusterId,
        snapshot_every: u64,
    ) -> io::Result<Consensus> {
        let config = Config {
            // The heartbeat interval is also the timeout of an append, so it must allow for a busy disk.
            heartbeat_interval: 200,
            election_timeout_min: 600,
            election_timeout_max: 1000,
            install_snapshot_timeout: 30_000,
            // Entries are capped by count alone, and one can hold 256 KiB of dirty keys.
            max_payload_entries: 16,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(snapshot_every),
            max_in_snapshot_log_to_keep: snapshot_every / 4,
            enable_pre_vote: Some(true),
            enable_leader_restore: Some(false),
            ..Config::default()
        };
        let config = Arc::new(config.validate().map_err(io::Error::other)?);
        let disk = disk::Disk::open(path)?;
        let machine = machine::Machine::open(disk.clone())?;
        let replicated = machine.replicated();
        let raft = Raft::new(id, config, network::Network(cluster), log::Log(disk), machine)
            .await
            .map_err(io::Error::other)?;
        if !raft.is_initialized().await.map_err(io::Error::other)? {
            let voters: BTreeMap<_, _> =
                voters.into_iter().map(|(id, address)| (id, BasicNode::new(address))).collect();
            raft.initialize(voters).await.map_err(io::Error::other)?;
        }
        Ok(Consensus { raft, replicated })
    }

    pub fn service(&self) -> RaftServer<network::Service> {
        ebb_net::sized!(RaftServer::new(network::Service(self.raft.clone())))
    }

    /// The term in which this coordinator leads, as far as it can tell without asking.
    pub fn term_led(&self) -> Result<u64, NotLeader> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let alone = metrics.membership_config.voter_ids().count() == 1;
        let has_quorum = alone || metrics.last_quorum_acked.is_some_and(|acked| acked.elapsed() < QUORUM_SILENCE);
        if metrics.state == ServerState::Leader && has_quorum {
            return Ok(metrics.current_term);
        }
        let leader = metrics.current_leader.filter(|&leader| leader != metrics.id);
        Err(NotLeader(leader.and_then(|id| metrics.membership_config.get_node(&id)).map(|node| node.addr.clone())))
    }

    /// Returns once the state here has every command committed before the call.
    pub async fn confirm(&self) -> Result<(), NotLeader> {
        self.term_led()?;
        self.within_term(self.raft.ensure_linearizable(ReadPolicy::ReadIndex)).await.map(drop)
    }

    /// On `NotLeader` the command may still be committed by the next leader.
    pub async fn propose(&self, command: Command) -> Result<Applied, NotLeader> {
        self.term_led()?;
        Ok(self.within_term(self.raft.client_write(Proposal(command))).await?.data)
    }

    /// Without a majority a call would wait for ever.
    async fn within_term<T, E>(&self, call: impl Future<Output = Result<T, E>>) -> Result<T, NotLeader> {
        let outcome = tokio::time::timeout(2 * QUORUM_SILENCE, call).await;
        outcome.ok().and_then(Result::ok).ok_or_else(|| self.term_led().err().unwrap_or(NotLeader(None)))
    }

    /// Returns when Raft has stopped for good, as it does after a disk error.
    pub async fn failure(&self) -> io::Error {
        let mut metrics = self.raft.metrics();
        loop {
            if let Err(fatal) = &metrics.borrow_watched().running_state {
                return io::Error::other(fatal.to_string());
            }
            if metrics.changed().await.is_err() {
                return io::Error::other("Raft has stopped");
            }
        }
    }
}
