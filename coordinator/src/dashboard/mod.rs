//! The read-only dashboard. Pages are made here, with all text escaped, and a small script fetches them again.

mod chart;
mod page;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::response::IntoResponse;
use axum::routing::get;
use ebb_net::{cause, sized};
use ebb_proto::v1::admin_client::AdminClient;
use ebb_proto::v1::admin_server::Admin;
use ebb_proto::v1::{Overview, OverviewRequest};
use maud::Markup;
use tonic::{Request, Status};

use crate::Shared;
use crate::admin::AdminService;
use crate::raft::NotLeader;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const HTML: &str = "text/html; charset=utf-8";
const TIMEOUT: Duration = Duration::from_secs(3);

fn respond(kind: &'static str, body: impl IntoResponse) -> impl IntoResponse {
    (
        [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-store"),
        ],
        body,
    )
}

/// A coordinator that does not lead asks the one that does.
async fn overview(shared: &Arc<Shared>) -> Result<Overview, Status> {
    let request = Request::new(OverviewRequest {});
    let response = match shared.consensus.term_led() {
        Ok(_) => AdminService(shared.clone()).get_overview(request).await,
        Err(NotLeader(Some(leader))) => {
            sized!(AdminClient::new(shared.link(&leader).await?)).get_overview(request).await
        }
        Err(NotLeader(None)) => Err(Status::unavailable("the coordinators have no leader")),
    };
    Ok(response?.into_inner())
}

async fn panels(shared: &Arc<Shared>) -> Markup {
    match tokio::time::timeout(TIMEOUT, overview(shared)).await {
        Ok(Ok(overview)) => page::panels(&overview.status.unwrap_or_default(), &overview.timeline.unwrap_or_default()),
        Ok(Err(status)) => page::unknown(&cause(&status)),
        Err(_) => page::unknown("the coordinators' leader does not answer"),
    }
}

pub(crate) fn routes(shared: Arc<Shared>) -> Router {
    let whole = |State(shared): State<Arc<Shared>>| async move {
        respond(HTML, page::whole(&shared.dialer.cluster().to_string(), panels(&shared).await).0)
    };
    Router::new()
        .route("/", get(whole))
        .route("/dashboard/panels", get(|State(shared)| async move { respond(HTML, panels(&shared).await.0) }))
        .route("/dashboard/style.css", get(|| async { respond("text/css", include_str!("style.css")) }))
        .route("/dashboard/live.js", get(|| async { respond("text/javascript", include_str!("live.js")) }))
        .with_state(shared)
}
