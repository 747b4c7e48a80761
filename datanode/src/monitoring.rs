//! A data node's health and metrics.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ebb_common::NodeClass;
use ebb_proto::v1::response::Outcome;
use ebb_server::{Metrics, Monitored};
use prometheus::{HistogramOpts, HistogramVec};

use crate::Shared;

const BUCKETS: [f64; 9] = [0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0];

/// Clients' requests on single keys.
pub(crate) struct Requests(Option<HistogramVec>);

impl Requests {
    pub fn new() -> Requests {
        let options = HistogramOpts::new("ebbstore_request_seconds", "From a request's arrival to its answer.");
        Requests(HistogramVec::new(options.buckets(BUCKETS.to_vec()), &["kind", "outcome"]).ok())
    }

    pub fn count(&self, is_read: bool, outcome: &Outcome, took: Duration) {
        let outcome = match outcome {
            Outcome::Found(_) | Outcome::NotFound(_) | Outcome::Written(_) | Outcome::ConditionFailed(_) => "done",
            Outcome::Refused(refused) if refused.miss => "missed",
            Outcome::Refused(_) => "refused",
            Outcome::Invalid(_) => "invalid",
            Outcome::Unknown(_) => "unknown",
        };
        if let Some(family) = &self.0 {
            family.with_label_values(&[if is_read { "read" } else { "write" }, outcome]).observe(took.as_secs_f64());
        }
    }
}

impl Monitored for Shared {
    fn obstacle(&self) -> Option<String> {
        match self.map.borrow().node(self.identity.id) {
            None => Some("this node is not a member of the cluster yet".to_owned()),
            Some(node) => (!node.is_on()).then(|| format!("the cluster has this node as {}", node.state.word())),
        }
    }

    fn fence(&self) -> Option<String> {
        let map = self.map.borrow();
        let is_out = map.is_formed() && map.node(self.identity.id).is_none() || map.is_lost(self.identity.id);
        is_out.then(|| ebb_common::map::FENCED.to_owned())
    }

    fn measure(&self, metrics: &mut Metrics) {
        metrics.server(self.map.borrow().epoch, *self.room.borrow());
        metrics.gauge("stored_bytes", "Live keys and values on this node.", self.store.stored_bytes() as f64);
        metrics.gauge("store_damaged", "Whether a read has met damage.", self.store.damage().is_some());
        let is_rebuilding = |it: &&super::SetAside| self.map.borrow().node(it.id).is_some();
        let set_aside = self.set_aside.iter().filter(is_rebuilding).count() as f64;
        metrics.gauge("stores_set_aside", "Damaged stores of this machine that are still being rebuilt.", set_aside);
        metrics.gauge(
            "heartbeats_failing",
            "Whether no coordinator takes heartbeats.",
            self.trouble.borrow().is_some(),
        );
        let (bytes, finished) =
            (self.scrubbed.bytes.load(Ordering::Relaxed), self.scrubbed.finished.load(Ordering::Relaxed));
        metrics.counter("scrubbed_bytes_total", "What the scrub has read.", bytes as f64);
        metrics.gauge(
            "scrub_finished_timestamp_seconds",
            "When the last scrub ended, or the store was made.",
            finished as f64,
        );
        if self.identity.class == NodeClass::Fast {
            let mut counter =
                |name, help, value: &AtomicU64| metrics.counter(name, help, value.load(Ordering::Relaxed) as f64);
            counter("fast_hits_total", "Gets that this fast node has answered.", &self.tier.hits);
            counter("fast_misses_total", "Gets of keys that it did not hold.", &self.tier.misses);
            counter("fast_evicted_bytes_total", "What it has evicted.", &self.tier.evicted_bytes);
        }
        self.requests.0.iter().for_each(|family| metrics.add(family));
    }
}
