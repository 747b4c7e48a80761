//! Disks that are slow, or that take long to spin up.

use std::time::Duration;

use ebb_faulty_disk::{FOR_EVER, Faults};

use crate::harness::{Cluster, eventually};

#[test]
fn a_node_whose_disk_hangs_for_good_is_given_up() {
    let cluster = Cluster::up_with_faulty_disks("--nodes 4 --set initial_partitions=1");
    cluster.disk("node-1").set(&Faults { sync_delay: Duration::from_millis(12), ..Faults::default() }).unwrap();
    cluster.disk("node-2").set(&Faults { stall: FOR_EVER, ..Faults::default() }).unwrap();
    cluster.run("put k --timeout 100s");
    assert!(cluster.disk("node-2").has_met_stall());
    assert_eq!(cluster.state("node-2"), "down");

    cluster.disk("node-2").mend().unwrap();
    eventually("node-2 is back", || cluster.state("node-2") == "on");
}
