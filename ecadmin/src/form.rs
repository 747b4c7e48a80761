//! `form`: makes a cluster of servers that are running and empty.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use ebb_common::Settings;
use ebb_proto::internal::coordinator_client::CoordinatorClient;
use ebb_proto::internal::{DescribeRequest, Seat, Seats};
use ebb_proto::v1::FormRequest;
use futures::future::{join_all, try_join_all};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::Output;
use crate::watch::watch;

#[derive(Clone, Copy, Default, PartialEq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Layout {
    /// A few primaries hold one copy of everything, so that the other nodes can sleep
    #[default]
    EqualWork,
    /// Every node holds a share by its capacity; for clusters that rarely sleep
    Uniform,
}

impl From<Layout> for ebb_common::Layout {
    fn from(layout: Layout) -> Self {
        match layout {
            Layout::EqualWork => Self::EqualWork,
            Layout::Uniform => Self::Uniform,
        }
    }
}

#[derive(Args)]
pub struct Options {
    /// The data nodes, as HOST:PORT, from the one that sleeps last to the one that sleeps first
    #[arg(required = true, value_name = "ADDRESS")]
    pub nodes: Vec<String>,
    /// Copies of each key
    #[arg(long, default_value_t = 3, value_name = "R")]
    pub replicas: u32,
    /// How partitions are placed
    #[arg(long, value_enum, default_value_t)]
    pub layout: Layout,
    /// A setting, as `settings list` shows them; may be repeated
    #[arg(long = "set", value_name = "NAME=VALUE")]
    pub settings: Vec<String>,
}

/// Makes a Raft group of the configured coordinators, unless one is in a group. For that every one
/// must answer, since one that is silent may hold the cluster's state.
pub async fn found_group(cluster: &Cluster) -> Result<()> {
    let addresses = &cluster.config.coordinators;
    let describe = |link| async { CoordinatorClient::new(link).describe(DescribeRequest {}).await };
    let answers = join_all(addresses.iter().map(|address| cluster.ask("coordinator", address, describe))).await;
    if answers.iter().flatten().any(|answer| !answer.group.is_empty()) {
        return Ok(());
    }
    let seat = |(answer, address): (Result<_>, &String)| {
        answer.map(|it: ebb_proto::internal::Description| Seat { id: it.id, address: address.clone(), votes: true })
    };
    let seats: Vec<Seat> = answers.into_iter().zip(addresses).map(seat).collect::<Result<_>>()?;
    let ids: BTreeSet<u64> = seats.iter().map(|seat| seat.id).collect();
    ensure!(ids.len() == seats.len(), "two of the coordinators' addresses lead to the same server");
    let found = |link| async { CoordinatorClient::new(link).found(Seats { seats }).await };
    cluster.ask("coordinator", &addresses[0], found).await.map(drop)
}

pub async fn form(cluster: &Cluster, options: Options) -> Result<()> {
    let Options { nodes, replicas, layout, settings } = options;
    Settings::for_new_cluster(nodes.len(), replicas, layout.into(), &settings)?;
    let nodes = try_join_all(nodes.iter().map(|address| cluster.identify(address))).await?;
    found_group(cluster).await?;
    let request = &FormRequest { nodes, replicas, settings, layout: ebb_common::Layout::from(layout).into() };
    Ok(cluster.admin(|mut admin| async move { admin.form(request.clone()).await }).await.map(drop)?)
}

pub async fn run(cluster: &Cluster, options: Options, out: Output) -> Result<()> {
    form(cluster, options).await?;
    let status = watch(cluster, None, |status| Ok(status.settled)).await?;
    let (coordinators, nodes) = (status.coordinators.len(), status.nodes.len());
    out.print(&json!({ "coordinators": coordinators, "nodes": nodes }), || {
        format!("serving, with {coordinators} coordinators and {nodes} data nodes")
    })
}
