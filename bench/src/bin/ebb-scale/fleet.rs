//! Data nodes that hold no data. Each has its own connection and heartbeat, and they share one copy of the map.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ebb_common::limits::HEARTBEAT;
use ebb_common::{ClusterMap, Node, NodeId, NodeState, Partition, PartitionProgress, Report, Usage};
use ebb_net::{Coordinators, MapFollower};
use ebb_proto::internal::control_client::ControlClient;
use ebb_proto::v1::FormRequest;
use ebb_proto::v1::admin_client::AdminClient;
use prost::Message;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use crate::group::Group;

/// The address that every node claims. Nothing ever calls it.
const ADDRESS: &str = "127.0.0.1:0";
/// The size that every partition is reported to have.
const PARTITION_BYTES: u64 = 16 << 20;
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(120);

type Reports = HashMap<NodeId, Report>;

/// All the simulated data nodes. Each of their tasks has a clone.
#[derive(Clone)]
pub struct Fleet {
    pub maps: Arc<MapFollower>,
    /// What each running node says in its next heartbeat. It is worked out anew for every map.
    reports: watch::Sender<Reports>,
    counters: Arc<Counters>,
}

/// Counts the heartbeats of all the nodes as they are sent.
#[derive(Default)]
struct Counters {
    heartbeats: AtomicU64,
    bytes: AtomicU64,
    failed: AtomicU64,
}

/// The heartbeats that have been sent up to some moment.
pub struct Traffic {
    pub heartbeats: u64,
    /// Their encoded size, all together.
    pub bytes: u64,
    /// How many of them failed.
    pub failed: u64,
}

/// Whether the partition's generation has started, and no holder is still catching up.
fn is_settled(partition: &Partition) -> bool {
    partition.started && partition.catching_up().next().is_none()
}

/// What each running node says under this map, if it starts its generations and catches up at once.
fn reports(map: &ClusterMap) -> Reports {
    let blank = Report { address: ADDRESS.to_owned(), epoch: map.epoch, reaches_all: true, ..Report::default() };
    let running = map.nodes.iter().filter(|node| node.state != NodeState::Off);
    let mut reports: Reports = running.map(|node| (node.id, Report { node: node.id, ..blank.clone() })).collect();
    for partition in &map.partitions {
        let range = partition.range;
        let usage = Usage { range, bytes: PARTITION_BYTES, median: Some(range.end), hits: 1.0, reads: 0.5 };
        for id in &partition.read {
            if let Some(reader) = reports.get_mut(id) {
                reader.usage.push(usage);
            }
        }

        if !is_settled(partition)
            && let Some(leader) = reports.get_mut(&partition.leader)
        {
            let current = partition.write.iter().copied().filter(|&id| partition.is_kept_current_on(id)).collect();
            leader.progress.push(PartitionProgress {
                range,
                generation: partition.generation,
                current,
                behind: Vec::new(),
            });
        }
    }
    reports
}

impl Fleet {
    /// Forms a cluster of `count` nodes, starts their heartbeats, and waits until it has settled.
    pub async fn form(group: &Group, count: u32, settings: &[String]) -> Result<Fleet> {
        // Each node's connection takes a file descriptor.
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;

        let node = |number| {
            let id = NodeId(rand::random());
            let name = format!("node-{number}");
            Node { id, name, address: ADDRESS.to_owned(), capacity: 1 << 42, ..Node::default() }
        };
        let nodes = (1..=count).map(node).collect();
        let request = &FormRequest { nodes, replicas: 3, settings: settings.to_vec(), ..FormRequest::default() };
        group.call(|link| async move { AdminClient::new(link).form(request.clone()).await }).await?;

        let maps = Arc::new(MapFollower::connect(group.dial()?).await?);
        let fleet = Fleet { maps, reports: watch::Sender::default(), counters: Arc::default() };
        tokio::spawn(fleet.clone().follow());
        for node in &request.nodes {
            tokio::spawn(fleet.clone().beat(node.id, group.dial()?, fleet.maps.map().usage_interval()));
        }
        fleet.settled_at(count).await?;
        Ok(fleet)
    }

    pub fn traffic(&self) -> Traffic {
        Traffic {
            heartbeats: self.counters.heartbeats.load(Ordering::Relaxed),
            bytes: self.counters.bytes.load(Ordering::Relaxed),
            failed: self.counters.failed.load(Ordering::Relaxed),
        }
    }

    /// Waits until the nodes up to rank `level` are on, the others are off, and every partition has settled.
    pub async fn settled_at(&self, level: u32) -> Result<()> {
        let is_done = |map: &Arc<ClusterMap>| {
            let due = |rank| if rank <= level { NodeState::On } else { NodeState::Off };
            let are_switched = (1..).zip(&map.nodes).all(|(rank, node)| node.state == due(rank));
            are_switched && map.partitions.iter().all(is_settled)
        };
        let mut maps = self.maps.subscribe();
        timeout(PATIENCE, maps.wait_for(is_done)).await.context("the cluster does not settle")??;
        Ok(())
    }

    /// Keeps the reports up to date with the map.
    async fn follow(self) -> Result<()> {
        let mut maps = self.maps.subscribe();
        loop {
            let map = maps.borrow_and_update().clone();
            self.reports.send_replace(tokio::task::spawn_blocking(move || reports(&map)).await?);
            maps.changed().await?;
        }
    }

    /// Sends one node's heartbeats while it is running. Only one in each `usage_interval` carries its usage.
    async fn beat(self, id: NodeId, coordinators: Coordinators, usage_interval: Duration) {
        // The nodes start at random moments, so that they do not all report at once.
        sleep(HEARTBEAT.mul_f64(rand::random())).await;
        let mut usage_due = Instant::now() + usage_interval.mul_f64(rand::random());
        let mut ticks = interval(HEARTBEAT);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            let keeps_usage = Instant::now() < usage_due;
            let Some(mut report) = self.reports.borrow().get(&id).cloned() else { continue };
            if keeps_usage {
                report.usage = Vec::new();
                report.keeps_usage = true;
            } else {
                usage_due = Instant::now() + usage_interval;
            }

            let report = &report;
            let call = |link| async move { ControlClient::new(link).heartbeat(report.clone()).await };
            let has_failed = coordinators.call(HEARTBEAT_TIMEOUT, Duration::ZERO, call).await.is_err();
            self.counters.heartbeats.fetch_add(1, Ordering::Relaxed);
            self.counters.bytes.fetch_add(report.encoded_len() as u64, Ordering::Relaxed);
            self.counters.failed.fetch_add(has_failed.into(), Ordering::Relaxed);
        }
    }
}
