//! A coordinator's health and metrics, which `docs/monitoring.md` lists.
//! Only the leader gives those of the whole cluster.

use std::sync::Arc;

use ebb_proto::v1::{CoordinatorStatus, NodeStatus, Status};
use ebb_server::{Metrics, Monitored};

use crate::fence::Fence;
use crate::group::Group;
use crate::leadership::Leadership;
use crate::raft::{Consensus, NotLeader};
use crate::status::{CoordinatorState, cluster_status};

/// The words that a status has for the cluster's health, and for a data node's state. Each gets a series of its own.
const HEALTH_WORDS: [&str; 3] = ["healthy", "degraded", "unavailable"];
const NODE_STATE_WORDS: [&str; 5] = ["joining", "on", "asleep", "down", "leaving"];

/// Answers health checks and scrapes.
pub(crate) struct Monitor {
    pub consensus: Consensus,
    pub fence: Arc<Fence>,
    pub leadership: Arc<Leadership>,
    pub group: Arc<Group>,
}

impl Monitored for Monitor {
    fn obstacle(&self) -> Option<String> {
        match self.consensus.term_led() {
            Ok(_) | Err(NotLeader(Some(_))) => None,
            Err(_) if self.consensus.members().is_empty() => Some("this coordinator is not in a group yet".to_owned()),
            Err(_) => Some("the coordinators have no leader".to_owned()),
        }
    }

    fn fence(&self) -> Option<String> {
        self.fence.message()
    }

    fn measure(&self, metrics: &mut Metrics) {
        let map = self.consensus.map();
        metrics.server(map.epoch, self.group.room());
        metrics.gauge("raft_leader", "Whether this coordinator leads.", self.consensus.term_led().is_ok());
        metrics.gauge("raft_term", "The term that this coordinator is in.", self.consensus.term() as f64);

        if let Ok(status) = cluster_status(&self.consensus, &self.leadership, &self.group)
            && map.is_formed()
        {
            measure_cluster(&status, metrics);
            measure_nodes(&status.nodes, metrics);
            let slept = self.consensus.replicated.state().timeline.node_seconds_off;
            metrics.counter("node_off_seconds_total", "Machine time saved, summed over the data nodes.", slept);
        }
    }
}

fn measure_cluster(status: &Status, metrics: &mut Metrics) {
    let health = HEALTH_WORDS.map(|word| ([word], f64::from(word == status.health)));
    metrics.gauges("health", "Which of its states the cluster is in.", ["state"], health);
    metrics.gauge("power_level", "The ranks that are wanted on.", status.power_level);
    metrics.gauge("loans", "Loans that serve or are being filled.", status.loans);
    metrics.gauge("partitions", "Partitions in the map.", status.partitions);
    metrics.gauge("partitions_unavailable", "Partitions that cannot be served.", status.unavailable_partitions);
    metrics.gauge("copies_catching_up", "Copies on powered homes that are not current.", status.catching_up);
    metrics.gauge("dirty_entries", "Entries in the dirty table.", status.dirty_entries as f64);
    metrics.gauge("operations", "Long operations that are running.", status.operations.len() as f64);
    metrics.counter("copied_bytes_total", "What catch-up and moves have sent.", status.copied_bytes as f64);
    metrics.counter("healed_values_total", "Damaged values replaced from other copies.", status.healed_values as f64);
    metrics.counter("healing_rewrites_total", "Rewrites that have removed bad blocks.", status.healing_rewrites as f64);
    metrics.gauge("lost_keys", "Keys whose value every copy has lost.", status.lost_key_count as f64);
    let away = status.coordinators.iter().filter(|coordinator| is_away(coordinator)).count();
    metrics.gauge("coordinators_away", "Coordinators of the group that do not answer.", away as f64);
}

fn is_away(coordinator: &CoordinatorStatus) -> bool {
    coordinator.state == CoordinatorState::Down.word() || coordinator.state == CoordinatorState::Wiped.word()
}

fn measure_nodes(nodes: &[NodeStatus], metrics: &mut Metrics) {
    let mut states = Vec::new();
    for node in nodes {
        for word in NODE_STATE_WORDS {
            states.push(([node.name.as_str(), word], f64::from(node.state == word)));
        }
    }
    metrics.gauges("node_state", "Which of its states each data node is in.", ["node", "state"], states);

    let stored = nodes.iter().map(|node| ([node.name.as_str()], node.bytes as f64));
    metrics.gauges("node_stored_bytes", "Live keys and values, as last reported.", ["node"], stored);
    let reclaimable = nodes.iter().map(|node| ([node.name.as_str()], node.reclaimable_bytes as f64));
    metrics.gauges("node_reclaimable_bytes", "The space of dead records, as last reported.", ["node"], reclaimable);
    let capacities = nodes.iter().map(|node| ([node.name.as_str()], node.capacity as f64));
    metrics.gauges("node_capacity_bytes", "What the node may store.", ["node"], capacities);
}
