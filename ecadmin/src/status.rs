//! The cluster's status, in a form that commands can act on.
//!
//! The reply gives states as words, because it doubles as the JSON that `docs/cli.md` describes. Those words are
//! parsed here and nowhere else. A newer server may send a word that this release lacks, which is read as `Unknown`.

use ebb_proto::v1::{NodeStatus, OperationStatus, Status};

/// The note on a node that counts as on, but from which the Raft leader has no recent heartbeat.
const NOT_ANSWERING: &str = "not answering";
/// The start of the note on a node whose disk is missing or has failed.
const LACKS_ITS_DISK: &str = "it cannot use its disk";

/// One reply to a request for the status, with its words parsed.
pub struct ClusterStatus {
    /// The reply as it came, for its counts and its sentences.
    pub reply: Status,
    pub health: Health,
    pub coordinators: Vec<CoordinatorState>,
    /// Every data node that is a member.
    pub nodes: Vec<Member>,
    /// The long operations that are running.
    pub operations: Vec<RunningOperation>,
}

impl From<Status> for ClusterStatus {
    fn from(reply: Status) -> ClusterStatus {
        ClusterStatus {
            health: Health::parse(&reply.health),
            coordinators: reply.coordinators.iter().map(|it| CoordinatorState::parse(&it.state)).collect(),
            nodes: reply.nodes.iter().map(Member::parse).collect(),
            operations: reply.operations.iter().map(RunningOperation::parse).collect(),
            reply,
        }
    }
}

impl ClusterStatus {
    /// The member with this name, unless it is down.
    pub fn live_node(&self, name: &str) -> Option<&Member> {
        self.nodes.iter().find(|node| node.name == name && node.state != MemberState::Down)
    }

    pub fn has_node(&self, name: &str) -> bool {
        self.nodes.iter().any(|node| node.name == name)
    }

    /// The operation with this id, unless it has ended.
    pub fn operation(&self, id: u64) -> Option<&RunningOperation> {
        self.operations.iter().find(|operation| operation.id == id)
    }

    pub fn is_rebalancing(&self) -> bool {
        self.operations.iter().any(|operation| operation.kind == OperationKind::Rebalance)
    }

    /// Whether every coordinator answers, and has finished joining the Raft group.
    pub fn has_all_coordinators(&self) -> bool {
        self.coordinators.iter().all(|state| matches!(state, CoordinatorState::Leader | CoordinatorState::Follower))
    }
}

/// Whether the data is safe and served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Healthy,
    /// Every partition is served, but a ranked node has failed, or is full or damaged, or a key is lost.
    Degraded,
    /// Some keys are not served.
    Unavailable,
    Unknown,
}

impl Health {
    fn parse(word: &str) -> Health {
        match word {
            "healthy" => Health::Healthy,
            "degraded" => Health::Degraded,
            "unavailable" => Health::Unavailable,
            _ => Health::Unknown,
        }
    }
}

/// A coordinator's part in the Raft group, as the leader sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CoordinatorState {
    Leader,
    Follower,
    Joining,
    Down,
    /// Another coordinator answers at its address.
    Wiped,
    Unknown,
}

impl CoordinatorState {
    fn parse(word: &str) -> CoordinatorState {
        match word {
            "leader" => CoordinatorState::Leader,
            "follower" => CoordinatorState::Follower,
            "joining" => CoordinatorState::Joining,
            "down" => CoordinatorState::Down,
            "wiped" => CoordinatorState::Wiped,
            _ => CoordinatorState::Unknown,
        }
    }
}

/// A data node that is a member of the cluster.
pub struct Member {
    pub name: String,
    pub state: MemberState,
    /// Whether its heartbeats have stopped although it has not been marked down.
    pub is_silent: bool,
    pub lacks_its_disk: bool,
    /// How many partitions it has a copy of.
    pub replicas: u32,
}

impl Member {
    fn parse(node: &NodeStatus) -> Member {
        Member {
            name: node.name.clone(),
            state: MemberState::parse(&node.state),
            is_silent: node.note == NOT_ANSWERING,
            lacks_its_disk: node.note.starts_with(LACKS_ITS_DISK),
            replicas: node.replicas,
        }
    }
}

/// A data node's state as users see it, which is coarser than its state in the map.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MemberState {
    Joining,
    On,
    Asleep,
    Down,
    Leaving,
    Unknown,
}

impl MemberState {
    fn parse(word: &str) -> MemberState {
        match word {
            "joining" => MemberState::Joining,
            "on" => MemberState::On,
            "asleep" => MemberState::Asleep,
            "down" => MemberState::Down,
            "leaving" => MemberState::Leaving,
            _ => MemberState::Unknown,
        }
    }
}

/// A long operation that has not ended.
pub struct RunningOperation {
    pub id: u64,
    pub kind: OperationKind,
    /// How many replicas it has moved so far.
    pub moves_done: u32,
}

impl RunningOperation {
    fn parse(operation: &OperationStatus) -> RunningOperation {
        let kind = OperationKind::parse(&operation.kind);
        RunningOperation { id: operation.id, kind, moves_done: operation.moves_done }
    }
}

/// What a long operation is for. `docs/resizing.md` describes each kind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OperationKind {
    Bootstrap,
    Decommission,
    Repair,
    Rebalance,
    Unknown,
}

impl OperationKind {
    fn parse(word: &str) -> OperationKind {
        match word {
            "bootstrap" => OperationKind::Bootstrap,
            "decommission" => OperationKind::Decommission,
            "repair" => OperationKind::Repair,
            "rebalance" => OperationKind::Rebalance,
            _ => OperationKind::Unknown,
        }
    }
}
