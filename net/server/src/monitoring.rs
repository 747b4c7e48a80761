//! The metrics and health checks that every server has. None of them touches a data disk.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use ebb_common::{Epoch, Room};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{Counter, GaugeVec, Opts, TEXT_FORMAT, TextEncoder};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::listener::Tally;
use ebb_net::PROTOCOL;

const HEALTH_INTERVAL: Duration = Duration::from_millis(500);

/// What a server tells those who watch it.
pub trait Monitored: Send + Sync + 'static {
    /// Why it cannot do its work now, if it cannot.
    fn obstacle(&self) -> Option<String>;

    /// Why it has been put out of its cluster for good, if it has.
    fn fence(&self) -> Option<String>;

    fn measure(&self, metrics: &mut Metrics);
}

/// The answer to one scrape. Every name gets the prefix `ebbstore_`.
#[derive(Default)]
pub struct Metrics(Vec<MetricFamily>);

fn described(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("ebbstore")
}

impl Metrics {
    pub fn add(&mut self, collector: &dyn Collector) {
        self.0.extend(collector.collect().into_iter().filter(|family| !family.get_metric().is_empty()));
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: impl Into<f64>) {
        self.gauges(name, help, [], [([], value.into())]);
    }

    pub fn gauges<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) {
        if let Ok(family) = GaugeVec::new(described(name, help), &labels) {
            series.into_iter().for_each(|(labels, value)| family.with_label_values(&labels).set(value));
            self.add(&family);
        }
    }

    /// What both kinds of server have.
    pub fn server(&mut self, epoch: Epoch, room: Room) {
        self.gauge("map_epoch", "The epoch of the server's map.", epoch.0 as f64);
        self.gauge("disk_free_bytes", "Free space on the data directory's file system.", room.free_bytes as f64);
        self.gauge("disk_full", "Whether the server is past its watermark or its capacity.", room.full);
    }

    pub fn counter(&mut self, name: &str, help: &str, value: f64) {
        if let Ok(counter) = Counter::with_opts(described(name, help)) {
            counter.inc_by(value);
            self.add(&counter);
        }
    }
}

fn obstacle(server: &dyn Monitored) -> Option<String> {
    server.fence().or_else(|| server.obstacle())
}

fn scrape(server: &dyn Monitored, tally: &Tally) -> Result<String, prometheus::Error> {
    let (mut metrics, protocol) = (Metrics::default(), PROTOCOL.to_string());
    let build = [([env!("CARGO_PKG_VERSION"), &protocol], 1.0)];
    metrics.gauges("build_info", "The release, and the protocol that it speaks.", ["version", "protocol"], build);
    metrics.gauge("ready", "Whether the server can do its work.", obstacle(server).is_none());
    metrics.gauge("connections", "Open connections that count towards the limit.", tally.open_connections() as f64);
    let refused = tally.refused.load(Ordering::Relaxed) as f64;
    metrics.counter("connections_refused_total", "Connections turned away, for TLS or for the limit.", refused);
    if let Some(credentials) = tally.dialer.credentials() {
        let expires = credentials.subject().expires.as_second() as f64;
        metrics.gauge("certificate_expiry_timestamp_seconds", "When the server's certificate expires.", expires);
    }
    server.measure(&mut metrics);
    TextEncoder::new().encode_to_string(&metrics.0)
}

pub(crate) fn routes(server: Arc<dyn Monitored>, tally: Arc<Tally>) -> Router {
    let verdict = |obstacle: Option<String>| {
        obstacle.map_or((StatusCode::OK, "ok\n".to_owned()), |why| (StatusCode::SERVICE_UNAVAILABLE, why + "\n"))
    };
    let (alive, ready) = (server.clone(), server.clone());
    let metrics = move || async move {
        let text = scrape(&*server, &tally).map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()));
        text.map(|text| ([(CONTENT_TYPE, TEXT_FORMAT)], text))
    };
    Router::new()
        .route("/healthz", get(move || async move { verdict(alive.fence()) }))
        .route("/readyz", get(move || async move { verdict(obstacle(&*ready)) }))
        .route("/metrics", get(metrics))
}

/// Keeps gRPC's health service in step with `/readyz`.
pub(crate) async fn report_health(server: Arc<dyn Monitored>, reporter: HealthReporter) -> Infallible {
    let mut reported = None;
    loop {
        let status = if obstacle(&*server).is_none() { ServingStatus::Serving } else { ServingStatus::NotServing };
        if reported.replace(status) != Some(status) {
            reporter.set_service_status("", status).await;
        }
        tokio::time::sleep(HEALTH_INTERVAL).await;
    }
}
