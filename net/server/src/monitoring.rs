//! The metrics and health checks that every server has. None of them touches a data disk. See `docs/monitoring.md`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ebb_common::{Epoch, Room};
use ebb_net::PROTOCOL;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{Counter, GaugeVec, Opts, TEXT_FORMAT, TextEncoder};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::connection::Acceptor;

/// How often gRPC's health service is brought up to date.
const HEALTH_INTERVAL: Duration = Duration::from_millis(500);

/// What a server tells those who watch it.
pub trait Monitored: Send + Sync + 'static {
    /// Why it cannot do its work at present, if it cannot. That fails `/readyz`.
    fn obstacle(&self) -> Option<String>;

    /// Why it has been put out of its cluster for good, if it has. That fails `/healthz` too, and most calls.
    fn fence(&self) -> Option<String>;

    /// Adds the server's own metrics to a scrape.
    fn measure(&self, metrics: &mut Metrics);
}

/// The answer to one scrape. The metrics that are added by name get the prefix `ebbstore_`.
#[derive(Default)]
pub struct Metrics(Vec<MetricFamily>);

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("ebbstore")
}

impl Metrics {
    /// Adds what a collector has. A family without any series is left out, since it cannot be encoded.
    pub fn add(&mut self, collector: &dyn Collector) {
        let families = collector.collect().into_iter();
        self.0.extend(families.filter(|family| !family.get_metric().is_empty()));
    }

    /// Adds a gauge that has no labels.
    pub fn gauge(&mut self, name: &str, help: &str, value: impl Into<f64>) {
        self.gauges(name, help, [], [([], value.into())]);
    }

    /// Adds a gauge with labels. Each of `series` has the values of the labels, and the gauge's value for those.
    pub fn gauges<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) {
        let Ok(family) = GaugeVec::new(options(name, help), &labels) else {
            return;
        };
        for (label_values, value) in series {
            family.with_label_values(&label_values).set(value);
        }
        self.add(&family);
    }

    /// Adds a counter that has no labels, and that stands at `value`.
    pub fn counter(&mut self, name: &str, help: &str, value: f64) {
        let Ok(counter) = Counter::with_opts(options(name, help)) else {
            return;
        };
        counter.inc_by(value);
        self.add(&counter);
    }

    /// Adds the gauges that both coordinators and data nodes have.
    pub fn server(&mut self, epoch: Epoch, room: Room) {
        self.gauge("map_epoch", "The epoch of the server's map.", epoch.0 as f64);
        self.gauge("disk_free_bytes", "Free space on the data directory's file system.", room.free_bytes as f64);
        self.gauge("disk_full", "Whether the server is past its watermark or its capacity.", room.full);
    }
}

/// The pages `/healthz`, `/readyz` and `/metrics`.
pub(crate) fn routes(server: Arc<dyn Monitored>, acceptor: Arc<Acceptor>) -> Router {
    let health = {
        let server = server.clone();
        move || async move { check_page(server.fence()) }
    };
    let readiness = {
        let server = server.clone();
        move || async move { check_page(why_not_ready(&*server)) }
    };
    let metrics = move || async move { metrics_page(&*server, &acceptor) };
    Router::new().route("/healthz", get(health)).route("/readyz", get(readiness)).route("/metrics", get(metrics))
}

fn why_not_ready(server: &dyn Monitored) -> Option<String> {
    server.fence().or_else(|| server.obstacle())
}

/// The answer to a health check, given why it fails if it does.
fn check_page(failure: Option<String>) -> (StatusCode, String) {
    match failure {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
    }
}

fn metrics_page(server: &dyn Monitored, acceptor: &Acceptor) -> Response {
    match TextEncoder::new().encode_to_string(&scrape(server, acceptor).0) {
        Ok(text) => ([(CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

fn scrape(server: &dyn Monitored, acceptor: &Acceptor) -> Metrics {
    let mut metrics = Metrics::default();

    let protocol = PROTOCOL.to_string();
    let build = [([env!("CARGO_PKG_VERSION"), &protocol], 1.0)];
    metrics.gauges("build_info", "The release, and the protocol that it speaks.", ["version", "protocol"], build);
    metrics.gauge("ready", "Whether the server can do its work.", why_not_ready(server).is_none());

    let open = acceptor.open_connections() as f64;
    metrics.gauge("connections", "Open connections that count towards the limit.", open);
    let refused = acceptor.refused_connections() as f64;
    metrics.counter("connections_refused_total", "Connections turned away, for TLS or for the limit.", refused);

    if let Some(credentials) = acceptor.dialer().credentials() {
        let expires = credentials.subject().expires.as_second() as f64;
        metrics.gauge("certificate_expiry_timestamp_seconds", "When the server's certificate expires.", expires);
    }

    server.measure(&mut metrics);
    metrics
}

/// Keeps gRPC's health service in step with `/readyz`.
pub(crate) async fn report_health(server: Arc<dyn Monitored>, reporter: HealthReporter) -> Infallible {
    let mut reported = None;
    loop {
        let is_ready = why_not_ready(&*server).is_none();
        let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
        if reported != Some(status) {
            reported = Some(status);
            // The empty name stands for the whole server.
            reporter.set_service_status("", status).await;
        }
        tokio::time::sleep(HEALTH_INTERVAL).await;
    }
}
