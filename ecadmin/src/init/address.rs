//! The address of a server, as a cluster's description gives it.

use std::net::IpAddr;

use anyhow::{Context, Result};
use ebb_net::host_of;

/// A host and a port that have been checked.
pub struct Address {
    /// A host name or an IP address, in lower case and without brackets.
    ///
    /// It becomes the name of a directory and a name in a certificate, so nothing else is accepted.
    pub host: String,
    port: u16,
}

impl Address {
    /// Parses `HOST` or `HOST:PORT`. An IPv6 address needs brackets only if a port follows it.
    pub fn parse(text: &str, default_port: u16) -> Result<Address> {
        Address::try_parse(text, default_port)
            .with_context(|| format!("{text:?} is not a host name or an IP address, with or without a port"))
    }

    fn try_parse(text: &str, default_port: u16) -> Option<Address> {
        let unbracketed = text.trim_matches(['[', ']']);
        let address = match text.rsplit_once(':') {
            // In a bare IPv6 address, what follows the last colon is not a port.
            Some((_, port)) if !is_ip_address(unbracketed) => {
                Address { host: host_of(text).ok()?, port: parse_port(port)? }
            }
            _ => Address { host: unbracketed.to_owned(), port: default_port },
        };

        if !is_ip_address(&address.host) && !is_host_name(&address.host) {
            return None;
        }
        Some(Address { host: address.host.to_ascii_lowercase(), port: address.port })
    }

    /// The address on the same host whose port is higher by `offset`.
    pub fn plus(&self, offset: usize) -> Result<Address> {
        let port = u16::try_from(usize::from(self.port) + offset);
        Ok(Address { host: self.host.clone(), port: port.with_context(|| format!("{} has too few ports", self.host))? })
    }

    pub fn is_ip_address(&self) -> bool {
        is_ip_address(&self.host)
    }

    /// The `HOST:PORT` at which others reach the server.
    pub fn advertised(&self) -> String {
        let Address { host, port } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    /// The `HOST:PORT` at which the server listens.
    ///
    /// A name often resolves to loopback on its own machine, so a server with a name listens on every address.
    pub fn listen(&self) -> String {
        if self.is_ip_address() || self.host == "localhost" { self.advertised() } else { format!("[::]:{}", self.port) }
    }
}

fn parse_port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|&port| port != 0)
}

fn is_ip_address(text: &str) -> bool {
    text.parse::<IpAddr>().is_ok()
}

fn is_host_name(text: &str) -> bool {
    text.split('.').all(|label| {
        let has_valid_characters = label.chars().all(|it| it.is_ascii_alphanumeric() || it == '-');
        has_valid_characters && !label.is_empty() && !label.starts_with('-')
    })
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn advertised_and_listen(text: &str) -> Option<String> {
        let address = Address::parse(text, 7).ok()?;
        Some(format!("{} {}", address.advertised(), address.listen()))
    }

    #[test]
    fn an_address_may_leave_out_its_port() {
        assert_eq!(advertised_and_listen("A.example").unwrap(), "a.example:7 [::]:7");
        assert_eq!(advertised_and_listen("192.0.2.1:9").unwrap(), "192.0.2.1:9 192.0.2.1:9");
        assert_eq!(advertised_and_listen("2001:db8::1").unwrap(), "[2001:db8::1]:7 [2001:db8::1]:7");
        assert_eq!(advertised_and_listen("[::1]:9").unwrap(), "[::1]:9 [::1]:9");
        for invalid in ["", "..", "a/b", "a:0", "a:b", "-a"] {
            assert_eq!(advertised_and_listen(invalid), None, "{invalid:?}");
        }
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
