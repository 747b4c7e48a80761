//! Makes connections that say which cluster they are meant for, and which protocol they speak.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use ebb_common::FeatureLevel;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint, Uri};
use tonic::{Code, Request, Status};

use crate::tls::{Credentials, SERVER_NAME, TlsError, TlsFiles};

/// The lowest feature level of a server that this release can talk to. Every call names it in a header.
///
/// What is new in a release waits for the cluster's feature level, so this stays put across a rolling upgrade.
pub const PROTOCOL: u32 = FeatureLevel::FIRST.0;
/// The header in which a call names [`PROTOCOL`].
pub const PROTOCOL_HEADER: &str = "ebb-protocol";
/// The header in which a call names the cluster that it is meant for.
pub const CLUSTER_HEADER: &str = "ebb-cluster";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// Connecting with TLS may take longer, since a handshake is two more round trips, and work for both ends.
const TLS_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How often each end of a connection pings the other.
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
/// How long a caller waits for the answer to a ping before it gives the connection up.
pub const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);
/// The flow-control window of a stream. It holds two records of the largest size, so that one never stalls on it.
pub const WINDOW_BYTES: u32 = 8 << 20;
/// The largest frame. With HTTP/2's default of 16 KiB, a record would take hundreds of system calls.
pub const FRAME_BYTES: u32 = 256 << 10;

const MAX_CLUSTER_NAME_BYTES: usize = 64;

/// A connection to one server, on which every call names its cluster and its protocol. Clones share the connection.
pub type Link = InterceptedService<Channel, ClusterId>;

/// Names a cluster, so that nothing talks to the wrong one on an address that has changed hands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ClusterId(AsciiMetadataValue);

impl TryFrom<String> for ClusterId {
    /// A message for the user.
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let has_right_length = (1..=MAX_CLUSTER_NAME_BYTES).contains(&text.len());
        let is_printable = text.bytes().all(|byte| byte.is_ascii_graphic());
        match text.parse() {
            Ok(value) if has_right_length && is_printable => Ok(ClusterId(value)),
            _ => Err(format!(
                "{text:?} is not a cluster name: use 1 to {MAX_CLUSTER_NAME_BYTES} ASCII characters and no spaces"
            )),
        }
    }
}

impl From<ClusterId> for String {
    fn from(id: ClusterId) -> String {
        id.to_string()
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(self.0.as_bytes()).fmt(formatter)
    }
}

impl Interceptor for ClusterId {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert(CLUSTER_HEADER, self.0.clone());
        request.metadata_mut().insert(PROTOCOL_HEADER, PROTOCOL.into());
        Ok(request)
    }
}

/// The host of `HOST:PORT`, without the brackets of an IPv6 address. The error is a message for the user.
pub fn host_of(address: &str) -> Result<String, String> {
    parse_host(address).ok_or_else(|| format!("{address:?} is not an address of the form HOST:PORT"))
}

fn parse_host(address: &str) -> Option<String> {
    let uri: Uri = format!("http://{address}").parse().ok()?;
    let host = uri.host()?;
    let port = uri.port()?;
    // A URI may also have a user, a path or a query, and an address may not.
    if address != format!("{host}:{port}") {
        return None;
    }
    let host = host.trim_matches(['[', ']']);
    if host.is_empty() { None } else { Some(host.to_owned()) }
}

/// Makes links to servers. It holds who a process is to them: its cluster, and its certificate if it has one.
#[derive(Clone)]
pub struct Dialer {
    cluster: ClusterId,
    /// Absent in a cluster that runs without TLS.
    credentials: Option<Arc<Credentials>>,
}

impl Dialer {
    /// Loads the TLS files, if there are any, and fails if they cannot be used in this cluster.
    pub fn new(cluster: ClusterId, tls: Option<&TlsFiles>) -> Result<Dialer, TlsError> {
        let credentials = match tls {
            Some(files) => Some(Arc::new(Credentials::open(files, cluster.to_string())?)),
            None => None,
        };
        Ok(Dialer { cluster, credentials })
    }

    pub fn cluster(&self) -> &ClusterId {
        &self.cluster
    }

    pub fn credentials(&self) -> Option<&Credentials> {
        self.credentials.as_deref()
    }

    /// Makes a link to `HOST:PORT` with a connection of its own. It connects when first used, and again after a break.
    pub fn link(&self, address: &str) -> Result<Link, Status> {
        host_of(address).map_err(Status::invalid_argument)?;
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| Status::invalid_argument(error.to_string()))?
            .tcp_nodelay(true)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(2 * WINDOW_BYTES);
        let channel = match self.credentials.clone() {
            None => endpoint.connect_timeout(CONNECT_TIMEOUT).connect_lazy(),
            Some(credentials) => {
                let address = address.to_owned();
                let connector = tower::service_fn(move |_| connect_with_tls(address.clone(), credentials.clone()));
                endpoint.connect_timeout(TLS_CONNECT_TIMEOUT).connect_with_connector_lazy(connector)
            }
        };
        Ok(InterceptedService::new(channel, self.cluster.clone()))
    }
}

async fn connect_with_tls(address: String, credentials: Arc<Credentials>) -> io::Result<TokioIo<TlsStream<TcpStream>>> {
    let tcp = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    tcp.set_nodelay(true)?;

    let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
    let connector = TlsConnector::from(credentials.current().client.clone());
    match connector.connect(name, tcp).await {
        Ok(stream) => Ok(TokioIo::new(stream)),
        Err(error) => Err(io::Error::other(explain_failed_handshake(&error))),
    }
}

/// Says what is likely to be wrong with the server, to follow its address in a message.
fn explain_failed_handshake(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(why)) => {
            format!("its certificate is not a valid one of this cluster ({why})")
        }
        _ => format!("the TLS handshake failed, so it may not use TLS ({error})"),
    }
}

/// The root cause of a failed call, such as "Connection refused", without the layers above it.
pub fn cause(status: &Status) -> String {
    let Some(mut root) = status.source() else {
        return status.message().to_owned();
    };
    while let Some(deeper) = root.source() {
        root = deeper;
    }
    root.to_string()
}

/// Whether a server has refused the caller itself, for its cluster, its protocol or its certificate. It is no use to
/// try again.
pub fn is_turned_away(status: &Status) -> bool {
    matches!(status.code(), Code::PermissionDenied | Code::Unauthenticated)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn an_address_is_a_name_or_either_kind_of_ip_with_a_port() {
        let hosts = ["a.example:1", "192.0.2.1:7400", "[2001:db8::1]:7400"].map(|address| host_of(address).unwrap());
        assert_eq!(hosts, ["a.example", "192.0.2.1", "2001:db8::1"]);
        for bad in ["", "a", ":1", "a:1/", "a:1?b", "u@a:1", "a:99999", "2001:db8::1:7400", "http://a:1"] {
            assert!(host_of(bad).is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_a_host_is_a_part_of_its_address(address in "[a:./@\\[\\]0-9%é -]{0,12}(:[0-9]{1,5})?") {
            prop_assert!(host_of(&address).iter().all(|host| address.contains(host) && !host.contains(['/', '@', ' '])));
        }
    }
}
