//! Tells who is in the Raft group, and takes the steps that change it. `group::changes` decides which step is next.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_proto::internal::Seat;
use openraft::async_runtime::WatchReceiver;
use openraft::{BasicNode, ChangeMembers};

use super::{Consensus, NotLeader};

/// A coordinator that is no more than this many entries behind may be given a vote.
const MAX_LAG: u64 = 16;
/// How long a leader that steps down waits to hear of its successor.
const STEP_DOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// One change to the group's members. Coordinators are named by their ids.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// Starts sending the log to the coordinator at this address, which has no vote yet.
    Invite(u64, String),
    /// Gives an invited coordinator its vote.
    Promote(u64),
    /// Gives a member a new address.
    Readdress(u64, String),
    /// Takes a member out, whether or not it votes.
    Remove(u64),
    /// Ends a change that an earlier leader left half done.
    FinishEarlierChange,
}

impl Consensus {
    /// This coordinator's id in the group.
    pub fn id(&self) -> u64 {
        *self.raft.node_id()
    }

    /// The term that this coordinator is in, whoever leads it.
    pub fn term(&self) -> u64 {
        self.raft.metrics().borrow_watched().current_term
    }

    /// The group's members, in the order of their addresses. There are none until this coordinator has been in a group.
    pub fn members(&self) -> Vec<Seat> {
        let group = self.raft.metrics().borrow_watched().membership_config.clone();
        let mut members = Vec::new();
        for (&id, node) in group.nodes() {
            let votes = group.voter_ids().any(|voter| voter == id);
            members.push(Seat { id, address: node.addr.clone(), votes });
        }
        members.sort_by(|one, other| one.address.cmp(&other.address));
        members
    }

    /// The members' addresses in order, each once. Two members share an address while one replaces the other.
    pub fn addresses(&self) -> Vec<String> {
        let mut addresses: Vec<String> = self.members().into_iter().map(|seat| seat.address).collect();
        addresses.dedup();
        addresses
    }

    /// Whether the group is in Raft's joint consensus, between its old set of voters and its new one.
    pub fn is_half_changed(&self) -> bool {
        self.raft.metrics().borrow_watched().membership_config.membership().get_joint_config().len() > 1
    }

    /// The index of the last entry that each coordinator has, by its id. Only a leader knows any.
    fn last_indexes(&self) -> BTreeMap<u64, u64> {
        let replication = self.raft.metrics().borrow_watched().replication.clone().unwrap_or_default();
        let mut last_indexes = BTreeMap::new();
        for (id, last_entry) in replication {
            if let Some(last_entry) = last_entry {
                last_indexes.insert(id, last_entry.index);
            }
        }
        last_indexes
    }

    /// Whether this member has enough of the log to be given a vote.
    pub fn has_caught_up(&self, id: u64) -> bool {
        let own_last = self.raft.metrics().borrow_watched().last_log_index.unwrap_or(0);
        self.last_indexes().get(&id).is_some_and(|its_last| its_last + MAX_LAG >= own_last)
    }

    /// Starts a new group in which all of these vote. It fails if this coordinator has been in a group.
    pub async fn found_group(&self, founders: Vec<Seat>) -> Result<(), String> {
        let voters: BTreeMap<_, _> = founders.into_iter().map(|seat| (seat.id, BasicNode::new(seat.address))).collect();
        self.raft.initialize(voters).await.map_err(|error| error.to_string())
    }

    /// Takes the step, and returns once it is committed.
    pub async fn change_members(&self, step: Step) -> Result<(), NotLeader> {
        let one_node = |id, address| BTreeMap::from([(id, BasicNode::new(address))]);
        let change = match step {
            Step::Invite(id, address) => ChangeMembers::AddNodes(one_node(id, address)),
            Step::Promote(id) => ChangeMembers::AddVoterIds([id].into()),
            Step::Readdress(id, address) => ChangeMembers::SetNodes(one_node(id, address)),
            Step::Remove(id) if self.is_voter(id) => ChangeMembers::RemoveVoters([id].into()),
            Step::Remove(id) => ChangeMembers::RemoveNodes([id].into()),
            // openraft leaves the joint consensus as part of any change, even one that adds nobody.
            Step::FinishEarlierChange => ChangeMembers::AddVoterIds(BTreeSet::new()),
        };
        let keep_removed_as_learners = false;
        self.with_quorum_timeout(self.raft.change_membership(change, keep_removed_as_learners)).await?;
        Ok(())
    }

    fn is_voter(&self, id: u64) -> bool {
        self.raft.voter_ids().any(|voter| voter == id)
    }

    /// If this coordinator leads, passes the lead to another voter, which spares the pause of an election.
    pub async fn step_down(&self) {
        let Some(successor) = self.best_successor() else { return };
        if self.term_led().is_err() {
            return;
        }
        if self.raft.trigger().transfer_leader(successor).await.is_err() {
            return;
        }

        let own_id = self.id();
        let wait = self.raft.wait(Some(STEP_DOWN_TIMEOUT));
        wait.metrics(|metrics| metrics.current_leader.is_some_and(|id| id != own_id), "a new leader").await.ok();
    }

    /// The other voter with the longest log. Among equals it is the one that was heard from last.
    fn best_successor(&self) -> Option<u64> {
        let last_indexes = self.last_indexes();
        let last_heard = self.raft.metrics().borrow_watched().heartbeat.clone().unwrap_or_default();
        let other_voters = self.raft.voter_ids().filter(|&id| id != self.id());
        other_voters.max_by_key(|id| (last_indexes.get(id), last_heard.get(id)))
    }

    /// Stops this coordinator from standing for election, and from keeping a lead that it has.
    pub fn withdraw(&self) {
        self.raft.runtime_config().elect(false);
        self.raft.runtime_config().heartbeat(false);
    }
}
