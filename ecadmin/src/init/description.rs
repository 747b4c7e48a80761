//! The short file that describes a cluster, and the configuration that each of its hosts gets from it.
//!
//! "Describe the cluster" in `docs/deployment.md` gives the file's keys.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;
use ebb_coordinator::PowerHooks;
use ebb_datanode::Class;
use ebb_net::ClusterId;
use ebb_net::tls::{HttpsFiles, TlsFiles};
use serde::Deserialize;

use super::address::Address;

/// The directory in which the systemd units let the servers write.
const STATE_DIR: &str = "/var/lib/ebbstore";
/// The folder, beside a configuration file, that holds the certificate which that file names.
pub const TLS_DIR: &str = "tls";
/// A gateway faces strangers, so it has a certificate of its own in this folder, with only the role client.
pub const GATEWAY_TLS_DIR: &str = "gateway-tls";

/// The port of a machine's first disk. The further disks count up from it, so it lies above the gateway's ports.
const FIRST_DISK_PORT: u16 = 7411;

/// A cluster as its operator describes it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Description {
    pub cluster: ClusterId,
    /// The coordinators' addresses.
    coordinators: Vec<String>,
    /// The data nodes, in rank order.
    nodes: Vec<Node>,
    #[serde(default)]
    gateways: Vec<Gateway>,
    /// The commands with which the coordinators switch data nodes on and off.
    power: Option<PowerHooks>,
}

/// A data node in the description, or a machine of several. The keys other than `address` and `disks` are those of a
/// node's configuration file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Node {
    address: String,
    /// Without a name, the node is called by its host.
    name: Option<String>,
    zone: Option<String>,
    class: Option<Class>,
    capacity: Option<ByteSize>,
    /// With these, the entry is a machine that has a node for each.
    #[serde(default)]
    disks: Vec<Disk>,
}

/// One disk of a machine in the description.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Disk {
    /// Where the disk is mounted.
    dir: PathBuf,
    /// Without a name, the node is called by its machine and the last part of `dir`.
    name: Option<String>,
    /// Without a capacity, the disk has that of the machine's entry, if any.
    capacity: Option<ByteSize>,
}

/// An S3 gateway in the description.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Gateway {
    address: String,
    zone: Option<String>,
    /// The other names that S3's clients reach it by.
    #[serde(default)]
    domains: Vec<String>,
    /// The certificate to show S3's clients, in place of the one from the cluster's own authority.
    https: Option<HttpsFiles>,
}

/// The configuration of the servers on one host. It has at most one of each kind, or a data node for each disk.
#[derive(Default)]
pub struct Host {
    pub coordinator: Option<ebb_coordinator::Config>,
    pub datanode: Option<ebb_datanode::Config>,
    pub disks: Vec<ebb_datanode::Config>,
    pub gateway: Option<ebb_gateway::Config>,
}

/// All the configuration that follows from a description.
pub struct Plan {
    /// The key is the host's name or IP address.
    pub hosts: BTreeMap<String, Host>,
    /// The `client.toml` of every user.
    pub client: ebbstore::Config,
    /// The data nodes' addresses, in rank order.
    pub nodes: Vec<String>,
}

impl Description {
    /// Checks the description, and works out the configuration. It writes nothing.
    pub fn plan(&self) -> Result<Plan> {
        ensure!(!self.coordinators.is_empty() && !self.nodes.is_empty(), "it needs coordinators and nodes");

        let mut builder = PlanBuilder {
            description: self,
            hosts: BTreeMap::new(),
            coordinators: Vec::new(),
            nodes: Vec::new(),
            machine_of: BTreeMap::new(),
        };
        // The coordinators come first, since every other server's configuration lists them.
        for address in &self.coordinators {
            builder.add_coordinator(address)?;
        }
        for node in &self.nodes {
            builder.add_node(node)?;
        }
        for gateway in &self.gateways {
            builder.add_gateway(gateway)?;
        }
        builder.finish()
    }
}

/// A plan for the servers that have been added so far.
struct PlanBuilder<'a> {
    description: &'a Description,
    hosts: BTreeMap<String, Host>,
    /// The coordinators' advertised addresses.
    coordinators: Vec<String>,
    /// The data nodes' advertised addresses.
    nodes: Vec<String>,
    /// The name of each data node's machine, by the node's name.
    machine_of: BTreeMap<String, String>,
}

