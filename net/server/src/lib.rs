//! Serves gRPC and HTTP on one port, under one set of access rules.

mod access;
mod listener;
mod monitoring;

use std::net::SocketAddr;
use std::sync::Arc;

pub use access::Caller;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
pub use listener::{Listener, bind, resolve};
pub use monitoring::{Metrics, Monitored};
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::{Code, Status};

use ebb_net::ClusterId;
use ebb_net::link::{FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, WINDOW_BYTES};

const MAX_STREAMS_PER_CONNECTION: u32 = 256;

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

/// Returns only if the server fails. `routes` gains health checks, reflection and metrics.
pub async fn serve(listener: Listener, routes: Routes, server: Arc<dyn Monitored>) -> Result<(), ServeError> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection =
        tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(ebb_proto::DESCRIPTORS);
    let router = routes.add_service(health).add_service(reflection.build_v1()?).into_axum_router();
    let router = router.merge(monitoring::routes(server.clone(), listener.tally()));
    let router = router.layer(from_fn_with_state((listener.cluster().clone(), server.clone()), gate));
    let serving = Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        // Patient, so that a client that is only stalled finds its answers when it goes on.
        .http2_keepalive_timeout(Some(12 * KEEPALIVE_TIMEOUT))
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
        .add_routes(router.into())
        .serve_with_incoming(listener.connections());
    tokio::select! {
        failed = serving => Ok(failed?),
        never = monitoring::report_health(server, reporter) => match never {},
    }
}

async fn gate(
    State((cluster, server)): State<(ClusterId, Arc<dyn Monitored>)>,
    request: Request,
    next: Next,
) -> Response {
    let (head, body) = request.into_parts();
    let caller = head.extensions.get::<Caller>().ok_or_else(|| Status::unauthenticated("the caller is unknown"));
    match caller.and_then(|caller| access::admit(&head, caller, &cluster, server.fence())) {
        Ok(()) => next.run(Request::from_parts(head, body)).await,
        Err(refusal) if access::is_grpc(&head) => refusal.into_http(),
        Err(refusal) => {
            let code = match refusal.code() {
                Code::NotFound => StatusCode::NOT_FOUND,
                Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
                _ => StatusCode::FORBIDDEN,
            };
            (code, format!("{}\n", refusal.message())).into_response()
        }
    }
}
