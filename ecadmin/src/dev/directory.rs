//! The files of a dev cluster.
//!
//! `dev.toml` says how the cluster was asked for, and `client.toml` how to reach it. Each server has a file
//! in `conf/`, a file in `logs/`, and a data directory under its own name. A disk of a machine also has a folder
//! in `run/`.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use ebb_coordinator::PowerHooks;
use ebb_datanode::Class;
use ebb_net::ClusterId;
use ebbd::files::write_toml;
use serde::{Deserialize, Serialize};

use super::CLIENT_CONFIG;
use super::ports::free_address;
use super::server::{Kind, Server};
use crate::form::Layout;

/// How many coordinators every dev cluster has.
pub const COORDINATORS: u32 = 3;
const MANIFEST: &str = "dev.toml";
const GATEWAY_NAME: &str = "gateway";
/// The servers' `min_free`. It is small, since they share a disk and each keeps a reserve in proportion to it.
const MIN_FREE: ByteSize = ByteSize::mib(64);

/// The contents of `dev.toml`: how the cluster was asked for.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    /// How many machines the cluster is formed from.
    pub nodes: u32,
    /// How many disks each of them has. Without it, each is a single node that names no machine.
    pub disks: Option<u32>,
    /// How many more data nodes `dev add-node` has made. No other field changes.
    pub added: u32,
    pub replicas: u32,
    pub layout: Layout,
    /// The `NAME=VALUE` settings that the cluster is formed with.
    pub settings: Vec<String>,
}

impl Manifest {
    /// How many data nodes have been configured, whether they are members or not.
    pub fn all_nodes(&self) -> u32 {
        self.first_nodes() + self.added
    }

    /// How many data nodes the cluster is formed from.
    pub fn first_nodes(&self) -> u32 {
        self.nodes * self.disks.unwrap_or(1)
    }
}

/// The directory of a dev cluster.
pub struct DevDir {
    /// Its absolute path.
    pub root: PathBuf,
    pub manifest: Manifest,
}

impl DevDir {
    pub fn exists(root: &Path) -> bool {
        root.join(MANIFEST).exists()
    }

    pub fn open(root: PathBuf) -> Result<DevDir> {
        ensure!(DevDir::exists(&root), "there is no dev cluster in {}; `ecadmin dev up` makes one", root.display());
        let manifest = ebb_net::config::read(&root.join(MANIFEST))?;
        Ok(DevDir { root, manifest })
    }

    /// Writes the files of a new cluster. The manifest is written last, so a directory that has one is whole.
    pub fn create(root: PathBuf, manifest: Manifest, capacity: Option<ByteSize>) -> Result<DevDir> {
        let dev = DevDir { root, manifest };
        dev.check_nothing_is_in_the_way()?;
        let hooks = dev.power_hooks()?;
        fs::create_dir_all(dev.root.join("conf"))?;

        let cluster_name = format!("dev-{:016x}", rand::random::<u64>());
        let cluster = ClusterId::try_from(cluster_name).map_err(|error| anyhow!(error))?;
        let mut used_ports = BTreeSet::new();
        let mut coordinators = Vec::new();
        for _ in 0..COORDINATORS {
            coordinators.push(free_address(&mut used_ports)?.to_string());
        }

        for (server, address) in dev.servers(Kind::Coordinator).zip(&coordinators) {
            let mut config = ebb_coordinator::Config::new(cluster.clone(), server.dir_from_config());
            config.listen = Some(address.clone());
            config.min_free = Some(MIN_FREE);
            config.power = Some(hooks.clone());
            write_toml(&server.config(), &config)?;
        }

        for (index, server) in (0..).zip(dev.servers(Kind::Datanode)) {
            let name = server.name.clone();
            let mut config =
                ebb_datanode::Config::new(cluster.clone(), name, server.dir_from_config(), coordinators.clone());
            config.listen = Some(free_address(&mut used_ports)?.to_string());
            config.min_free = Some(MIN_FREE);
            config.capacity = capacity;
            config.machine = dev.manifest.disks.map(|disks| format!("machine-{}", index / disks + 1));
            server.configure_node(&config)?;
        }

        write_toml(&dev.client_config(), &ebbstore::Config::new(cluster, coordinators))?;
        dev.write_manifest()?;
        Ok(dev)
    }

    fn check_nothing_is_in_the_way(&self) -> Result<()> {
        let mut paths = Vec::new();
        for server in self.all_servers() {
            paths.push(server.dir());
            paths.push(server.config());
        }
        paths.push(self.client_config());

        for path in paths {
            ensure!(!path.exists(), "{} is in the way of a new dev cluster; choose another --dir", path.display());
        }
        Ok(())
    }

    fn write_manifest(&self) -> Result<()> {
        write_toml(&self.root.join(MANIFEST), &self.manifest)
    }

