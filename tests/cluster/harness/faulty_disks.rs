//! Clusters whose disks a test can slow down, stall, or make unreadable while they run.

use ebb_faulty_disk::{FaultyDisk, environment};

use super::Cluster;

impl Cluster {
    /// Like [`Cluster::up`], with servers that obey [`Cluster::disk`]. Every disk is sound at first.
    pub fn up_with_faulty_disks(flags: &str) -> Cluster {
        let mut cluster = Cluster::unstarted();
        cluster.env.extend(environment(&cluster.path("")).unwrap());
        cluster.run(&format!("dev up {flags}"));
        cluster
    }

    /// The controls of a server's disk.
    pub fn disk(&self, name: &str) -> FaultyDisk {
        FaultyDisk::of(self.path(&format!("dev/{name}")))
    }
}
