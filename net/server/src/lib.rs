//! Serves gRPC and HTTP on one port, under one set of access rules. See `docs/security.md` and `docs/monitoring.md`.

mod access;
mod connection;
mod listener;
mod monitoring;

use std::net::SocketAddr;
use std::sync::Arc;

pub use access::Caller;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use ebb_net::ClusterId;
use ebb_net::link::{FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, WINDOW_BYTES};
pub use listener::{Listener, bind, resolve};
pub use monitoring::{Metrics, Monitored};
use tonic::Status;
use tonic::service::Routes;
use tonic::transport::Server;

use crate::access::Refusal;

const MAX_STREAMS_PER_CONNECTION: u32 = 256;

/// Why a server cannot start to serve, or has stopped.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("cannot listen on {0}: {1}")]
    Listen(String, std::io::Error),
    #[error(
        "without TLS anyone who reaches {0} could read and change everything; add a [tls] section, listen on loopback, or set insecure = true"
    )]
    Exposed(SocketAddr),
    #[error("a server needs a certificate with the role node, not {0}")]
    Role(ebb_net::tls::Role),
    #[error(transparent)]
    Reflection(#[from] tonic_reflection::server::Error),
    #[error(transparent)]
    Transport(#[from] tonic::transport::Error),
}

/// Serves `routes`, along with health checks, reflection and metrics. It returns only if the server fails.
pub async fn serve(listener: Listener, routes: Routes, server: Arc<dyn Monitored>) -> Result<(), ServeError> {
    let (health_reporter, health) = tonic_health::server::health_reporter();
    let reflection = tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(ebb_proto::DESCRIPTORS)
        .build_v1()?;

    let acceptor = listener.acceptor().clone();
    let gate = Gate { cluster: acceptor.dialer().cluster().clone(), server: server.clone() };
    let router = routes
        .add_service(health)
        .add_service(reflection)
        .into_axum_router()
        .merge(monitoring::routes(server.clone(), acceptor))
        .layer(from_fn_with_state(gate, check_access));

    let serving = Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        // The server waits longer than a caller does, so that a client that has only stalled finds its answers when it
        // goes on.
        .http2_keepalive_timeout(Some(12 * KEEPALIVE_TIMEOUT))
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
        .add_routes(router.into())
        .serve_with_incoming(listener.connections());
    tokio::select! {
        failed = serving => Ok(failed?),
        never = monitoring::report_health(server, health_reporter) => match never {},
    }
}

/// What the access rules need to know of the server.
#[derive(Clone)]
struct Gate {
    cluster: ClusterId,
    server: Arc<dyn Monitored>,
}

/// Passes a request on if the access rules admit it, and otherwise answers it in the caller's protocol.
async fn check_access(State(gate): State<Gate>, request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    let verdict = match head.extensions.get::<Caller>() {
        Some(caller) => access::admit(&head, caller, &gate.cluster, gate.server.fence()),
        None => Err(Refusal::UnknownCaller),
    };
    match verdict {
        Ok(()) => next.run(Request::from_parts(head, body)).await,
        Err(refusal) if access::is_grpc(&head) => Status::new(refusal.grpc_code(), refusal.to_string()).into_http(),
        Err(refusal) => (refusal.http_code(), format!("{refusal}\n")).into_response(),
    }
}
