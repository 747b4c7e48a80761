//! The short file that describes a cluster, and the configuration that each of its hosts gets from it.
//!
//! "Describe the cluster" in `docs/deployment.md` gives the file's keys.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;
use ebb_coordinator::PowerHooks;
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

/// A data node in the description. The keys other than `address` are those of its configuration file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Node {
    address: String,
    /// Without a name, the node is called by its host.
    name: Option<String>,
    zone: Option<String>,
    class: Option<ebb_datanode::Class>,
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

/// The configuration of the servers on one host. It has at most one of each kind.
#[derive(Default)]
pub struct Host {
    pub coordinator: Option<ebb_coordinator::Config>,
    pub datanode: Option<ebb_datanode::Config>,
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
            node_names: BTreeSet::new(),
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
    node_names: BTreeSet<String>,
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
        let address = Address::parse(&node.address, ebb_datanode::Config::PORT)?;
        let advertised = address.advertised();
        ensure!(!self.coordinators.contains(&advertised), "two servers have the address {advertised}");

        let name = node.name.clone().unwrap_or_else(|| address.host.clone());
        check_name(&name)?;
        if let Some(zone) = &node.zone {
            check_name(zone)?;
        }
        let is_new_name = self.node_names.insert(name.clone());
        ensure!(is_new_name, "two nodes are named {name}");

        let cluster = self.description.cluster.clone();
        let dir = Path::new(STATE_DIR).join("datanode");
        let mut config = ebb_datanode::Config::new(cluster, name, dir, self.coordinators.clone());
        config.listen = Some(address.listen());
        config.advertise = Some(advertised.clone());
        config.zone = node.zone.clone();
        config.class = node.class;
        config.capacity = node.capacity;
        config.tls = Some(TlsFiles::in_dir(TLS_DIR));

        let host = self.host_at(&address);
        ensure!(host.datanode.is_none(), "{} has two data nodes, whose copies would fail together", address.host);
        host.datanode = Some(config);
        self.nodes.push(advertised);
        Ok(())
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
            for name in &self.node_names {
                hooks.check_for(name).map_err(|error| anyhow!(error))?;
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
