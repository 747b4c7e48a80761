//! Connections that say which cluster they are meant for.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};

const CLUSTER_HEADER: &str = "ebb-cluster";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
pub(crate) const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
pub(crate) const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);
/// Two full records, so that one never stalls on flow control.
pub(crate) const WINDOW_BYTES: u32 = 8 << 20;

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
        Ok(request)
    }
}

impl ClusterId {
    /// A connection of its own to `HOST:PORT`, made when first used and again after it breaks.
    pub fn link(&self, address: &str) -> Result<Link, Status> {
        let endpoint = Endpoint::from_shared(format!("http://{address}")).ok();
        let endpoint = endpoint.filter(|it| it.uri().port().is_some() && it.uri().path() == "/");
        let endpoint = endpoint
            .ok_or_else(|| Status::invalid_argument(format!("{address:?} is not an address of the form HOST:PORT")))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(2 * WINDOW_BYTES);
        Ok(InterceptedService::new(endpoint.connect_lazy(), self.clone()))
    }

    /// Refuses a request that names another cluster. One that names none passes, for plain gRPC tools.
    pub(crate) fn admit(&self, request: Request<()>) -> Result<Request<()>, Status> {
        match request.metadata().get(CLUSTER_HEADER) {
            Some(named) if *named != self.0 => {
                Err(Status::permission_denied(format!("the server belongs to another cluster, {self}")))
            }
            _ => Ok(request),
        }
    }
}

/// The root cause of a failed call, such as "Connection refused", without the layers above it.
pub fn cause(status: &Status) -> String {
    let root = std::iter::successors(status.source(), |&error| error.source()).last();
    root.map_or_else(|| status.message().to_owned(), ToString::to_string)
}
