//! The read-only dashboard, which every coordinator serves. See `docs/monitoring.md`.
//!
//! Pages are made on the server, with all text escaped, and a small script in the browser fetches them again.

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

use crate::admin::AdminService;
use crate::group::Links;
use crate::raft::{Consensus, NotLeader};

/// The content security policy, which lets a page load nothing but the dashboard's own files.
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const HTML: &str = "text/html; charset=utf-8";
/// How long a page waits for the leader's overview.
const OVERVIEW_TIMEOUT: Duration = Duration::from_secs(3);

/// Serves the dashboard's pages.
pub(crate) struct Dashboard {
    /// The cluster's name, for the title.
    pub cluster: String,
    pub consensus: Consensus,
    /// Gives the overview while this coordinator leads.
    pub admin: Arc<AdminService>,
    /// Reaches the leader while another coordinator leads.
    pub links: Arc<Links>,
}

impl Dashboard {
    pub fn routes(self) -> Router {
        Router::new()
            .route("/", get(whole_page))
            .route("/dashboard/panels", get(panels_only))
            .route("/dashboard/style.css", get(|| async { respond("text/css", include_str!("style.css")) }))
            .route("/dashboard/live.js", get(|| async { respond("text/javascript", include_str!("live.js")) }))
            .with_state(Arc::new(self))
    }

    /// The part of the page that changes.
    async fn panels(&self) -> Markup {
        match tokio::time::timeout(OVERVIEW_TIMEOUT, self.overview()).await {
            Ok(Ok(Overview { status, timeline })) => {
                page::panels(&status.unwrap_or_default(), &timeline.unwrap_or_default())
            }
            Ok(Err(status)) => page::unknown(&cause(&status)),
            Err(_) => page::unknown("the coordinators' leader does not answer"),
        }
    }

    /// A coordinator that does not lead asks the one that does.
    async fn overview(&self) -> Result<Overview, Status> {
        let request = Request::new(OverviewRequest {});
        let response = match self.consensus.term_led() {
            Ok(_) => self.admin.get_overview(request).await?,
            Err(NotLeader(Some(leader))) => {
                let link = self.links.to(&leader).await?;
                sized!(AdminClient::new(link)).get_overview(request).await?
            }
            Err(NotLeader(None)) => return Err(Status::unavailable("the coordinators have no leader")),
        };
        Ok(response.into_inner())
    }
}

async fn whole_page(State(dashboard): State<Arc<Dashboard>>) -> impl IntoResponse {
    let panels = dashboard.panels().await;
    respond(HTML, page::whole(&dashboard.cluster, panels).into_string())
}

async fn panels_only(State(dashboard): State<Arc<Dashboard>>) -> impl IntoResponse {
    respond(HTML, dashboard.panels().await.into_string())
}

fn respond(content_type: &'static str, body: impl IntoResponse) -> impl IntoResponse {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, body)
}
