//! Connections that say which cluster they are meant for, and which protocol they speak.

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
pub const PROTOCOL_HEADER: &str = "ebb-protocol";
pub const CLUSTER_HEADER: &str = "ebb-cluster";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A handshake is two more round trips, and work for both ends.
const TLS_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
pub const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);
/// Two full records, so that one never stalls on flow control.
pub const WINDOW_BYTES: u32 = 8 << 20;
/// With HTTP/2's default of 16 KiB, a record would take hundreds of system calls.
pub const FRAME_BYTES: u32 = 256 << 10;

/// Names a cluster, so that nothing talks to the wrong one on an address that has changed hands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ClusterId(AsciiMetadataValue);

pub type Link = InterceptedService<Channel, ClusterId>;

impl TryFrom<String> for ClusterId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let plain = (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
        let value = text.parse().ok().filter(|_| plain);
        value
            .map(ClusterId)
            .ok_or_else(|| format!("{text:?} is not a cluster name: use 1 to 64 ASCII characters and no spaces"))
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

/// The host of `HOST:PORT`, without the brackets of an IPv6 address.
pub fn host_of(address: &str) -> Result<String, String> {
    let uri = format!("http://{address}").parse::<Uri>().ok();
    let is_whole = |uri: &Uri| {
        uri.port().is_some_and(|port| Some(address) == uri.host().map(|it| format!("{it}:{port}")).as_deref())
    };
    let host = uri.filter(is_whole).and_then(|uri| Some(uri.host()?.trim_matches(['[', ']']).to_owned()));
    host.filter(|host| !host.is_empty()).ok_or_else(|| format!("{address:?} is not an address of the form HOST:PORT"))
}

/// Who a process is to the servers that it calls.
#[derive(Clone)]
pub struct Dialer {
    cluster: ClusterId,
    credentials: Option<Arc<Credentials>>,
}

impl Dialer {
    pub fn new(cluster: ClusterId, tls: Option<&TlsFiles>) -> Result<Dialer, TlsError> {
        let credentials = tls.map(|files| Credentials::open(files, cluster.to_string())).transpose()?;
        Ok(Dialer { cluster, credentials: credentials.map(Arc::new) })
    }

    pub fn cluster(&self) -> &ClusterId {
        &self.cluster
    }

    pub fn credentials(&self) -> Option<&Credentials> {
        self.credentials.as_deref()
    }

    /// A connection of its own to `HOST:PORT`, made when first used and again after it breaks.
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
                let connector = tower::service_fn(move |_| connect(address.clone(), credentials.clone()));
                endpoint.connect_timeout(TLS_CONNECT_TIMEOUT).connect_with_connector_lazy(connector)
            }
        };
        Ok(InterceptedService::new(channel, self.cluster.clone()))
    }
}

async fn connect(address: String, credentials: Arc<Credentials>) -> io::Result<TokioIo<TlsStream<TcpStream>>> {
    let tcp = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    tcp.set_nodelay(true)?;
    let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
    let stream = TlsConnector::from(credentials.current().client.clone()).connect(name, tcp).await;
    stream.map(TokioIo::new).map_err(|error| match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(why)) => {
            io::Error::other(format!("its certificate is not a valid one of this cluster ({why})"))
        }
        _ => io::Error::other(format!("the TLS handshake failed, so it may not use TLS ({error})")),
    })
}

/// The root cause of a failed call, such as "Connection refused", without the layers above it.
pub fn cause(status: &Status) -> String {
    let root = std::iter::successors(status.source(), |&error| error.source()).last();
    root.map_or_else(|| status.message().to_owned(), ToString::to_string)
}

/// Whether the server will have nothing to do with this caller, for its cluster, protocol or certificate.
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
