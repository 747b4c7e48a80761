//! Replicates the coordinators' state with openraft. No openraft type leaves this module or reaches a disk.
//!
//! openraft is given three parts: `log` stores its entries, `machine` applies them, and `network` carries its calls.
//! The rest of the coordinator uses it through [`Consensus`].

mod disk;
mod log;
mod machine;
mod membership;
mod network;
mod syncer;
#[cfg(test)]
mod tests;
mod unknown;
mod wire;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use ebb_common::map::Rejection;
use ebb_common::{ClusterMap, Command, Epoch};
use ebb_disk::{Database, DiskError};
use ebb_net::Dialer;
use ebb_proto::raft::raft_server::RaftServer;
pub use machine::Replicated;
pub use membership::Step;
use openraft::async_runtime::WatchReceiver;
use openraft::{BasicNode, Config, Instant, Raft, ReadPolicy, ServerState, SnapshotPolicy};
use tokio::sync::watch;
use tonic::Status;
pub use unknown::Unknown;

/// A leader that has not heard from a majority for this long may have been replaced. That leaves time for a few slow
/// syncs, and is less than the followers wait before they elect another.
const QUORUM_SILENCE: Duration = Duration::from_millis(1500);

/// A command as openraft takes it, which requires that it can be displayed.
#[derive(Clone, Debug)]
pub struct Proposal(Command);

impl fmt::Display for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a command")
    }
}

/// The map's epoch after a command, or why the command had no effect.
pub type Applied = Result<Epoch, Rejection>;

openraft::declare_raft_types!(pub Types: D = Proposal, R = Applied, NodeId = u64, Node = BasicNode);

/// This coordinator does not lead. Holds the address of the one that does, if known.
#[derive(Debug)]
pub struct NotLeader(pub Option<String>);

impl From<NotLeader> for Status {
    fn from(NotLeader(leader): NotLeader) -> Status {
        ebb_net::not_leader(leader.as_deref())
    }
}

/// A handle on this coordinator's member of the Raft group. Its clones share everything.
#[derive(Clone)]
pub struct Consensus {
    raft: Raft<Types, machine::Machine>,
    /// The state that the log has built so far.
    pub replicated: Arc<Replicated>,
    /// The RocksDB that has the log and the snapshot.
    pub database: Arc<Database>,
    /// Set when the leader sends something that this release does not know.
    unknown: watch::Sender<Option<Unknown>>,
}

impl Consensus {
    /// Opens the store at `path` and starts Raft. On a new store it does nothing until it founds a group, or is added
    /// to one.
    pub async fn start(
        path: &Path,
        id: u64,
        dialer: Dialer,
        snapshot_every: u64,
        min_free: Option<u64>,
    ) -> Result<Consensus, DiskError> {
        let config = Config {
            heartbeat_interval: 200,
            // A voter hears from the winner only after its own sync of the vote and one of the winner's, so this must
            // allow for two slow ones.
            election_timeout_min: 800,
            election_timeout_max: 1200,
            install_snapshot_timeout: 30_000,
            // The log bounds an append in bytes too.
            max_payload_entries: 256,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(snapshot_every),
            max_in_snapshot_log_to_keep: snapshot_every / 4,
            enable_pre_vote: Some(true),
            enable_leader_restore: Some(false),
            // A follower whose directory was put back is sent what it has lost. Without this the leader would panic.
            allow_log_reversion: Some(true),
            ..Config::default()
        };
        let config = Arc::new(config.validate().map_err(io::Error::other)?);
        let disk = disk::Disk::open(path, min_free)?;
        let machine = machine::Machine::open(disk.clone())?;
        let replicated = machine.replicated();
        let database = disk.database.clone();
        let raft = Raft::new(id, config, network::Network { dialer }, log::Log::new(disk), machine).await;
        Ok(Consensus { raft: raft.map_err(io::Error::other)?, replicated, database, unknown: watch::Sender::default() })
    }

    /// The service that answers the other coordinators' Raft calls.
    pub fn service(&self) -> RaftServer<network::Service> {
        ebb_net::sized!(RaftServer::new(network::Service { raft: self.raft.clone(), unknown: self.unknown.clone() }))
    }

    /// The map as this coordinator has applied it. It may be behind, unless [`Self::confirm`] has just succeeded.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.replicated.state().map.clone()
    }

    /// The term in which this coordinator leads, as far as it can tell without asking.
    pub fn term_led(&self) -> Result<u64, NotLeader> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let is_only_voter = metrics.membership_config.voter_ids().count() == 1;
        let has_quorum =
            is_only_voter || metrics.last_quorum_acked.is_some_and(|acked| acked.elapsed() < QUORUM_SILENCE);
        if metrics.state == ServerState::Leader && has_quorum {
            return Ok(metrics.current_term);
        }

        // A leader that has lost its majority does not send callers back to itself.
        let other_leader = metrics.current_leader.filter(|&leader| leader != metrics.id);
        let node = other_leader.and_then(|id| metrics.membership_config.get_node(&id));
        Err(NotLeader(node.map(|node| node.addr.clone())))
    }

    /// Confirms with a majority that this coordinator leads, and returns once the state here has every command that
    /// was committed before the call.
    pub async fn confirm(&self) -> Result<(), NotLeader> {
        self.term_led()?;
        self.with_quorum_timeout(self.raft.ensure_linearizable(ReadPolicy::ReadIndex)).await?;
        Ok(())
    }

    /// Commits a command and applies it. On `NotLeader` the command may still be committed by the next leader.
    pub async fn propose(&self, command: Command) -> Result<Applied, NotLeader> {
        self.term_led()?;
        let response = self.with_quorum_timeout(self.raft.client_write(Proposal(command))).await?;
        Ok(response.data)
    }

    /// Bounds a call that needs a majority, since without one it would wait for ever. Any failure counts as having
    /// lost the lead.
    async fn with_quorum_timeout<T, E>(&self, call: impl Future<Output = Result<T, E>>) -> Result<T, NotLeader> {
        if let Ok(Ok(answer)) = tokio::time::timeout(2 * QUORUM_SILENCE, call).await {
            return Ok(answer);
        }
        match self.term_led() {
            Err(not_leader) => Err(not_leader),
            Ok(_) => Err(NotLeader(None)),
        }
    }

    /// Returns when the leader has sent an entry or a snapshot that this release does not know.
    /// Nothing of it is stored.
    pub async fn met_unknown(&self) -> Unknown {
        let mut met = self.unknown.subscribe();
        loop {
            if let Some(unknown) = met.borrow_and_update().clone() {
                return unknown;
            }
            // The sender is this struct's own, so it cannot close.
            met.changed().await.ok();
        }
    }

    /// Returns when Raft has stopped for good, as it does after a disk error.
    pub async fn failure(&self) -> DiskError {
        let mut metrics = self.raft.metrics();
        loop {
            if let Err(fatal) = &metrics.borrow_watched().running_state {
                return DiskError::from_words(fatal.to_string());
            }
            if metrics.changed().await.is_err() {
                return DiskError::Failed("Raft has stopped".to_owned());
            }
        }
    }
}
