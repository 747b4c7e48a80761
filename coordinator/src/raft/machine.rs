//! Applies Raft's log to the state, which lives in memory and reaches RocksDB as snapshots.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use bytes::Bytes;
use ebb_common::command::Kind;
use ebb_common::{Command, Epoch, StateImage};
use ebb_proto::raft as pb;
use ebb_proto::v1::MapUpdate;
use ebb_proto::v1::map_update::Update;
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{BasicNode, EntryPayload, RaftSnapshotBuilder};
use prost::Message;
use tokio::sync::{Mutex, watch};

use super::disk::{Disk, Durability, SNAPSHOT};
use super::unknown::{check_level, decode_image};
use super::wire::{LeaderId, LogId, SnapshotMeta, StoredMembership, Wire};
use super::{Applied, Proposal, Types};
use ebb_control::state::State;

/// A follower of the map that is further behind than this gets the whole map.
const RECENT_CHANGES: usize = 64;

pub(super) type Snapshot = openraft::Snapshot<LeaderId, u64, BasicNode, Bytes>;

/// The state as this coordinator has applied it, and the changes that led to its map.
#[derive(Default)]
pub struct Replicated {
    state: RwLock<State>,
    /// By the epoch that each leads on from, oldest first.
    pub recent: watch::Sender<VecDeque<(Epoch, MapUpdate)>>,
}

impl Replicated {
    pub fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn state_mut(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn apply(&self, command: Command) -> Applied {
        self.state_mut().apply(&command)?;
        let map = self.state().map.clone();
        if let Some(Kind::Change(change)) = command.kind {
            let update = (change.parent, MapUpdate { update: Some(Update::Change(change)), digest: map.digest() });
            self.recent.send_modify(|recent| {
                recent.drain(..recent.len().saturating_sub(RECENT_CHANGES - 1));
                recent.push_back(update);
            });
        }
        Ok(map.epoch)
    }

    fn replace(&self, state: State) {
        *self.state_mut() = state;
        self.recent.send_replace(VecDeque::new());
    }
}

pub(super) struct Machine {
    snapshots: Snapshots,
    replicated: Arc<Replicated>,
    applied: SnapshotMeta,
}

#[derive(Clone)]
struct Snapshots {
    disk: Disk,
    /// The last entry in the saved snapshot. One being built must not replace a newer one just installed.
    saved: Arc<Mutex<Option<LogId>>>,
}

impl Snapshots {
    fn load(&self) -> io::Result<Option<Snapshot>> {
        let convert = |saved: pb::Snapshot| Ok(Snapshot { meta: Wire::from_wire(saved.meta)?, snapshot: saved.image });
        self.disk.get(SNAPSHOT)?.map(convert).transpose()
    }

    async fn save(&self, meta: &SnapshotMeta, image: Bytes) -> io::Result<()> {
        let mut saved = self.saved.lock().await;
        if meta.last_log_id >= *saved {
            self.disk.put(SNAPSHOT, &pb::Snapshot { meta: meta.clone().to_wire(), image }, Durability::Synced).await?;
            *saved = meta.last_log_id;
        }
        Ok(())
    }
}

impl Machine {
    pub fn open(disk: Disk) -> io::Result<Machine> {
        let snapshots = Snapshots { disk, saved: Arc::default() };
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

pub(super) struct SnapshotBuilder {
    snapshots: Snapshots,
    meta: SnapshotMeta,
    image: StateImage,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let image = Bytes::from(self.image.encode_to_vec());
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
                EntryPayload::Normal(Proposal(command)) => Some(self.replicated.apply(command)),
                EntryPayload::Membership(membership) => {
                    self.applied.last_membership = StoredMembership::new(Some(entry.log_id), membership);
                    None
                }
                EntryPayload::Blank => None,
            };
            check_level(&self.replicated.state().map)?;
            if let Some(responder) = responder {
                responder.send(applied.unwrap_or_else(|| Ok(self.replicated.state().map.epoch)));
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder {
            snapshots: self.snapshots.clone(),
            meta: self.applied.clone(),
            image: self.replicated.state().image(),
        }
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, image: Bytes) -> io::Result<()> {
        let state = State::from_image(decode_image(image.clone())?);
        self.snapshots.save(meta, image).await?;
        self.replicated.replace(state);
        self.applied = meta.clone();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        self.snapshots.load()
    }
}