impl PlanBuilder<'_> {
    fn add_coordinator(&mut self, address: &str) -> Result<()> {
        let address = Address::parse(address, ebb_coordinator::Config::PORT)?;

        let dir = Path::new(STATE_DIR).join("coordinator");
        let mut config = ebb_coordinator::Config::new(self.description.cluster.clone(), dir);
        config.listen = Some(address.listen());
        config.tls = Some(TlsFiles::in_dir(TLS_DIR));
        config.power = self.description.power.clone();

        let host = self.host_at(&address);
        ensure!(host.coordinator.is_none(), "{} has two coordinators", address.host);
        host.coordinator = Some(config);
        self.coordinators.push(address.advertised());
        Ok(())
    }

    fn add_node(&mut self, node: &Node) -> Result<()> {
        let default_port = if node.disks.is_empty() { ebb_datanode::Config::PORT } else { FIRST_DISK_PORT };
        let address = Address::parse(&node.address, default_port)?;
        let name = node.name.clone().unwrap_or_else(|| address.host.clone());
        check_name(&name)?;
        if let Some(zone) = &node.zone {
            check_name(zone)?;
        }
        let is_taken = self.machine_of.values().any(|machine| *machine == name);
        ensure!(!is_taken, "two nodes are named {name}");

        let host = self.host_at(&address);
        ensure!(
            host.datanode.is_none() && host.disks.is_empty(),
            "{} has two data nodes, whose copies would fail together; list them as the `disks` of one",
            address.host
        );

        if node.disks.is_empty() {
            let config = self.data_node(node, &name, &name, &address, Path::new(STATE_DIR).join("datanode"))?;
            self.host_at(&address).datanode = Some(config);
        }
        for (index, disk) in node.disks.iter().enumerate() {
            self.add_disk(node, &name, disk, &address.plus(index)?)?;
        }
        Ok(())
    }

    fn add_disk(&mut self, node: &Node, machine: &str, disk: &Disk, address: &Address) -> Result<()> {
        let dir = disk.dir.display();
        ensure!(node.class.unwrap_or_default() == Class::Ranked, "{machine} has disks, so its class must be ranked");
        ensure!(disk.dir.is_absolute(), "the disk {dir} of {machine} needs an absolute path");
        let is_repeated = self.host_at(address).disks.iter().any(|other| other.dir == disk.dir);
        ensure!(!is_repeated, "{machine} has the disk {dir} twice");

        let last_part = disk.dir.file_name().unwrap_or_default().to_string_lossy();
        let name = disk.name.clone().unwrap_or_else(|| format!("{machine}-{last_part}"));
        check_name(&name)?;

        let mut config = self.data_node(node, &name, machine, address, disk.dir.clone())?;
        config.machine = Some(machine.to_owned());
        config.capacity = disk.capacity.or(node.capacity);
        self.host_at(address).disks.push(config);
        Ok(())
    }

    /// Takes a name and an address for one data node of the entry `node`, and returns its configuration.
    fn data_node(
        &mut self,
        node: &Node,
        name: &str,
        machine: &str,
        address: &Address,
        dir: PathBuf,
    ) -> Result<ebb_datanode::Config> {
        let advertised = address.advertised();
        ensure!(!self.coordinators.contains(&advertised), "two servers have the address {advertised}");
        let is_new_name = self.machine_of.insert(name.to_owned(), machine.to_owned()).is_none();
        ensure!(is_new_name, "two nodes are named {name}");
        self.nodes.push(advertised.clone());

        let cluster = self.description.cluster.clone();
        let mut config = ebb_datanode::Config::new(cluster, name.to_owned(), dir, self.coordinators.clone());
        config.listen = Some(address.listen());
        config.advertise = Some(advertised);
        config.zone = node.zone.clone();
        config.class = node.class;
        config.capacity = node.capacity;
        config.tls = Some(TlsFiles::in_dir(TLS_DIR));
        Ok(config)
    }

    fn add_gateway(&mut self, gateway: &Gateway) -> Result<()> {
        let address = Address::parse(&gateway.address, ebb_gateway::Config::PORT)?;
        let advertised = address.advertised();
        let is_taken = self.coordinators.contains(&advertised) || self.nodes.contains(&advertised);
        ensure!(!is_taken, "two servers have the address {advertised}");

        let mut config = ebb_gateway::Config::new(self.description.cluster.clone(), self.coordinators.clone());
        for name in std::iter::once(&address.host).chain(&gateway.domains) {
            // A domain lets BUCKET.DOMAIN address a bucket, which an IP address cannot do.
            let domain = Address::parse(name, ebb_gateway::Config::PORT)?;
            if !domain.is_ip_address() {
                config.domains.push(domain.host);
            }
        }
        let tls = TlsFiles::in_dir(GATEWAY_TLS_DIR);
        let own_certificate = HttpsFiles { cert: tls.cert.clone(), key: tls.key.clone() };
        config.https = Some(gateway.https.clone().unwrap_or(own_certificate));
        config.tls = Some(tls);
        config.listen = Some(address.listen());
        config.zone = gateway.zone.clone();
        config.monitor = Some(format!("127.0.0.1:{}", ebb_gateway::Config::PORT + 1));

        let host = self.host_at(&address);
        ensure!(host.gateway.is_none(), "{} has two gateways", address.host);
        host.gateway = Some(config);
        Ok(())
    }

    fn host_at(&mut self, address: &Address) -> &mut Host {
        self.hosts.entry(address.host.clone()).or_default()
    }

    fn finish(self) -> Result<Plan> {
        if let Some(hooks) = &self.description.power {
            for (name, machine) in &self.machine_of {
                hooks.check_for(name, machine).map_err(|error| anyhow!(error))?;
            }
        }

        let mut client = ebbstore::Config::new(self.description.cluster.to_string(), self.coordinators);
        client.tls = Some(TlsFiles::in_dir(TLS_DIR));
        Ok(Plan { hosts: self.hosts, client, nodes: self.nodes })
    }
}

fn check_name(name: &str) -> Result<()> {
    ensure!(
        ebb_common::map::is_name(name),
        "{name:?} cannot name a node or a zone: use letters, digits, '.', '-' and '_'"
    );
    Ok(())
}
