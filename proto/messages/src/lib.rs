//! The messages of Ebbstore's gRPC services, without the services, for crates that do no I/O.

/// For clients and operators.
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/ebb.v1.rs"));
}

/// Between data nodes, and from them to the coordinators.
pub mod internal {
    include!(concat!(env!("OUT_DIR"), "/ebb.internal.rs"));
}

/// Between coordinators.
#[allow(clippy::large_enum_variant, reason = "nearly every entry is of the large kind")]
pub mod raft {
    include!(concat!(env!("OUT_DIR"), "/ebb.raft.rs"));
}

impl v1::Status {
    /// How many nodes have a rank.
    pub fn ranked_nodes(&self) -> usize {
        self.nodes.iter().filter(|node| node.rank > 0).count()
    }

    /// The highest power level. Release 0.1.0 reports no ranks, and there each node has its own.
    pub fn highest_level(&self) -> u32 {
        if self.ranks == 0 { self.ranked_nodes() as u32 } else { self.ranks }
    }

    /// The power level that the nodes which are on amount to.
    pub fn level_on(&self) -> u32 {
        if self.ranks == 0 { self.nodes_on } else { self.ranks_on }
    }

    /// How many ranks are on only for a scrub. One at a time is woken for that, with all its nodes.
    pub fn ranks_on_for_scrub(&self) -> u32 {
        self.nodes_on_for_scrub.min(1)
    }

    /// The word for what a power level counts.
    pub fn level_unit(&self) -> &'static str {
        if self.highest_level() as usize == self.ranked_nodes() { "nodes" } else { "machines" }
    }
}