    /// Configures one more data node, like the first but for its name, port, machine, class and capacity.
    pub fn add_node(
        &mut self,
        machine: Option<String>,
        class: Option<Class>,
        capacity: Option<ByteSize>,
    ) -> Result<Server> {
        let address = self.spare_address()?;
        let mut config = self.first_node_config()?;

        self.manifest.added += 1;
        let server = self.servers(Kind::Datanode).last().context("there is no data node")?;
        ensure!(!server.dir().exists(), "{} is in the way of a new node", server.dir().display());

        config.name = server.name.clone();
        config.dir = server.dir_from_config();
        config.listen = Some(address.to_string());
        config.advertise = None;
        config.machine = machine;
        config.class = class;
        config.capacity = capacity.or(config.capacity);
        server.configure_node(&config)?;
        self.write_manifest()?;
        Ok(server)
    }

    fn first_node_config(&self) -> Result<ebb_datanode::Config> {
        Ok(ebb_net::config::read(&self.node("node-1")?.config())?)
    }

    /// Writes `client.toml` again if it is lost, and brings the power hooks up to date.
    ///
    /// The hooks name this program and this directory, and either may have moved.
    pub fn refresh(&self) -> Result<()> {
        let hooks = self.power_hooks()?;

        if !self.client_config().exists() {
            let node = self.first_node_config()?;
            write_toml(&self.client_config(), &ebbstore::Config::new(node.cluster, node.coordinators))?;
        }

        for server in self.servers(Kind::Coordinator) {
            let mut config: ebb_coordinator::Config = ebb_net::config::read(&server.config())?;
            let Some(old) = &mut config.power else { continue };
            // Hooks that the user has put in the place of `ecadmin dev` are left alone.
            let calls_ecadmin_dev = old.on.get(1).is_some_and(|word| word == "dev");
            if calls_ecadmin_dev && old.on != hooks.on {
                old.on = hooks.on.clone();
                old.off = hooks.off.clone();
                old.disk_on = hooks.disk_on.clone();
                old.disk_off = hooks.disk_off.clone();
                write_toml(&server.config(), &config)?;
            }
        }
        Ok(())
    }

    /// The hooks with which the coordinators have this program start and stop a data node.
    fn power_hooks(&self) -> Result<PowerHooks> {
        let program = std::env::current_exe()?;
        let program = as_utf8(&program)?;
        let root = as_utf8(&self.root)?;
        for word in ["{name}", "{machine}"] {
            ensure!(!root.contains(word), "the path of a dev cluster cannot hold {word}, which power hooks replace");
        }

        let hook = |command| Vec::from([program, "dev", command, "--dir", root, "{name}"].map(str::to_owned));
        let mut hooks = PowerHooks { on: hook("switch-on"), off: hook("switch-off"), ..PowerHooks::default() };
        if self.manifest.disks.is_some() {
            hooks.disk_on = hooks.on.clone();
            hooks.disk_off = hooks.off.clone();
        }
        Ok(hooks)
    }

    pub fn client_config(&self) -> PathBuf {
        self.root.join(CLIENT_CONFIG)
    }

    /// The servers of one kind, whether they run or not. Data nodes come in the order of their first ranks.
    pub fn servers(&self, kind: Kind) -> impl Iterator<Item = Server> {
        let names = match kind {
            Kind::Coordinator => numbered_names("coordinator", COORDINATORS),
            Kind::Datanode => numbered_names("node", self.manifest.all_nodes()),
            Kind::Gateway if self.gateway().config().exists() => vec![GATEWAY_NAME.to_owned()],
            Kind::Gateway => Vec::new(),
        };
        names.into_iter().map(move |name| Server { root: self.root.clone(), kind, name })
    }

    pub fn all_servers(&self) -> impl Iterator<Item = Server> {
        Kind::ALL.into_iter().flat_map(|kind| self.servers(kind))
    }

    /// The gateway. It counts among the servers only once `dev s3` has written its configuration.
    pub fn gateway(&self) -> Server {
        Server { root: self.root.clone(), kind: Kind::Gateway, name: GATEWAY_NAME.to_owned() }
    }

    pub fn node(&self, name: &str) -> Result<Server> {
        let found = self.servers(Kind::Datanode).find(|server| server.name == name);
        found.with_context(|| format!("there is no data node {name:?}"))
    }

    /// The data nodes that a power hook means by this name: the disks of a machine, or a single node.
    pub fn nodes_called(&self, name: &str) -> Result<Vec<Server>> {
        let is_meant = |server: &Server| server.name == name || server.machine().as_deref() == Some(name);
        let nodes: Vec<Server> = self.servers(Kind::Datanode).filter(is_meant).collect();
        ensure!(!nodes.is_empty(), "there is no data node {name:?}");
        Ok(nodes)
    }

    /// A free address that no server has in its configuration, not even one that is asleep.
    pub fn spare_address(&self) -> Result<SocketAddr> {
        let mut used_ports = BTreeSet::new();
        for server in self.all_servers() {
            used_ports.insert(server.address()?.port());
        }
        free_address(&mut used_ports)
    }
}

fn numbered_names(stem: &str, count: u32) -> Vec<String> {
    (1..=count).map(|number| format!("{stem}-{number}")).collect()
}

fn as_utf8(path: &Path) -> Result<&str> {
    path.to_str().with_context(|| format!("{} is not UTF-8", path.display()))
}
