//! A dev cluster with three data nodes and the default settings, through the client library.

use anyhow::Result;
use bytes::Bytes;
use ebb_bench::{DevCluster, Store, number};
use ebbstore::Bucket;

use crate::System;

pub struct Ebbstore {
    bucket: Bucket,
    cluster: DevCluster,
}

impl Ebbstore {
    pub async fn start() -> Result<Ebbstore> {
        let cluster = DevCluster::up("--nodes 3")?;
        Ok(Ebbstore { bucket: cluster.bucket().await?, cluster })
    }
}

impl Store for Ebbstore {
    async fn write(&self, key: &str, value: Bytes) -> Result<()> {
        self.bucket.write(key, value).await
    }

    async fn read(&self, key: &str, size: usize) -> Result<Bytes> {
        self.bucket.read(key, size).await
    }
}

impl System for Ebbstore {
    fn pids(&self) -> Result<Vec<u32>> {
        self.cluster.pids("node-")
    }

    async fn epoch(&self) -> Result<u64> {
        Ok(number(&self.cluster.run("status")?["epoch"])? as u64)
    }

    /// The one primary leads every partition.
    async fn kill_leader(&self) -> Result<()> {
        self.cluster.kill("node-1")
    }
}
