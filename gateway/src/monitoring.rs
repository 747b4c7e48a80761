//! A gateway's health and metrics.

use std::time::Duration;

use ebb_server::{Metrics, Monitored};
use http::StatusCode;
use prometheus::{HistogramOpts, HistogramVec};

use crate::Gateway;

const BUCKETS: [f64; 8] = [0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];

pub struct Requests(Option<HistogramVec>);

impl Requests {
    pub fn new() -> Requests {
        let options = HistogramOpts::new(
            "ebbstore_s3_request_seconds",
            "From an S3 request's arrival to the start of its answer.",
        );
        Requests(HistogramVec::new(options.buckets(BUCKETS.to_vec()), &["operation", "status"]).ok())
    }

    pub fn count(&self, operation: &str, status: StatusCode, took: Duration) {
        if let Some(family) = &self.0 {
            family.with_label_values(&[operation, status.as_str()]).observe(took.as_secs_f64());
        }
    }
}

/// It answers only once it has the cluster's map, and needs nothing else.
impl Monitored for Gateway {
    fn obstacle(&self) -> Option<String> {
        None
    }

    fn fence(&self) -> Option<String> {
        None
    }

    fn measure(&self, metrics: &mut Metrics) {
        self.requests.0.iter().for_each(|family| metrics.add(family));
    }
}
