//! Serves gRPC, with health checks and reflection.

use std::net::SocketAddr;

use tonic::service::{InterceptorLayer, Routes};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::ClusterId;
use crate::link::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, WINDOW_BYTES};

const MAX_STREAMS_PER_CONNECTION: u32 = 256;

#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
    #[error(transparent)]
    Reflection(#[from] tonic_reflection::server::Error),
    #[error(transparent)]
    Transport(#[from] tonic::transport::Error),
}

pub fn listen(address: SocketAddr) -> Result<TcpIncoming, ServeError> {
    let incoming = TcpIncoming::bind(address).map_err(|error| ServeError::Listen(address, error))?;
    Ok(incoming.with_nodelay(Some(true)))
}

/// Returns only if the server fails.
pub async fn serve(incoming: TcpIncoming, cluster: ClusterId, routes: Routes) -> Result<(), ServeError> {
    let (_reporter, health) = tonic_health::server::health_reporter();
    let reflection =
        tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(ebb_proto::DESCRIPTORS);
    let mut server = Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        // Patient, so that a client that is only stalled finds its answers when it goes on.
        .http2_keepalive_timeout(Some(12 * KEEPALIVE_TIMEOUT))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
        .layer(InterceptorLayer::new(move |request| cluster.admit(request)));
    let routes = routes.add_service(health).add_service(reflection.build_v1()?);
    Ok(server.add_routes(routes).serve_with_incoming(incoming).await?)
}
