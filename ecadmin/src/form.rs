//! `form`: makes a cluster of servers that are running and empty. See "Start" in `docs/deployment.md`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use ebb_common::Settings;
use ebb_proto::internal::coordinator_client::CoordinatorClient;
use ebb_proto::internal::{DescribeRequest, Description, Seat, Seats};
use ebb_proto::v1::FormRequest;
use futures::future::{join_all, try_join_all};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::Output;
use crate::watch::watch;

/// A cluster's layout, as the command line and a dev cluster's manifest name it.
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

/// The arguments of `form`.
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

/// Forms the cluster, and waits until it has settled.
pub async fn run(cluster: &Cluster, options: Options, out: Output) -> Result<()> {
    form(cluster, options).await?;
    let status = watch(cluster, None, |status| Ok(status.reply.settled)).await?;

    let coordinators = status.coordinators.len();
    let nodes = status.nodes.len();
    out.print(&json!({ "coordinators": coordinators, "nodes": nodes }), || {
        format!("serving, with {coordinators} coordinators and {nodes} data nodes")
    })
}

/// Has the coordinators commit the cluster's first map. It does not wait for the data nodes to serve.
pub async fn form(cluster: &Cluster, options: Options) -> Result<()> {
    let Options { nodes: addresses, replicas, layout, settings } = options;
    let layout = ebb_common::Layout::from(layout);
    // Invalid settings are refused here, before any server is touched.
    Settings::for_new_cluster(addresses.len(), replicas, layout, &settings)?;

    let nodes = try_join_all(addresses.iter().map(|address| cluster.identify(address))).await?;
    found_group(cluster).await?;

    let request = &FormRequest { nodes, replicas, settings, layout: layout.into() };
    cluster.admin(|mut admin| async move { admin.form(request.clone()).await }).await?;
    Ok(())
}

/// Makes a Raft group of the configured coordinators, unless one of them is in a group already.
///
/// For a new group every coordinator must answer, since one that is silent may hold the cluster's state.
pub async fn found_group(cluster: &Cluster) -> Result<()> {
    let addresses = &cluster.config.coordinators;
    let answers = join_all(addresses.iter().map(|address| describe_coordinator(cluster, address))).await;

    let has_a_group = answers.iter().flatten().any(|description| !description.group.is_empty());
    if has_a_group {
        return Ok(());
    }

    let mut seats = Vec::new();
    for (address, answer) in addresses.iter().zip(answers) {
        seats.push(Seat { id: answer?.id, address: address.clone(), votes: true });
    }
    let distinct_ids: BTreeSet<u64> = seats.iter().map(|seat| seat.id).collect();
    ensure!(distinct_ids.len() == seats.len(), "two of the coordinators' addresses lead to the same server");

    let found = |link| async { CoordinatorClient::new(link).found(Seats { seats }).await };
    cluster.ask("coordinator", &addresses[0], found).await?;
    Ok(())
}

async fn describe_coordinator(cluster: &Cluster, address: &str) -> Result<Description> {
    let describe = |link| async { CoordinatorClient::new(link).describe(DescribeRequest {}).await };
    cluster.ask("coordinator", address, describe).await
}
