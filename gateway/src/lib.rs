//! The S3 gateway. It keeps no state, so any number can serve one cluster. `docs/s3.md` is its manual.

mod attributes;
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
mod signing;
mod support;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use config::Config;
use ebb_net::Dialer;
use ebb_net::tls::{Https, TlsError};
use ebb_router::Client;
use ebb_server::{Listener, ServeError};
use tonic::service::Routes;

const CONNECT_PAUSE: Duration = Duration::from_millis(500);
const MONITOR_CONNECTIONS: usize = 64;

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
    client: Client,
    region: String,
    /// In lower case. A name below one of them names a bucket.
    domains: Vec<String>,
    requests: monitoring::Requests,
}

/// Waits for the coordinators, which may be starting too.
async fn connect(config: &Config) -> Result<Client, Error> {
    let mut has_warned = false;
    loop {
        match ebb_router::connect(&config.client()).await {
            Err(ebb_objects::Error::Unavailable(cause)) if !std::mem::replace(&mut has_warned, true) => {
                tracing::warn!("waiting for the cluster: {cause}");
            }
            Err(ebb_objects::Error::Unavailable(_)) => tokio::time::sleep(CONNECT_PAUSE).await,
            outcome => return Ok(outcome?),
        }
    }
}

/// Serves until `stop`, and then finishes the requests in hand. `ready` is called once it listens.
pub async fn run(config: Config, ready: impl FnOnce(), stop: impl Future<Output = ()>) -> Result<(), Error> {
    let (https, is_insecure) = (config.https.clone().map(Https::open).transpose()?, config.insecure == Some(true));
    let listen = config.listen.clone().unwrap_or_else(|| format!("127.0.0.1:{}", Config::PORT));
    let failed = |error| ServeError::Listen(listen.clone(), error);
    let address = ebb_server::resolve(&listen).map_err(failed)?;
    if https.is_none() && !is_insecure && !address.ip().to_canonical().is_loopback() {
        return Err(Error::Exposed(address));
    }
    let (tcp, anonymous) = (ebb_server::bind(address).map_err(failed)?, Dialer::new(config.cluster.clone(), None)?);
    let monitor = config.monitor.as_ref().map(|it| Listener::bind(it, &anonymous, is_insecure, MONITOR_CONNECTIONS));
    let (monitor, mut stop) = (monitor.transpose()?, std::pin::pin!(stop));
    ready();
    let client = tokio::select! {
        client = connect(&config) => client?,
        () = &mut stop => return Ok(()),
    };
    tracing::info!(%address, "gateway started");

    let domains = config.domains.iter().map(|domain| domain.to_ascii_lowercase()).collect();
    let gateway = Arc::new(Gateway {
        client,
        region: config.region().to_owned(),
        domains,
        requests: monitoring::Requests::new(),
    });
    let watched = async {
        match monitor {
            Some(listener) => ebb_server::serve(listener, Routes::default(), gateway.clone()).await,
            None => std::future::pending().await,
        }
    };
    let limit = config.max_connections.unwrap_or(Config::MAX_CONNECTIONS);
    tokio::select! {
        failed = watched => Ok(failed?),
        () = connections::serve(tcp, https, limit, gateway.clone(), stop) => Ok(()),
    }
}
