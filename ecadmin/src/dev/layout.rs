//! The files of a dev cluster.
//!
//! `dev.toml` says how it was asked for and `client.toml` how to reach it. Each server has a file
//! in `conf/`, a file in `logs/`, and a data directory under its own name.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use ebb_coordinator::PowerHooks;
use ebb_net::ClusterId;
use serde::{Deserialize, Serialize};

use super::CLIENT_CONFIG;
use super::process::{Kind, Server};
use crate::form::Layout;
use ebbd::files::write_toml;

const MANIFEST: &str = "dev.toml";
const GATEWAY: &str = "gateway";
const COORDINATORS: u32 = 3;
/// Small, since the servers share a disk and each keeps a reserve in proportion.
const MIN_FREE: Option<ByteSize> = Some(ByteSize::mib(64));
/// Below the ports that the kernel gives to outgoing connections, which could take a sleeping node's.
const PORTS: Range<u16> = 10_240..32_768;

/// Keeps two of `up` and `down` from running at once.
pub const COMMAND_LOCK: &str = "dev.lock";
/// Shared by running hooks, so that `down` can wait for them.
pub const HOOK_LOCK: &str = "hooks.lock";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub nodes: u32,
    /// How many more `add-node` has made.
    pub added: u32,
    pub replicas: u32,
    pub layout: Layout,
    pub settings: Vec<String>,
}

pub struct DevDir {
    pub root: PathBuf,
    pub manifest: Manifest,
}

pub fn lock(root: &Path, name: &str, shared: bool) -> Result<File> {
    let file = File::options().create(true).append(true).open(root.join(name));
    let locked = file.and_then(|file| if shared { file.lock_shared() } else { file.lock() }.map(|()| file));
    locked.with_context(|| format!("cannot use the directory {}", root.display()))
}

pub fn is_free(address: SocketAddr) -> bool {
    TcpListener::bind(address).is_ok()
}

pub fn free_address(taken: &mut BTreeSet<u16>) -> Result<SocketAddr> {
    let tries = std::iter::repeat_with(|| SocketAddr::from((Ipv4Addr::LOCALHOST, rand::random_range(PORTS))));
    tries
        .take(1000)
        .find(|address| taken.insert(address.port()) && is_free(*address))
        .context("no loopback port is free")
}

impl DevDir {
    pub fn exists(root: &Path) -> bool {
        root.join(MANIFEST).exists()
    }

    pub fn open(root: PathBuf) -> Result<DevDir> {
        ensure!(DevDir::exists(&root), "there is no dev cluster in {}; `ecadmin dev up` makes one", root.display());
        Ok(DevDir { manifest: ebb_net::config::read(&root.join(MANIFEST))?, root })
    }

    /// The manifest is written last, so a directory that has one is whole.
    pub fn create(root: PathBuf, manifest: Manifest, capacity: Option<ByteSize>) -> Result<DevDir> {
        let dev = DevDir { root, manifest };
        for path in dev.all_servers().flat_map(|server| [server.dir(), server.config()]).chain([dev.client_config()]) {
            ensure!(!path.exists(), "{} is in the way of a new dev cluster; choose another --dir", path.display());
        }
        let power = dev.hooks()?;
        fs::create_dir_all(dev.root.join("conf"))?;

        let cluster =
            ClusterId::try_from(format!("dev-{:016x}", rand::random::<u64>())).map_err(|error| anyhow!(error))?;
        let mut taken = BTreeSet::new();
        let listens: Vec<SocketAddr> = (0..COORDINATORS).map(|_| free_address(&mut taken)).collect::<Result<_>>()?;
        let coordinators: Vec<String> = listens.iter().map(ToString::to_string).collect();
        let dir = |server: &Server| Path::new("..").join(&server.name);

        for (listen, server) in coordinators.iter().zip(dev.servers(Kind::Coordinator)) {
            let mut config = ebb_coordinator::Config::new(cluster.clone(), dir(&server));
            (config.listen, config.min_free, config.power) = (Some(listen.clone()), MIN_FREE, Some(power.clone()));
            write_toml(&server.config(), &config)?;
        }
        for server in dev.servers(Kind::Datanode) {
            let listen = free_address(&mut taken)?.to_string();
            let mut config =
                ebb_datanode::Config::new(cluster.clone(), server.name.clone(), dir(&server), coordinators.clone());
            (config.listen, config.min_free, config.capacity) = (Some(listen), MIN_FREE, capacity);
            write_toml(&server.config(), &config)?;
        }
        write_toml(&dev.client_config(), &ebbstore::Config::new(cluster, coordinators))?;
        write_toml(&dev.root.join(MANIFEST), &dev.manifest)?;
        Ok(dev)
    }

