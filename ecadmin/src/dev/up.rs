//! `dev up`: makes the cluster if need be, starts what should run, and waits until it serves.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::Args;
use ebb_common::Settings;
use ebb_proto::v1::Status;
use serde_json::json;

use super::directory::{COORDINATORS, DevDir, Manifest};
use super::locks;
use super::server::Kind;
use super::startup::{Wiped, start_all, start_until_serving};
use crate::args::CONFIG_VARIABLE;
use crate::cluster::Cluster;
use crate::form::Layout;
use crate::output::{Output, counted};
use crate::settings;

const MAX_NODES: i64 = 200;
const DEFAULT_NODES: u32 = 10;
const DEFAULT_REPLICAS: u32 = 3;

/// The flags of `dev up`. One that is left out has its default in a new cluster, and changes nothing in an old one.
#[derive(Args)]
pub struct Options {
    /// Data nodes, or with --disks machines [default: 10]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_NODES))]
    nodes: Option<u32>,
    /// Disks in each machine, with a data node for each
    #[arg(long, value_name = "D", value_parser = clap::value_parser!(u32).range(1..=MAX_NODES))]
    disks: Option<u32>,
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

impl Options {
    /// The new cluster that these flags ask for.
    fn manifest(&self) -> Manifest {
        Manifest {
            nodes: self.nodes.unwrap_or(DEFAULT_NODES),
            disks: self.disks,
            added: 0,
            replicas: self.replicas.unwrap_or(DEFAULT_REPLICAS),
            layout: self.layout.unwrap_or_default(),
            settings: self.settings.clone(),
        }
    }
}

pub async fn run(root: PathBuf, options: Options, out: Output) -> Result<()> {
    let manifest = options.manifest();
    if !DevDir::exists(&root) {
        // A cluster that cannot be formed is refused before it leaves a directory behind.
        ensure!(i64::from(manifest.first_nodes()) <= MAX_NODES, "a dev cluster has at most {MAX_NODES} disks in all");
        settings_with(&manifest, &[])?;
        create_root(&root)?;
    }

    let _lock = locks::exclude_other_commands(&root)?;
    // Another `dev up` may have made the cluster while this one waited for the lock.
    let is_new = !DevDir::exists(&root);
    let dev = if is_new { DevDir::create(root, manifest, options.capacity)? } else { DevDir::open(root)? };
    check_flags_fit(&dev, &options)?;
    dev.refresh()?;

    let was_stopped = dev.all_servers().all(|server| matches!(server.pid(), Ok(None)));
    let cluster = Cluster::load(Some(&dev.client_config()))?;
    let status = match start_until_serving(&dev, &cluster).await {
        Ok(status) => status,
        Err(error) => {
            if was_stopped && !error.is::<Wiped>() {
                super::stop_cluster(&dev).await?;
            }
            return Err(error);
        }
    };
    start_all(dev.servers(Kind::Gateway)).await?;

    // A new cluster has been formed with its settings.
    if !is_new && !options.settings.is_empty() {
        settings::change(&cluster, options.settings).await?;
    }

    print_result(&dev, &cluster, &status, out)
}

fn create_root(root: &Path) -> Result<()> {
    ensure!(!root.is_file(), "{} is a file, not a directory", root.display());
    std::fs::create_dir_all(root).with_context(|| format!("cannot make the directory {}", root.display()))
}

/// The settings that the manifest's cluster would have after the further `assignments`. It fails if they are invalid.
fn settings_with(manifest: &Manifest, assignments: &[String]) -> Result<Settings> {
    let nodes = manifest.all_nodes() as usize;
    let machines = (manifest.nodes + manifest.added) as usize;
    let assignments = [&manifest.settings, assignments].concat();
    Ok(Settings::for_new_machines(machines, nodes, manifest.replicas, manifest.layout.into(), &assignments)?)
}

/// Refuses, before anything starts, flags that an existing cluster cannot follow.
fn check_flags_fit(dev: &DevDir, options: &Options) -> Result<()> {
    let manifest = &dev.manifest;
    let root = dev.root.display();
    ensure!(
        options.layout.is_none_or(|layout| layout == manifest.layout),
        "the cluster in {root} has another layout; choose another --dir"
    );
    ensure!(
        options.nodes.is_none_or(|nodes| nodes == manifest.nodes),
        "the cluster in {root} has {} nodes; choose another --dir",
        manifest.nodes
    );
    let disks = manifest.disks.unwrap_or(1);
    ensure!(
        options.disks.is_none_or(|asked| asked == disks),
        "the cluster in {root} has {} in each machine; choose another --dir",
        counted(disks.into(), "disk")
    );
    ensure!(
        options.replicas.is_none_or(|replicas| replicas == manifest.replicas),
        "the cluster in {root} has {} replicas; choose another --dir",
        manifest.replicas
    );

    let before = settings_with(manifest, &[])?;
    let after = settings_with(manifest, &options.settings)?;
    Ok(before.check_successor(&after)?)
}

fn print_result(dev: &DevDir, cluster: &Cluster, status: &Status, out: Output) -> Result<()> {
    let config = dev.client_config();
    let nodes = status.ranked_nodes();
    let on = status.nodes_on;
    let dashboard = match cluster.config.coordinators.first() {
        Some(address) => format!("http://{address}/"),
        None => String::new(),
    };

    let document = json!({ "dir": dev.root, "config": config, "nodes": nodes, "on": on, "dashboard": dashboard });
    out.print(&document, || {
        let mut text = format!(
            "serving, with {COORDINATORS} coordinators and {on} of {nodes} data nodes on\ndashboard: {dashboard}"
        );
        if !is_used_by_default(dev) {
            text += &format!("\nto use it: export {CONFIG_VARIABLE}={}", quote_for_shell(&config.to_string_lossy()));
        }
        text
    })
}

/// Whether a command without `--config` would go to this cluster.
fn is_used_by_default(dev: &DevDir) -> bool {
    match std::env::var_os(CONFIG_VARIABLE) {
        Some(config) => dev.client_config() == config,
        None => super::default_dir().is_ok_and(|default| default == dev.root),
    }
}

fn quote_for_shell(text: &str) -> String {
    let needs_no_quotes = text.chars().all(|it| it.is_ascii_alphanumeric() || "/._-".contains(it));
    if needs_no_quotes { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
