//! The S3 gateway. It keeps no state, so any number can serve one cluster. `docs/s3.md` is its manual.
//!
//! The crate `s3s` parses requests, checks signatures and encodes replies. A request goes this way:
//!
//! 1. `connections` accepts it.
//! 2. `front` gives it an id, and refuses what `s3s` would misread, with the help of `head`, `signing` and `body`.
//! 3. `s3s` asks `call` for the secret key, and whether the request is allowed and listed in `support`.
//! 4. A handler in `operations` does the work in the cluster.

mod attributes;
mod body;
mod call;
mod checksums;
mod conditions;
mod config;
mod connections;
mod errors;
mod folding;
mod framing;
mod front;
mod head;
mod monitoring;
mod operations;
mod payload;
mod request_id;
mod signing;
mod support;
mod verifier;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use config::Config;
use ebb_net::Dialer;
use ebb_net::tls::{Https, TlsError};
use ebb_router::Client;
use ebb_server::{Listener, ServeError};
use tonic::service::Routes;

/// The pause between two tries to reach the cluster at the start.
const CONNECT_PAUSE: Duration = Duration::from_millis(500);
/// The most connections that the listener for metrics and health checks takes.
const MONITOR_CONNECTIONS: usize = 64;

/// Why a gateway could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Cluster(#[from] ebb_objects::Error),
    #[error(
        "without HTTPS anyone on the way to {0} could read the objects; add an [https] section, listen on loopback, or set insecure = true"
    )]
    Exposed(SocketAddr),
}

/// What all requests share.
struct Gateway {
    /// The connection to the cluster. Each request works through a clone that carries the request's id.
    client: Client,
    /// The region that every bucket is said to be in.
    region: String,
    /// A host name below one of these names a bucket. They are in lower case.
    domains: Vec<String>,
    requests: monitoring::Requests,
}

/// Serves until `stop`, and then finishes the requests in hand. `ready` is called once it listens.
pub async fn run(config: Config, ready: impl FnOnce(), stop: impl Future<Output = ()>) -> Result<(), Error> {
    let https = config.https.clone().map(Https::open).transpose()?;
    let is_insecure = config.insecure == Some(true);
    let listen = config.listen.clone().unwrap_or_else(|| format!("127.0.0.1:{}", Config::PORT));
    let cannot_listen = |error| ServeError::Listen(listen.clone(), error);
    let address = ebb_server::resolve(&listen).map_err(cannot_listen)?;
    if https.is_none() && !is_insecure && !address.ip().to_canonical().is_loopback() {
        return Err(Error::Exposed(address));
    }
    let tcp = ebb_server::bind(address).map_err(cannot_listen)?;

    // Metrics and health checks are served over plain HTTP, whatever the cluster uses.
    let without_tls = Dialer::new(config.cluster.clone(), None)?;
    let monitor = match &config.monitor {
        Some(listen) => Some(Listener::bind(listen, &without_tls, is_insecure, MONITOR_CONNECTIONS)?),
        None => None,
    };
    ready();

    let mut stop = std::pin::pin!(stop);
    let client = tokio::select! {
        client = connect(&config) => client?,
        () = &mut stop => return Ok(()),
    };
    tracing::info!(%address, "gateway started");

    let gateway = Arc::new(Gateway {
        client,
        region: config.region().to_owned(),
        domains: config.domains.iter().map(|domain| domain.to_ascii_lowercase()).collect(),
        requests: monitoring::Requests::new(),
    });
    let serve_monitor = async {
        match monitor {
            Some(listener) => ebb_server::serve(listener, Routes::default(), gateway.clone()).await,
            None => std::future::pending().await,
        }
    };
    let max_connections = config.max_connections.unwrap_or(Config::MAX_CONNECTIONS);
    tokio::select! {
        failed = serve_monitor => Ok(failed?),
        () = connections::serve(tcp, https, max_connections, gateway.clone(), stop) => Ok(()),
    }
}

/// Waits for the coordinators, which may be starting too.
async fn connect(config: &Config) -> Result<Client, Error> {
    let mut has_warned = false;
    loop {
        let cause = match ebb_router::connect(&config.client()).await {
            Ok(client) => return Ok(client),
            Err(ebb_objects::Error::Unavailable(cause)) => cause,
            Err(error) => return Err(error.into()),
        };
        if has_warned {
            tokio::time::sleep(CONNECT_PAUSE).await;
        } else {
            tracing::warn!("waiting for the cluster: {cause}");
            has_warned = true;
        }
    }
}
