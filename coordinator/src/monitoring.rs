//! A coordinator's health and metrics. Only the leader gives those of the whole cluster.

use ebb_proto::v1::{NodeStatus, Status};
use ebb_server::{Metrics, Monitored};

use crate::Shared;
use crate::raft::NotLeader;

fn measure_cluster(status: &Status, metrics: &mut Metrics) {
    let health = ["healthy", "degraded", "unavailable"].map(|word| ([word], f64::from(word == status.health)));
    metrics.gauges("health", "Which of its states the cluster is in.", ["state"], health);
    metrics.gauge("power_level", "The data nodes that are wanted on.", status.power_level);
    metrics.gauge("loans", "Loans that serve or are being filled.", status.loans);
    metrics.gauge("partitions", "Partitions in the map.", status.partitions);
    metrics.gauge("partitions_unavailable", "Partitions that cannot be served.", status.unavailable_partitions);
    metrics.gauge("copies_catching_up", "Copies on powered homes that are not current.", status.catching_up);
    metrics.gauge("dirty_entries", "Entries in the dirty table.", status.dirty_entries as f64);
    metrics.gauge("operations", "Long operations that are running.", status.operations.len() as f64);
    metrics.counter("copied_bytes_total", "What catch-up and moves have sent.", status.copied_bytes as f64);
    let away = status.coordinators.iter().filter(|it| it.state == "down" || it.state == "wiped").count();
    metrics.gauge("coordinators_away", "Coordinators of the group that do not answer.", away as f64);

    let states = ["joining", "on", "asleep", "down", "leaving"];
    let in_state = |node| states.map(|state| (node, state));
    let series =
        status.nodes.iter().flat_map(in_state).map(|(it, state)| ([&*it.name, state], f64::from(it.state == state)));
    metrics.gauges("node_state", "Which of its states each data node is in.", ["node", "state"], series);
    let mut by_node = |name, help, value: fn(&NodeStatus) -> f64| {
        metrics.gauges(name, help, ["node"], status.nodes.iter().map(|node| ([&*node.name], value(node))));
    };
    by_node("node_stored_bytes", "Live keys and values, as last reported.", |node| node.bytes as f64);
    by_node("node_capacity_bytes", "What the node may store.", |node| node.capacity as f64);
}

impl Monitored for Shared {
    fn obstacle(&self) -> Option<String> {
        match self.consensus.term_led() {
            Ok(_) | Err(NotLeader(Some(_))) => None,
            Err(_) if self.consensus.seats().is_empty() => Some("this coordinator is not in a group yet".to_owned()),
            Err(_) => Some("the coordinators have no leader".to_owned()),
        }
    }

    fn fence(&self) -> Option<String> {
        self.fence.get().cloned()
    }

    fn measure(&self, metrics: &mut Metrics) {
        let (room, map) = (*self.group.room.borrow(), self.consensus.replicated.state().map.clone());
        metrics.server(map.epoch, room);
        metrics.gauge("raft_leader", "Whether this coordinator leads.", self.consensus.term_led().is_ok());
        metrics.gauge("raft_term", "The term that this coordinator is in.", self.consensus.term() as f64);
        if let Some(status) = self.status().ok().filter(|_| map.is_formed()) {
            measure_cluster(&status, metrics);
            let slept = self.consensus.replicated.state().timeline.node_seconds_off;
            metrics.counter("node_off_seconds_total", "Machine time saved, summed over the data nodes.", slept);
        }
    }
}
