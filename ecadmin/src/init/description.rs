//! The short file that describes a cluster, and the configuration that each of its hosts gets.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;
use ebb_coordinator::PowerHooks;
use ebb_net::tls::{HttpsFiles, TlsFiles};
use ebb_net::{ClusterId, host_of};
use serde::Deserialize;

/// Where the systemd units let the servers write.
const STATE_DIR: &str = "/var/lib/ebbstore";
pub const TLS_DIR: &str = "tls";
/// A gateway faces strangers, so it has a certificate of its own, with the role client.
pub const GATEWAY_TLS_DIR: &str = "gateway-tls";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Description {
    pub cluster: ClusterId,
    coordinators: Vec<String>,
    nodes: Vec<Node>,
    #[serde(default)]
    gateways: Vec<Gateway>,
    power: Option<PowerHooks>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Node {
    address: String,
    name: Option<String>,
    zone: Option<String>,
    class: Option<ebb_datanode::Class>,
    capacity: Option<ByteSize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Gateway {
    address: String,
    zone: Option<String>,
    /// The other names that S3's clients reach it by.
    #[serde(default)]
    domains: Vec<String>,
    /// In place of the certificate from the cluster's own authority.
    https: Option<HttpsFiles>,
}

#[derive(Default)]
pub struct Host {
    pub coordinator: Option<ebb_coordinator::Config>,
    pub datanode: Option<ebb_datanode::Config>,
    pub gateway: Option<ebb_gateway::Config>,
}

pub struct Plan {
    pub hosts: BTreeMap<String, Host>,
    pub client: ebbstore::Config,
    /// The data nodes' addresses, in rank order.
    pub nodes: Vec<String>,
}

struct Address {
    host: String,
    port: u16,
}

impl Address {
    fn parse(text: &str, default_port: u16) -> Result<Address> {
        let bare = text.trim_matches(['[', ']']);
        let (host, port) = match text.rsplit_once(':').filter(|_| bare.parse::<IpAddr>().is_err()) {
            Some((_, port)) => (host_of(text).ok(), port.parse().ok().filter(|&port| port != 0)),
            None => (Some(bare.to_owned()), Some(default_port)),
        };
        // It becomes the name of a directory, and a name in a certificate.
        let is_label = |label: &str| {
            !label.is_empty()
                && !label.starts_with('-')
                && label.chars().all(|it| it.is_ascii_alphanumeric() || it == '-')
        };
        let host = host.filter(|host| host.parse::<IpAddr>().is_ok() || host.split('.').all(is_label));
        let address = host.zip(port).map(|(host, port)| Address { host: host.to_ascii_lowercase(), port });
        address.ok_or_else(|| anyhow!("{text:?} is not a host name or an IP address, with or without a port"))
    }

    fn advertised(&self) -> String {
        let Address { host, port } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    /// A name often resolves to loopback on its own machine, so that one listens on every address.
    fn listen(&self) -> String {
        let is_exact = self.host.parse::<IpAddr>().is_ok() || self.host == "localhost";
        if is_exact { self.advertised() } else { format!("[::]:{}", self.port) }
    }
}

impl Description {
    pub fn plan(&self) -> Result<Plan> {
        ensure!(!self.coordinators.is_empty() && !self.nodes.is_empty(), "it needs coordinators and nodes");
        let (mut hosts, tls) = (BTreeMap::<String, Host>::new(), Some(TlsFiles::in_dir(TLS_DIR)));
        let (mut coordinators, mut nodes, mut names) = (Vec::new(), Vec::new(), BTreeSet::new());
        for text in &self.coordinators {
            let address = Address::parse(text, ebb_coordinator::Config::PORT)?;
            let mut config =
                ebb_coordinator::Config::new(self.cluster.clone(), Path::new(STATE_DIR).join("coordinator"));
            (config.listen, config.tls, config.power) = (Some(address.listen()), tls.clone(), self.power.clone());
            let earlier = hosts.entry(address.host.clone()).or_default().coordinator.replace(config);
            ensure!(earlier.is_none(), "{} has two coordinators", address.host);
            coordinators.push(address.advertised());
        }
        for node in &self.nodes {
            let address = Address::parse(&node.address, ebb_datanode::Config::PORT)?;
            ensure!(
                !coordinators.contains(&address.advertised()),
                "two servers have the address {}",
                address.advertised()
            );
            let name = node.name.clone().unwrap_or_else(|| address.host.clone());
            for word in [&name].into_iter().chain(&node.zone) {
                ensure!(
                    ebb_common::map::is_name(word),
                    "{word:?} cannot name a node or a zone: use letters, digits, '.', '-' and '_'"
                );
            }
            ensure!(names.insert(name.clone()), "two nodes are named {name}");
            let dir = Path::new(STATE_DIR).join("datanode");
            let mut config = ebb_datanode::Config::new(self.cluster.clone(), name, dir, coordinators.clone());
            (config.listen, config.advertise) = (Some(address.listen()), Some(address.advertised()));
            (config.zone, config.capacity, config.tls) = (node.zone.clone(), node.capacity, tls.clone());
            config.class = node.class;
            let earlier = hosts.entry(address.host.clone()).or_default().datanode.replace(config);
            ensure!(earlier.is_none(), "{} has two data nodes, whose copies would fail together", address.host);
            nodes.push(address.advertised());
        }
        for gateway in &self.gateways {
            let (address, own) =
                (Address::parse(&gateway.address, ebb_gateway::Config::PORT)?, TlsFiles::in_dir(GATEWAY_TLS_DIR));
            let is_taken = coordinators.iter().chain(&nodes).any(|other| *other == address.advertised());
            ensure!(!is_taken, "two servers have the address {}", address.advertised());
            let mut config = ebb_gateway::Config::new(self.cluster.clone(), coordinators.clone());
            for name in [&address.host].into_iter().chain(&gateway.domains) {
                config.domains.extend(Some(Address::parse(name, 1)?.host).filter(|it| it.parse::<IpAddr>().is_err()));
            }
            config.https = gateway.https.clone().or(Some(HttpsFiles { cert: own.cert.clone(), key: own.key.clone() }));
            (config.listen, config.zone, config.tls) = (Some(address.listen()), gateway.zone.clone(), Some(own));
            config.monitor = Some(format!("127.0.0.1:{}", ebb_gateway::Config::PORT + 1));
            let earlier = hosts.entry(address.host.clone()).or_default().gateway.replace(config);
            ensure!(earlier.is_none(), "{} has two gateways", address.host);
        }
        if let Some(power) = &self.power {
            names.iter().try_for_each(|name| power.check_for(name)).map_err(|error| anyhow!(error))?;
        }
        let mut client = ebbstore::Config::new(self.cluster.to_string(), coordinators);
        client.tls = tls;
        Ok(Plan { hosts, client, nodes })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn an_address_may_leave_out_its_port() {
        let both = |text| Address::parse(text, 7).map(|it| format!("{} {}", it.advertised(), it.listen())).ok();
        assert_eq!(both("A.example").unwrap(), "a.example:7 [::]:7");
        assert_eq!(both("192.0.2.1:9").unwrap(), "192.0.2.1:9 192.0.2.1:9");
        assert_eq!(both("2001:db8::1").unwrap(), "[2001:db8::1]:7 [2001:db8::1]:7");
        assert_eq!(both("[::1]:9").unwrap(), "[::1]:9 [::1]:9");
        assert_eq!(["", "..", "a/b", "a:0", "a:b", "-a"].map(both), [const { None }; 6]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_a_host_can_be_dialled_and_is_a_plain_file_name(text in "[a1:./\\[\\]é -]{0,8}") {
            if let Ok(address) = Address::parse(&text, 7) {
                prop_assert_eq!(host_of(&address.advertised()), Ok(address.host.clone()));
                prop_assert_eq!(Path::new(&address.host).file_name(), Some(address.host.as_ref()));
            }
        }
    }
}
