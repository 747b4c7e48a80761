//! A gateway's health and metrics, which `docs/monitoring.md` lists.

use std::time::Duration;

use ebb_server::{Metrics, Monitored};
use http::StatusCode;
use prometheus::{HistogramOpts, HistogramVec};

use crate::Gateway;

/// The upper bounds of the histogram's buckets, in seconds.
const BUCKETS: [f64; 8] = [0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];

/// How long requests take, by operation and status.
pub struct Requests {
    /// It is `None` only if Prometheus refuses the metric's definition, and nothing is counted then.
    seconds: Option<HistogramVec>,
}

impl Requests {
    pub fn new() -> Requests {
        let options = HistogramOpts::new(
            "ebbstore_s3_request_seconds",
            "From an S3 request's arrival to the start of its answer.",
        );
        Requests { seconds: HistogramVec::new(options.buckets(BUCKETS.to_vec()), &["operation", "status"]).ok() }
    }

    pub fn count(&self, operation: &str, status: StatusCode, took: Duration) {
        if let Some(family) = &self.seconds {
            family.with_label_values(&[operation, status.as_str()]).observe(took.as_secs_f64());
        }
    }
}

/// A gateway answers health checks only once it has the cluster's map. It needs nothing else, so it is always healthy.
impl Monitored for Gateway {
    fn obstacle(&self) -> Option<String> {
        None
    }

    fn fence(&self) -> Option<String> {
        None
    }

    fn measure(&self, metrics: &mut Metrics) {
        if let Some(family) = &self.requests.seconds {
            metrics.add(family);
        }
    }
}
