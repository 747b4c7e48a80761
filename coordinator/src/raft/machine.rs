//! Applies Raft's log to the state, which lives in memory and reaches RocksDB as snapshots.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use bytes::Bytes;
use ebb_common::command::Kind;
use ebb_common::{Change, ClusterMap, Command, Epoch, StateImage};
use ebb_control::state::State;
use ebb_proto::raft as pb;
use ebb_proto::v1::MapUpdate;
use ebb_proto::v1::map_update::Update;
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{BasicNode, EntryPayload, RaftSnapshotBuilder};
use prost::Message;
use tokio::sync::{Mutex, watch};
use tokio::task::spawn_blocking;

use super::disk::{Disk, Durability, SNAPSHOT};
use super::unknown::{check_level, decode_image};
use super::wire::{LeaderId, LogId, SnapshotMeta, StoredMembership, Wire};
use super::{Applied, Proposal, Types};

/// How many changes to the map are kept. A follower of the map that is further behind gets the whole map.
const RECENT_CHANGES: usize = 64;

/// A snapshot as openraft handles it. Its data is an encoded [`StateImage`].
pub(super) type Snapshot = openraft::Snapshot<LeaderId, u64, BasicNode, Bytes>;

/// The state as this coordinator has applied it, and the changes that led to its map.
#[derive(Default)]
pub struct Replicated {
    state: RwLock<State>,
    /// The latest changes to the map, oldest first. Installing a snapshot empties it. Subscribers hear of both.
    pub recent: watch::Sender<VecDeque<RecentChange>>,
}

/// A change to the map, ready to be sent to its followers.
#[derive(Clone)]
pub struct RecentChange {
    /// The epoch of the map that the change applies to.
    pub parent: Epoch,
    /// The epoch of the map that it leads to.
    epoch: Epoch,
    pub update: MapUpdate,
}

impl Replicated {
    /// Locks the state for reading. No entry is applied until the guard is dropped.
    pub fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn state_mut(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn apply(&self, command: &Command) -> Applied {
        // This also keeps a large map from being freed under the lock.
        let map = self.state().map.clone();
        let Some(Kind::Change(change)) = &command.kind else {
            self.state_mut().apply(command)?;
            return Ok(map.epoch);
        };

        // Heartbeats wait while the state is locked, so what takes long for a large map is done before. Nothing else
        // changes the state meanwhile, since openraft applies entries and installs snapshots one at a time.
        let next = Arc::new(map.apply(change)?);
        let digest = next.digest();
        self.state_mut().apply_with(command, Some(next.clone()))?;
        self.publish(change.clone(), next.epoch, digest);
        Ok(next.epoch)
    }

    /// The digest of a map that this coordinator has applied. It takes long to work out, and is mostly known already.
    pub fn digest_of(&self, map: &ClusterMap) -> u32 {
        let known = self.recent.borrow().back().filter(|last| last.epoch == map.epoch).map(|last| last.update.digest);
        known.unwrap_or_else(|| map.digest())
    }

    /// Offers a change to the map's followers, with the epoch and the digest of the map that it has led to.
    fn publish(&self, change: Change, epoch: Epoch, digest: u32) {
        let parent = change.parent;
        let update = MapUpdate { update: Some(Update::Change(change)), digest };
        self.recent.send_modify(|recent| {
            if recent.len() >= RECENT_CHANGES {
                recent.pop_front();
            }
            recent.push_back(RecentChange { parent, epoch, update });
        });
    }

    fn replace(&self, state: State) {
        *self.state_mut() = state;
        self.recent.send_replace(VecDeque::new());
    }
}

/// The state machine that openraft drives.
pub(super) struct Machine {
    snapshots: Snapshots,
    replicated: Arc<Replicated>,
    /// The last entry that has been applied, and the group's members as of that entry.
    applied: SnapshotMeta,
}

/// The one snapshot on disk. Both the building of a snapshot and the installing of the leader's replace it.
#[derive(Clone)]
struct Snapshots {
    disk: Disk,
    /// The last entry in the snapshot that this process saved last. The lock is held while one is saved.
    saved_through: Arc<Mutex<Option<LogId>>>,
}

impl Snapshots {
    fn load(&self) -> io::Result<Option<Snapshot>> {
        let Some(saved) = self.disk.get::<pb::Snapshot>(SNAPSHOT)? else { return Ok(None) };
        Ok(Some(Snapshot { meta: Wire::from_wire(saved.meta)?, snapshot: saved.image }))
    }

    async fn save(&self, meta: &SnapshotMeta, image: Bytes) -> io::Result<()> {
        let mut saved_through = self.saved_through.lock().await;
        // A snapshot that was being built must not replace a newer one that has been installed meanwhile.
        if meta.last_log_id < *saved_through {
            return Ok(());
        }

        let snapshot = pb::Snapshot { meta: meta.clone().to_wire(), image };
        self.disk.put(SNAPSHOT, &snapshot, Durability::Synced).await?;
        *saved_through = meta.last_log_id;
        Ok(())
    }
}

impl Machine {
    /// Starts from the saved snapshot, if there is one. openraft then applies the entries that follow it.
    pub fn open(disk: Disk) -> io::Result<Machine> {
        let snapshots = Snapshots { disk, saved_through: Arc::default() };
        let mut machine = Machine { snapshots, replicated: Arc::default(), applied: SnapshotMeta::default() };
        if let Some(Snapshot { meta, snapshot }) = machine.snapshots.load()? {
            machine.replicated.replace(State::from_image(decode_image(snapshot)?));
            machine.applied = meta;
        }
        Ok(machine)
    }

    pub fn replicated(&self) -> Arc<Replicated> {
        self.replicated.clone()
    }
}

/// A copy of the state at one entry, which is encoded and saved while the machine goes on.
pub(super) struct SnapshotBuilder {
    snapshots: Snapshots,
    meta: SnapshotMeta,
    image: Arc<StateImage>,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let image = self.image.clone();
        let image = Bytes::from(spawn_blocking(move || image.encode_to_vec()).await?);
        self.snapshots.save(&self.meta, image.clone()).await?;
        Ok(Snapshot { meta: self.meta.clone(), snapshot: image })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Bytes;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.applied.last_log_id = Some(entry.log_id);
            let applied = match entry.payload {
                EntryPayload::Normal(Proposal(command)) => {
                    // A large map, or a wait for the lock, must not hold up the thread that carries Raft's calls.
                    let replicated = self.replicated.clone();
                    Some(spawn_blocking(move || replicated.apply(&command)).await?)
                }
                EntryPayload::Membership(membership) => {
                    self.applied.last_membership = StoredMembership::new(Some(entry.log_id), membership);
                    None
                }
                EntryPayload::Blank => None,
            };
            check_level(&self.replicated.state().map)?;
            if let Some(responder) = responder {
                // An entry with no command leaves the map as it is.
                let answer = applied.unwrap_or_else(|| Ok(self.replicated.state().map.epoch));
                responder.send(answer);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder {
            snapshots: self.snapshots.clone(),
            meta: self.applied.clone(),
            image: Arc::new(self.replicated.state().image()),
        }
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, image: Bytes) -> io::Result<()> {
        let encoded = image.clone();
        let state = spawn_blocking(move || decode_image(encoded).map(State::from_image)).await??;
        self.snapshots.save(meta, image).await?;
        self.replicated.replace(state);
        self.applied = meta.clone();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        self.snapshots.load()
    }
}
