//! `dev up`: makes the cluster if need be, starts what should run, and waits until it serves.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use clap::Args;
use ebb_common::{ClusterMap, Node, Settings};
use ebb_net::CallError;
use ebb_proto::v1::{EpochsRequest, NodeStatus, Status};
use futures::future::join_all;
use serde_json::json;
use tonic::Code;

use super::layout::{self, DevDir, Manifest};
use super::process::{Kind, Server};
use crate::args::CONFIG_VARIABLE;
use crate::cluster::Cluster;
use crate::form::{self, Layout};
use crate::output::{Output, progress};
use crate::settings;
use ebbd::data_dir::DataDir;

const MAX_NODES: i64 = 200;
const TIMEOUT: Duration = Duration::from_secs(60);
/// How long one turn waits for a leader, before it looks again for coordinators to start.
const LOOK: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(50);

#[derive(Args)]
pub struct Options {
    /// Data nodes [default: 10]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_NODES))]
    nodes: Option<u32>,
    /// Copies of each key [default: 3]
    #[arg(long, value_name = "R")]
    replicas: Option<u32>,
    /// How partitions are placed [default: equal-work]
    #[arg(long, value_enum)]
    layout: Option<Layout>,
    /// What each data node of a new cluster may store [default: the size of the file system]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<ByteSize>,
    /// A setting, as `settings list` shows them; may be repeated
    #[arg(long = "set", value_name = "NAME=VALUE")]
    settings: Vec<String>,
}

pub async fn run(root: PathBuf, options: Options, out: Output) -> Result<()> {
    let Options { nodes, replicas, layout, capacity, settings } = options;
    let manifest = Manifest {
        nodes: nodes.unwrap_or(10),
        added: 0,
        replicas: replicas.unwrap_or(3),
        layout: layout.unwrap_or_default(),
        settings: settings.clone(),
    };
    if !DevDir::exists(&root) {
        Settings::for_new_cluster(
            manifest.nodes as usize,
            manifest.replicas,
            manifest.layout.into(),
            &manifest.settings,
        )?;
        ensure!(!root.is_file(), "{} is a file, not a directory", root.display());
        std::fs::create_dir_all(&root).with_context(|| format!("cannot make the directory {}", root.display()))?;
    }
    let _lock = layout::lock(&root, layout::COMMAND_LOCK, false)?;
    let is_new = !DevDir::exists(&root);
    let dev = if is_new { DevDir::create(root, manifest, capacity)? } else { DevDir::open(root)? };
    ensure!(
        layout.is_none_or(|it| it == dev.manifest.layout),
        "the cluster in {} has another layout; choose another --dir",
        dev.root.display()
    );
    check_unchanged(&dev, nodes, replicas, &settings)?;
    dev.refresh()?;

    let was_stopped = dev.all_servers().all(|it| matches!(it.pid(), Ok(None)));
    let cluster = Cluster::load(Some(&dev.client_config()))?;
    let status = match bring_up(&dev, &cluster).await {
        Err(error) if was_stopped && !error.is::<Wiped>() => return super::down(&dev).await.and(Err(error)),
        outcome => outcome?,
    };
    start_all(dev.servers(Kind::Gateway)).await?;
    if !is_new && !settings.is_empty() {
        settings::change(&cluster, settings).await?;
    }

    let (config, on) = (dev.client_config(), status.nodes_on);
    let dashboard = cluster.config.coordinators.first().map(|address| format!("http://{address}/")).unwrap_or_default();
    let document =
        json!({ "dir": dev.root, "config": config, "nodes": status.ranked_nodes(), "on": on, "dashboard": dashboard });
    out.print(&document, || {
        let is_default = super::default_dir().is_ok_and(|default| default == dev.root);
        let is_chosen = std::env::var_os(CONFIG_VARIABLE).map_or(is_default, |chosen| config == chosen);
        let next = if is_chosen {
            String::new()
        } else {
            format!("\nto use it: export {CONFIG_VARIABLE}={}", shell_word(&config.to_string_lossy()))
        };
        format!(
            "serving, with 3 coordinators and {on} of {} data nodes on\ndashboard: {dashboard}{next}",
            status.ranked_nodes()
        )
    })
}

