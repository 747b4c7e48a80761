//! The leader's view of the whole cluster, which `ecadmin status`, the dashboard and the metrics show.
//!
//! The controller describes the data nodes, and this module adds the coordinators.

use ebb_proto::v1::{CoordinatorStatus, Status};

use crate::group::{Group, Member};
use crate::leadership::Leadership;
use crate::raft::{Consensus, NotLeader};

/// The state of a member of the group, as the leader sees it.
#[derive(Clone, Copy)]
pub(crate) enum CoordinatorState {
    Leader,
    /// It answers, and has a vote.
    Follower,
    /// It answers and is sent the log, but has no vote yet.
    Joining,
    /// An empty coordinator with another id answers at its address.
    Wiped,
    /// It does not answer, or it is fenced, or a member of some group answers in its place.
    Down,
}

impl CoordinatorState {
    fn of(member: &Member, leader_id: u64) -> CoordinatorState {
        if member.seat.id == leader_id {
            return CoordinatorState::Leader;
        }
        let Some(answer) = &member.answer else {
            return CoordinatorState::Down;
        };

        let is_another = answer.id != member.seat.id;
        if is_another && answer.group.is_empty() {
            CoordinatorState::Wiped
        } else if is_another || answer.fenced {
            CoordinatorState::Down
        } else if member.seat.votes {
            CoordinatorState::Follower
        } else {
            CoordinatorState::Joining
        }
    }

    /// The word that operators and their scripts see.
    pub fn word(self) -> &'static str {
        match self {
            CoordinatorState::Leader => "leader",
            CoordinatorState::Follower => "follower",
            CoordinatorState::Joining => "joining",
            CoordinatorState::Wiped => "wiped",
            CoordinatorState::Down => "down",
        }
    }
}

/// The status of the data nodes and of the coordinators. Only the leader can give it.
pub(crate) fn cluster_status(
    consensus: &Consensus,
    leadership: &Leadership,
    group: &Group,
) -> Result<Status, NotLeader> {
    let mut status = leadership.as_leader(|controller, state, now| controller.status(state, now))?;
    for member in group.last_survey() {
        let address = &member.seat.address;
        let release =
            leadership.as_leader(|controller, state, _| controller.version_of_coordinator(&state.map, address))?;
        let state = CoordinatorState::of(&member, consensus.id());
        if let Some(warning) = warning_about(&member, state) {
            status.warnings.push(warning);
        }
        status.coordinators.push(CoordinatorStatus {
            address: address.clone(),
            id: format!("{:x}", member.seat.id),
            state: state.word().to_owned(),
            full: member.has_full_disk(),
            release,
        });
    }
    Ok(status)
}

fn warning_about(member: &Member, state: CoordinatorState) -> Option<String> {
    let address = &member.seat.address;
    match state {
        CoordinatorState::Wiped => Some(format!(
            "the coordinator at {address} is empty and counts as new: \
             `ecadmin coordinators replace {address}` takes it in"
        )),
        CoordinatorState::Down => Some(format!("the coordinator at {address} does not answer")),
        _ if member.has_full_disk() => Some(format!("the disk of the coordinator at {address} is full")),
        _ => None,
    }
}
