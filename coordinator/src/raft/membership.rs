//! Who is in the Raft group, and the steps that change it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_proto::internal::Seat;
use openraft::async_runtime::WatchReceiver;
use openraft::{BasicNode, ChangeMembers};

use super::{Consensus, NotLeader};

/// A coordinator that is this many entries behind is good enough to vote.
const MOST_LAG: u64 = 16;
const STEP_DOWN_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub enum Step {
    /// It gets the log, and has no vote yet.
    Invite(u64, String),
    Promote(u64),
    Readdress(u64, String),
    Remove(u64),
    /// Ends a change that an earlier leader left half done.
    Settle,
}

impl Consensus {
    pub fn id(&self) -> u64 {
        *self.raft.node_id()
    }

    pub fn term(&self) -> u64 {
        self.raft.metrics().borrow_watched().current_term
    }

    /// In the order of their addresses. Empty until this coordinator has been in a group.
    pub fn seats(&self) -> Vec<Seat> {
        let group = self.raft.metrics().borrow_watched().membership_config.clone();
        let seat = |(&id, node): (&u64, &BasicNode)| Seat {
            id,
            address: node.addr.clone(),
            votes: group.voter_ids().any(|it| it == id),
        };
        let mut seats: Vec<Seat> = group.nodes().map(seat).collect();
        seats.sort_by(|one, other| one.address.cmp(&other.address));
        seats
    }

    pub fn is_half_changed(&self) -> bool {
        self.raft.metrics().borrow_watched().membership_config.membership().get_joint_config().len() > 1
    }

    /// By id, the last entry that each coordinator has. Only a leader knows.
    fn matched(&self) -> BTreeMap<u64, u64> {
        let replication = self.raft.metrics().borrow_watched().replication.clone().unwrap_or_default();
        replication.into_iter().filter_map(|(id, last)| Some((id, last?.index))).collect()
    }

    pub fn has_caught_up(&self, id: u64) -> bool {
        let last = self.raft.metrics().borrow_watched().last_log_index.unwrap_or(0);
        self.matched().get(&id).is_some_and(|matched| matched + MOST_LAG >= last)
    }

    pub async fn found(&self, seats: Vec<Seat>) -> Result<(), String> {
        let voters: BTreeMap<_, _> = seats.into_iter().map(|seat| (seat.id, BasicNode::new(seat.address))).collect();
        self.raft.initialize(voters).await.map_err(|error| error.to_string())
    }

    pub async fn take(&self, step: Step) -> Result<(), NotLeader> {
        let at = |id, address| BTreeMap::from([(id, BasicNode::new(address))]);
        let change = match step {
            Step::Invite(id, address) => ChangeMembers::AddNodes(at(id, address)),
            Step::Promote(id) => ChangeMembers::AddVoterIds([id].into()),
            Step::Readdress(id, address) => ChangeMembers::SetNodes(at(id, address)),
            Step::Remove(id) if self.raft.voter_ids().any(|it| it == id) => ChangeMembers::RemoveVoters([id].into()),
            Step::Remove(id) => ChangeMembers::RemoveNodes([id].into()),
            Step::Settle => ChangeMembers::AddVoterIds(BTreeSet::new()),
        };
        self.within_term(self.raft.change_membership(change, false)).await.map(drop)
    }

    /// If this coordinator leads, passes that to the voter with the longest log, which spares an election's pause.
    pub async fn step_down(&self) {
        let (me, matched) = (self.id(), self.matched());
        let heard = self.raft.metrics().borrow_watched().heartbeat.clone().unwrap_or_default();
        let heir = self.raft.voter_ids().filter(|&id| id != me).max_by_key(|id| (matched.get(id), heard.get(id)));
        if let Some(heir) = heir.filter(|_| self.term_led().is_ok())
            && self.raft.trigger().transfer_leader(heir).await.is_ok()
        {
            let wait = self.raft.wait(Some(STEP_DOWN_TIMEOUT));
            wait.metrics(|metrics| metrics.current_leader.is_some_and(|id| id != me), "a new leader").await.ok();
        }
    }

    /// Neither stands for election nor keeps a lead from now on.
    pub fn withdraw(&self) {
        self.raft.runtime_config().elect(false);
        self.raft.runtime_config().heartbeat(false);
    }
}
