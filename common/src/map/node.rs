//! Answers what a node's entry in the map says. See "Sleep and wake" and "Failures" in `docs/architecture.md`.

use crate::{Node, NodeClass, NodeState};

/// What a data node says of itself, and is told, once the cluster has gone on without its identity.
pub const FENCED: &str = "this data directory is fenced: its node has been removed from the cluster, or replaced; \
                          empty the directory to add the machine as a new node";

impl Node {
    pub fn is_on(&self) -> bool {
        self.state == NodeState::On
    }

    /// The name of the node's machine. A node that names none is a machine with its own name, which disks may join.
    pub fn machine_name(&self) -> &str {
        self.machine.as_deref().unwrap_or(&self.name)
    }
}

impl NodeState {
    /// Whether the node is out of service by plan: it is being switched off, is off, or is being switched on.
    pub fn is_asleep(self) -> bool {
        matches!(self, NodeState::Stopping | NodeState::Off | NodeState::Starting)
    }

    /// Whether the node is out of service though nobody planned that.
    pub fn is_down(self) -> bool {
        matches!(self, NodeState::Down | NodeState::Unwoken | NodeState::Lost)
    }

    /// The state as users see it.
    pub fn word(self) -> &'static str {
        match self {
            NodeState::On => "on",
            NodeState::Down | NodeState::Unwoken | NodeState::Lost => "down",
            NodeState::Stopping | NodeState::Off | NodeState::Starting => "asleep",
        }
    }
}

impl NodeClass {
    /// The class as users see it.
    pub fn word(self) -> &'static str {
        match self {
            NodeClass::Ranked => "ranked",
            NodeClass::Fast => "fast",
            NodeClass::Extension => "extension",
        }
    }
}