fn shell_word(text: &str) -> String {
    let is_plain = text.chars().all(|it| it.is_ascii_alphanumeric() || "/._-".contains(it));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Refuses, before anything starts, flags that an existing cluster cannot follow.
fn check_unchanged(dev: &DevDir, nodes: Option<u32>, replicas: Option<u32>, settings: &[String]) -> Result<()> {
    let made = &dev.manifest;
    for (flag, asked, has) in [("nodes", nodes, made.nodes), ("replicas", replicas, made.replicas)] {
        ensure!(
            asked.is_none_or(|asked| asked == has),
            "the cluster in {} has {has} {flag}; choose another --dir",
            dev.root.display()
        );
    }
    let with = |settings: &[String]| {
        Settings::for_new_cluster((made.nodes + made.added) as usize, made.replicas, made.layout.into(), settings)
    };
    Ok(with(&made.settings)?.check_successor(&with(&[&made.settings, settings].concat())?)?)
}

/// Lets every start finish, so that none is left half done when another fails.
async fn start_all(servers: impl Iterator<Item = Server>) -> Result<()> {
    join_all(servers.map(|server| async move { server.start().await })).await.into_iter().collect()
}

async fn bring_up(dev: &DevDir, cluster: &Cluster) -> Result<Status> {
    let (start, spinner) = (Instant::now(), progress(None, "starting"));
    loop {
        // Every turn starts what is missing, since a server that was just killed can still look alive.
        start_all(dev.servers(Kind::Coordinator)).await?;
        form::found_group(cluster).await.ok();
        let status = tokio::time::timeout(LOOK, cluster.status(false)).await;
        let waiting = match status.unwrap_or(Err(CallError::NoLeader)) {
            Ok(_) => {
                let should_run = should_run(dev, cluster).await?;
                let is_awake = |server: &Server| should_run.contains(&server.name);
                start_all(dev.servers(Kind::Datanode).filter(is_awake)).await?;
                match serving(dev, cluster).await {
                    Ok(status) => return Ok(status),
                    Err(error) if error.is::<Wiped>() => return Err(error),
                    Err(error) => error.to_string(),
                }
            }
            Err(CallError::Refused(refusal)) if refusal.code() == Code::FailedPrecondition => {
                start_all(dev.servers(Kind::Datanode)).await?;
                form(dev, cluster).await?;
                continue;
            }
            Err(error) => error.to_string(),
        };
        if start.elapsed() >= TIMEOUT {
            bail!("the cluster does not serve: {waiting}; its logs are in {}", dev.root.join("logs").display());
        }
        spinner.set_message(waiting);
        tokio::time::sleep(POLL).await;
    }
}

/// The members that are neither asleep nor given up, and the nodes that have yet to be bootstrapped.
async fn should_run(dev: &DevDir, cluster: &Cluster) -> Result<Vec<String>> {
    let map = cluster.map().await?;
    let epochs = cluster.admin(|mut admin| async move { admin.get_epochs(EpochsRequest {}).await }).await?.epochs;
    let has_left =
        |name: &String| epochs.iter().any(|it| [&it.on, &it.asleep, &it.down].iter().any(|names| names.contains(name)));
    let runs = |name: &String| map.node_named(name).map_or(!has_left(name), |node| is_due_to_run(&map, node));
    Ok(dev.servers(Kind::Datanode).map(|server| server.name).filter(runs).collect())
}

/// A dead node that is being decommissioned is not brought back.
fn is_due_to_run(map: &ClusterMap, node: &Node) -> bool {
    !(node.state.is_asleep() || node.state.is_down() && map.is_leaving(node.id))
}

/// What is started stays running after this, since the remedy needs it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Wiped(String);

async fn serving(dev: &DevDir, cluster: &Cluster) -> Result<Status> {
    let map = cluster.map().await?;
    for node in map.members().filter(|node| is_due_to_run(&map, node)) {
        let (name, server) = (&node.name, dev.node(&node.name)?);
        let address = server.address()?.to_string();
        if cluster.identify(&address).await?.id != node.id {
            ensure!(!DataDir::aside(&server.dir(), node.id.0).exists(), "{name} starts anew after damage");
            bail!(Wiped(format!(
                "the data directory of {name} was wiped or replaced; put the old one back, or rebuild it with `ecadmin bootstrap-node {address} --replace`"
            )));
        }
    }
    let status = cluster.status(true).await?;
    let is_back = |node: &NodeStatus| {
        node.note != "not answering"
            && (node.state != "down" || map.node_named(&node.name).is_ok_and(|it| !is_due_to_run(&map, it)))
    };
    ensure!(status.unavailable_partitions == 0 && status.nodes.iter().all(is_back), "{}", status.summary);
    // A listing needs an answer for every partition.
    cluster.client().await?.with_timeout(Duration::from_secs(2)).bucket("default")?.list_page("", None, 1).await?;
    Ok(status)
}

async fn form(dev: &DevDir, cluster: &Cluster) -> Result<()> {
    let Manifest { nodes, replicas, layout, ref settings, .. } = dev.manifest;
    let nodes = dev.servers(Kind::Datanode).take(nodes as usize).map(|server| Ok(server.address()?.to_string()));
    let options = form::Options { nodes: nodes.collect::<Result<_>>()?, replicas, layout, settings: settings.clone() };
    let Err(error) = form::form(cluster, options).await else { return Ok(()) };
    match error.downcast_ref() {
        Some(CallError::Refused(refusal)) if refusal.code() == Code::AlreadyExists => Ok(()),
        Some(CallError::Refused(refusal)) if refusal.code() == Code::FailedPrecondition => {
            bail!(Wiped(error.to_string()))
        }
        _ => Err(error),
    }
}
