//! Starts the servers of a dev cluster that should run, forms the cluster if it is new, and waits until it serves.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ebb_common::{ClusterMap, Node};
use ebb_net::CallError;
use ebb_proto::v1::{EpochStatus, EpochsRequest, Status};
use ebbd::data_dir::DataDir;
use futures::future::join_all;
use tonic::Code;

use super::directory::DevDir;
use super::server::{Kind, Server};
use crate::cluster::Cluster;
use crate::form;
use crate::output::spinner;
use crate::status::{ClusterStatus, Member, MemberState};

const STARTUP_TIMEOUT: Duration = Duration::from_secs(60);
/// How long one attempt waits for a Raft leader, before the next looks again for coordinators to start.
const LEADER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the listing may take that shows whether the cluster serves.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A server has lost its data directory, which no waiting mends.
///
/// What has been started stays running after this error, since the remedy needs it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Wiped(String);

/// How far one attempt at starting the cluster has got.
enum Progress {
    Serving(Box<Status>),
    /// The cluster has only just been formed, so the next attempt can follow at once.
    Formed,
    Waiting {
        reason: String,
    },
}

/// Returns the status with which the cluster serves.
pub async fn start_until_serving(dev: &DevDir, cluster: &Cluster) -> Result<Status> {
    let start = Instant::now();
    let spinner = spinner("starting");
    loop {
        let reason = match attempt(dev, cluster).await? {
            Progress::Serving(status) => return Ok(*status),
            Progress::Formed => continue,
            Progress::Waiting { reason } => reason,
        };
        if start.elapsed() >= STARTUP_TIMEOUT {
            bail!("the cluster does not serve: {reason}; its logs are in {}", dev.root.join("logs").display());
        }
        spinner.set_message(reason);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Every attempt starts what is missing, since a server that was just killed can look alive to an earlier one.
async fn attempt(dev: &DevDir, cluster: &Cluster) -> Result<Progress> {
    start_all(dev.servers(Kind::Coordinator)).await?;
    // If this fails, the coordinators have no leader, and the next attempt tries again.
    form::found_group(cluster).await.ok();

    let answer = tokio::time::timeout(LEADER_TIMEOUT, cluster.status()).await;
    match answer.unwrap_or(Err(CallError::NoLeader)) {
        Ok(_) => {}
        // This is how coordinators say that they hold no cluster.
        Err(CallError::Refused(refusal)) if refusal.code() == Code::FailedPrecondition => {
            start_all(dev.servers(Kind::Datanode)).await?;
            form_cluster(dev, cluster).await?;
            return Ok(Progress::Formed);
        }
        Err(error) => return Ok(Progress::Waiting { reason: error.to_string() }),
    }

    start_all(nodes_to_run(dev, cluster).await?).await?;
    match check_serving(dev, cluster).await {
        Ok(status) => Ok(Progress::Serving(Box::new(status))),
        Err(error) if error.is::<Wiped>() => Err(error),
        Err(error) => Ok(Progress::Waiting { reason: error.to_string() }),
    }
}

/// Starts servers side by side. It lets every start finish, so that none is left half done when another fails.
pub async fn start_all(servers: impl IntoIterator<Item = Server>) -> Result<()> {
    let starts = servers.into_iter().map(|server| async move { server.start().await });
    for outcome in join_all(starts).await {
        outcome?;
    }
    Ok(())
}

/// Forms the cluster from the nodes that it was made with. Those from `dev add-node` join by a bootstrap.
async fn form_cluster(dev: &DevDir, cluster: &Cluster) -> Result<()> {
    let manifest = &dev.manifest;
    let mut nodes = Vec::new();
    for server in dev.servers(Kind::Datanode).take(manifest.first_nodes() as usize) {
        nodes.push(server.address()?.to_string());
    }
    let options = form::Options {
        nodes,
        replicas: manifest.replicas,
        layout: manifest.layout,
        settings: manifest.settings.clone(),
    };

    let Err(error) = form::form(cluster, options).await else { return Ok(()) };
    match error.downcast_ref() {
        // The cluster has been formed meanwhile.
        Some(CallError::Refused(refusal)) if refusal.code() == Code::AlreadyExists => Ok(()),
        // The coordinators refuse data nodes that have been in a cluster, which means that they have lost its state.
        Some(CallError::Refused(refusal)) if refusal.code() == Code::FailedPrecondition => {
            bail!(Wiped(error.to_string()))
        }
        _ => Err(error),
    }
}

/// The members that should run, and the nodes that have yet to be bootstrapped.
async fn nodes_to_run(dev: &DevDir, cluster: &Cluster) -> Result<Vec<Server>> {
    let map = cluster.map().await?;
    let epochs = cluster.admin(|mut admin| async move { admin.get_epochs(EpochsRequest {}).await }).await?.epochs;
    let is_wanted = |server: &Server| match map.node_named(&server.name) {
        Ok(member) => should_run(&map, member),
        // A node that is not a member has either left for good, or not joined yet.
        Err(_) => !was_ever_a_member(&server.name, &epochs),
    };
    Ok(dev.servers(Kind::Datanode).filter(is_wanted).collect())
}

fn was_ever_a_member(name: &str, epochs: &[EpochStatus]) -> bool {
    epochs.iter().any(|epoch| {
        let mut members = epoch.on.iter().chain(&epoch.asleep).chain(&epoch.down);
        members.any(|member| member == name)
    })
}

/// A member runs unless it is asleep. A dead one that is being decommissioned is not brought back either.
fn should_run(map: &ClusterMap, member: &Node) -> bool {
    let is_given_up = member.state.is_down() && map.is_leaving(member.id);
    !member.state.is_asleep() && !is_given_up
}

/// Returns the status if the cluster serves. Any error but [`Wiped`] means that it does not serve yet.
async fn check_serving(dev: &DevDir, cluster: &Cluster) -> Result<Status> {
    let map = cluster.map().await?;
    let status = ClusterStatus::from(cluster.fresh_status().await?);
    let lacks_its_disk =
        |member: &Node| status.nodes.iter().any(|node| node.name == member.name && node.lacks_its_disk);
    for member in map.members().filter(|member| should_run(&map, member) && !lacks_its_disk(member)) {
        check_identity(dev, cluster, member).await?;
    }

    let is_waiting_for_a_node = status.nodes.iter().any(|node| is_awaited(&map, node));
    ensure!(status.reply.unavailable_partitions == 0 && !is_waiting_for_a_node, "{}", status.reply.summary);

    // A listing needs an answer for every partition.
    let bucket = cluster.client().await?.with_timeout(PROBE_TIMEOUT).bucket("default")?;
    bucket.list_page("", None, 1).await?;
    Ok(status.reply)
}

/// Checks that the process which runs under a member's name has that member's identity, and so its data.
async fn check_identity(dev: &DevDir, cluster: &Cluster, member: &Node) -> Result<()> {
    let name = &member.name;
    let server = dev.node(name)?;
    let address = server.address()?.to_string();
    if cluster.identify(&address).await?.id == member.id {
        return Ok(());
    }

    // A node that has set its damaged store aside is rebuilt without any help, so that is a reason to wait.
    let has_set_store_aside = DataDir::aside_dir(&server.dir(), member.id.0).exists();
    ensure!(!has_set_store_aside, "{name} starts anew after damage");

    bail!(Wiped(format!(
        "the data directory of {name} was wiped or replaced; put the old one back, or rebuild it with \
         `ecadmin bootstrap-node {address} --replace`"
    )))
}

/// Whether the coordinators have yet to see that a node is back.
fn is_awaited(map: &ClusterMap, node: &Member) -> bool {
    if node.is_silent {
        return true;
    }
    let is_left_off = map.node_named(&node.name).is_ok_and(|member| !should_run(map, member));
    node.state == MemberState::Down && !is_left_off && !node.lacks_its_disk
}
