//! A data node's health and metrics, which `docs/monitoring.md` lists.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_common::NodeClass;
use ebb_proto::v1::response::Outcome;
use ebb_server::{Metrics, Monitored};
use prometheus::{HistogramOpts, HistogramVec};

use crate::fast::{FastCounters, FastTier};
use crate::listing::ListingCounters;
use crate::scrubber::ScrubProgress;
use crate::storage::Storage;
use crate::view::View;
use crate::vitals::Vitals;

/// The upper bounds of the histogram's buckets, in seconds.
const BUCKETS: [f64; 9] = [0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0];

/// The label `kind` of a request's time.
#[derive(Clone, Copy)]
pub(crate) enum RequestKind {
    Read,
    Write,
}

/// A histogram of how long clients' requests on single keys have taken, by kind and outcome. Its clones share it.
#[derive(Clone)]
pub(crate) struct RequestTimes {
    /// This is `None` only if Prometheus rejects the histogram's name or labels.
    histogram: Option<HistogramVec>,
}

impl RequestTimes {
    pub fn new() -> RequestTimes {
        let options = HistogramOpts::new("ebbstore_request_seconds", "From a request's arrival to its answer.");
        RequestTimes { histogram: HistogramVec::new(options.buckets(BUCKETS.to_vec()), &["kind", "outcome"]).ok() }
    }

    pub fn observe(&self, kind: RequestKind, outcome: &Outcome, took: Duration) {
        let kind = match kind {
            RequestKind::Read => "read",
            RequestKind::Write => "write",
        };
        let outcome = match outcome {
            Outcome::Found(_) | Outcome::NotFound(_) | Outcome::Written(_) | Outcome::ConditionFailed(_) => "done",
            Outcome::Refused(refused) if refused.miss => "missed",
            Outcome::Refused(_) => "refused",
            Outcome::Invalid(_) => "invalid",
            Outcome::Unknown(_) => "unknown",
        };
        if let Some(histogram) = &self.histogram {
            histogram.with_label_values(&[kind, outcome]).observe(took.as_secs_f64());
        }
    }
}

/// Answers health checks and scrapes. It only reads its parts.
pub(crate) struct Monitor {
    pub view: Arc<View>,
    pub store: Storage,
    pub vitals: Arc<Vitals>,
    pub fast_tier: Arc<FastTier>,
    pub request_times: RequestTimes,
    pub listing_counters: Arc<ListingCounters>,
    pub scrub_progress: Arc<ScrubProgress>,
}

impl Monitored for Monitor {
    fn obstacle(&self) -> Option<String> {
        match self.view.map().node(self.view.id()) {
            None => Some("this node is not a member of the cluster yet".to_owned()),
            Some(node) if node.is_on() => None,
            Some(node) => Some(format!("the cluster has this node as {}", node.state.word())),
        }
    }

    fn fence(&self) -> Option<String> {
        let map = self.view.map();
        let me = self.view.id();
        let is_removed = map.is_formed() && map.node(me).is_none();
        if is_removed || map.is_lost(me) { Some(ebb_common::map::FENCED.to_owned()) } else { None }
    }

    fn measure(&self, metrics: &mut Metrics) {
        metrics.server(self.view.epoch(), self.vitals.room());
        self.measure_store(metrics);
        let heartbeats_fail = self.vitals.heartbeat_trouble().is_some();
        metrics.gauge("heartbeats_failing", "Whether no coordinator takes heartbeats.", heartbeats_fail);
        measure_scrub(&self.scrub_progress, metrics);
        measure_listings(&self.listing_counters, metrics);
        if self.view.identity.class == NodeClass::Fast {
            measure_fast_tier(&self.fast_tier.counters, metrics);
        }
        if let Some(histogram) = &self.request_times.histogram {
            metrics.add(histogram);
        }
    }
}

impl Monitor {
    fn measure_store(&self, metrics: &mut Metrics) {
        metrics.gauge("stored_bytes", "Live keys and values on this node.", self.store.stored_bytes() as f64);
        let reclaimable = self.store.survey().reclaimable_bytes() as f64;
        metrics.gauge("reclaimable_bytes", "About how much space dead records take on this node.", reclaimable);
        metrics.gauge("store_damaged", "Whether a read has met damage.", self.store.damage().is_some());

        // A store's identity leaves the map once its data has been rebuilt.
        let map = self.view.map();
        let rebuilding = self.view.set_aside.iter().filter(|store| map.node(store.id).is_some()).count() as f64;
        metrics.gauge("stores_set_aside", "Damaged stores of this machine that are still being rebuilt.", rebuilding);
    }
}

fn measure_scrub(progress: &ScrubProgress, metrics: &mut Metrics) {
    let bytes = progress.bytes.load(Ordering::Relaxed) as f64;
    let finished = progress.finished.load(Ordering::Relaxed) as f64;
    metrics.counter("scrubbed_bytes_total", "What the scrub has read.", bytes);
    metrics.gauge("scrub_finished_timestamp_seconds", "When the last scrub ended, or the store was made.", finished);
}

fn measure_listings(counters: &ListingCounters, metrics: &mut Metrics) {
    let pages = counters.pages.load(Ordering::Relaxed) as f64;
    let work = counters.work.load(Ordering::Relaxed) as f64;
    let named_partitions = counters.named_partitions.load(Ordering::Relaxed) as f64;
    metrics.counter("listing_pages_total", "Pages of listings that this node has read.", pages);
    metrics.counter("listing_entries_total", "Entries of the index that it has looked at for them.", work);
    metrics.counter("listing_partitions_total", "Partitions that listings have named one by one.", named_partitions);
}

fn measure_fast_tier(counters: &FastCounters, metrics: &mut Metrics) {
    let hits = counters.hits.load(Ordering::Relaxed) as f64;
    let misses = counters.misses.load(Ordering::Relaxed) as f64;
    let evicted_bytes = counters.evicted_bytes.load(Ordering::Relaxed) as f64;
    metrics.counter("fast_hits_total", "Gets that this fast node has answered.", hits);
    metrics.counter("fast_misses_total", "Gets of keys that it did not hold.", misses);
    metrics.counter("fast_evicted_bytes_total", "What it has evicted.", evicted_bytes);
}
