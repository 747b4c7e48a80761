//! Data nodes that hold no data. Each has its own connection and heartbeat, and they share one copy of the map.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ebb_common::limits::HEARTBEAT;
use ebb_common::{ClusterMap, Node, NodeId, NodeState, PartitionProgress, Report, Usage};
use ebb_net::{Coordinators, MapFollower};
use ebb_proto::internal::control_client::ControlClient;
use ebb_proto::v1::FormRequest;
use ebb_proto::v1::admin_client::AdminClient;
use prost::Message;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use crate::group::Group;

/// Nothing calls it.
const ADDRESS: &str = "127.0.0.1:0";
const PARTITION_BYTES: u64 = 16 << 20;
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(120);

type Reports = HashMap<NodeId, Report>;

#[derive(Clone)]
pub struct Fleet {
    pub maps: Arc<MapFollower>,
    reports: watch::Sender<Reports>,
    pub heartbeats: Arc<AtomicU64>,
    pub bytes: Arc<AtomicU64>,
    pub failed: Arc<AtomicU64>,
}

/// What each running node says under this map, if it starts its generations and catches up at once.
fn reports(map: &ClusterMap) -> Reports {
    let blank = Report { address: ADDRESS.to_owned(), epoch: map.epoch, reaches_all: true, ..Report::default() };
    let running = map.nodes.iter().filter(|node| node.state != NodeState::Off);
    let mut reports: Reports = running.map(|node| (node.id, Report { node: node.id, ..blank.clone() })).collect();
    for partition in &map.partitions {
        let (range, generation) = (partition.range, partition.generation);
        let usage = Usage { range, bytes: PARTITION_BYTES, median: Some(range.end), hits: 1.0, reads: 0.5 };
        partition.read.iter().for_each(|id| reports.get_mut(id).into_iter().for_each(|it| it.usage.push(usage)));
        if (!partition.started || partition.catching_up().next().is_some())
            && let Some(leader) = reports.get_mut(&partition.leader)
        {
            let current = partition.write.iter().copied().filter(|&id| partition.is_kept_current_on(id)).collect();
            leader.progress.push(PartitionProgress { range, generation, current });
        }
    }
    reports
}

impl Fleet {
    pub async fn form(group: &Group, count: u32, settings: &[String]) -> Result<Fleet> {
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
        let node = |number| {
            let (id, name) = (NodeId(rand::random()), format!("node-{number}"));
            Node { id, name, address: ADDRESS.to_owned(), capacity: 1 << 42, ..Node::default() }
        };
        let nodes = (1..=count).map(node).collect();
        let request = &FormRequest { nodes, replicas: 3, settings: settings.to_vec(), ..FormRequest::default() };
        group.call(|link| async move { AdminClient::new(link).form(request.clone()).await }).await?;

        let maps = Arc::new(MapFollower::connect(group.dial()?).await?);
        let [heartbeats, bytes, failed] = Default::default();
        let fleet = Fleet { maps, reports: watch::Sender::default(), heartbeats, bytes, failed };
        tokio::spawn(fleet.clone().follow());
        for node in &request.nodes {
            tokio::spawn(fleet.clone().beat(node.id, group.dial()?, fleet.maps.map().usage_interval()));
        }
        fleet.settled_at(count).await.map(|()| fleet)
    }

    pub async fn settled_at(&self, level: u32) -> Result<()> {
        let is_settled = |map: &Arc<ClusterMap>| {
            let due = |rank| if rank <= level { NodeState::On } else { NodeState::Off };
            (1..).zip(&map.nodes).all(|(rank, node)| node.state == due(rank))
                && map.partitions.iter().all(|it| it.started && it.catching_up().next().is_none())
        };
        let mut maps = self.maps.subscribe();
        timeout(PATIENCE, maps.wait_for(is_settled)).await.context("the cluster does not settle")??;
        Ok(())
    }

    async fn follow(self) -> Result<()> {
        let mut maps = self.maps.subscribe();
        loop {
            let map = maps.borrow_and_update().clone();
            self.reports.send_replace(tokio::task::spawn_blocking(move || reports(&map)).await?);
            maps.changed().await?;
        }
    }

    async fn beat(self, id: NodeId, coordinators: Coordinators, usage_interval: Duration) {
        sleep(HEARTBEAT.mul_f64(rand::random())).await;
        let (mut ticks, mut usage_due) = (interval(HEARTBEAT), Instant::now() + usage_interval.mul_f64(rand::random()));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            let keeps_usage = Instant::now() < usage_due;
            let Some(mut report) = self.reports.borrow().get(&id).cloned() else { continue };
            if keeps_usage {
                (report.usage, report.keeps_usage) = (Vec::new(), true);
            } else {
                usage_due = Instant::now() + usage_interval;
            }
            let report = &report;
            let call = |link| async move { ControlClient::new(link).heartbeat(report.clone()).await };
            let has_failed = coordinators.call(HEARTBEAT_TIMEOUT, Duration::ZERO, call).await.is_err();
            self.heartbeats.fetch_add(1, Ordering::Relaxed);
            self.bytes.fetch_add(report.encoded_len() as u64, Ordering::Relaxed);
            self.failed.fetch_add(has_failed.into(), Ordering::Relaxed);
        }
    }
}