    /// Configures one more data node, like the first but for its name, port, class and capacity.
    pub fn add_node(&mut self, class: Option<ebb_datanode::Class>, capacity: Option<ByteSize>) -> Result<Server> {
        let listen = Some(self.spare_address()?.to_string());
        let first: ebb_datanode::Config = ebb_net::config::read(&self.node("node-1")?.config())?;
        self.manifest.added += 1;
        let server = self.servers(Kind::Datanode).last().context("there is no data node")?;
        ensure!(!server.dir().exists(), "{} is in the way of a new node", server.dir().display());
        let (name, dir, capacity) =
            (server.name.clone(), Path::new("..").join(&server.name), capacity.or(first.capacity));
        write_toml(
            &server.config(),
            &ebb_datanode::Config { name, dir, listen, advertise: None, class, capacity, ..first },
        )?;
        write_toml(&self.root.join(MANIFEST), &self.manifest)?;
        Ok(server)
    }

    /// Brings up to date the hooks, which name this program and this directory, and a lost `client.toml`.
    pub fn refresh(&self) -> Result<()> {
        let hooks = self.hooks()?;
        if !self.client_config().exists() {
            let first: ebb_datanode::Config = ebb_net::config::read(&self.node("node-1")?.config())?;
            write_toml(&self.client_config(), &ebbstore::Config::new(first.cluster, first.coordinators))?;
        }
        for server in self.servers(Kind::Coordinator) {
            let mut config: ebb_coordinator::Config = ebb_net::config::read(&server.config())?;
            let is_outdated =
                |it: &&mut PowerHooks| it.on != hooks.on && it.on.get(1).is_some_and(|word| word == "dev");
            if let Some(power) = config.power.as_mut().filter(is_outdated) {
                (power.on, power.off) = (hooks.on.clone(), hooks.off.clone());
                write_toml(&server.config(), &config)?;
            }
        }
        Ok(())
    }

    fn hooks(&self) -> Result<PowerHooks> {
        let text =
            |path: &Path| path.to_str().map(str::to_owned).with_context(|| format!("{} is not UTF-8", path.display()));
        let (program, root) = (text(&std::env::current_exe()?)?, text(&self.root)?);
        ensure!(!root.contains("{name}"), "the path of a dev cluster cannot hold {{name}}, which power hooks replace");
        let hook = |verb: &str| [&program, "dev", verb, "--dir", &root, "{name}"].map(str::to_owned).to_vec();
        Ok(PowerHooks { on: hook("switch-on"), off: hook("switch-off"), ..PowerHooks::default() })
    }

    pub fn client_config(&self) -> PathBuf {
        self.root.join(CLIENT_CONFIG)
    }

    /// Data nodes come in rank order.
    pub fn servers(&self, kind: Kind) -> impl Iterator<Item = Server> {
        let numbered = |stem: &str, count: u32| (1..=count).map(|number| format!("{stem}-{number}")).collect();
        let names: Vec<String> = match kind {
            Kind::Coordinator => numbered("coordinator", COORDINATORS),
            Kind::Datanode => numbered("node", self.manifest.nodes + self.manifest.added),
            Kind::Gateway => Vec::from_iter(self.gateway().config().exists().then(|| GATEWAY.to_owned())),
        };
        names.into_iter().map(move |name| Server { root: self.root.clone(), kind, name })
    }

    pub fn all_servers(&self) -> impl Iterator<Item = Server> {
        Kind::ALL.into_iter().flat_map(|kind| self.servers(kind))
    }

    /// It is one of the servers once it has its file.
    pub fn gateway(&self) -> Server {
        Server { root: self.root.clone(), kind: Kind::Gateway, name: GATEWAY.to_owned() }
    }

    /// One that no server has, even if it is asleep.
    pub fn spare_address(&self) -> Result<SocketAddr> {
        free_address(&mut self.all_servers().map(|server| Ok(server.address()?.port())).collect::<Result<_>>()?)
    }

    pub fn node(&self, name: &str) -> Result<Server> {
        self.servers(Kind::Datanode)
            .find(|server| server.name == name)
            .with_context(|| format!("there is no data node {name:?}"))
    }
}
