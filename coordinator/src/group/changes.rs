//! Adds, removes and replaces coordinators. See "Changing the group" in `docs/coordinators.md`.
//!
//! The operator's command sends the same request until the group is as asked. Each call works out the next step from
//! the group as it is, and takes only that one, so any leader can go on with a change.

use std::sync::Arc;

use ebb_common::command::Kind;
use ebb_common::{FeatureLevel, Nothing};
use ebb_net::cause;
use ebb_proto::internal::{Description, Seat};
use ebb_proto::v1::ReseatRequest;
use tokio::sync::Mutex;
use tonic::Status;

use super::{DESCRIBE_TIMEOUT, Group, MAX_COORDINATORS, Member, check_release};
use crate::audit::{AuditTrail, Author};
use crate::raft::{Consensus, Step};

/// How far a change to the group has come after one call.
#[derive(Clone, Copy)]
pub(crate) enum Progress {
    /// The group is as asked.
    Done,
    /// A step was taken, and there may be more.
    StepTaken,
    /// Another coordinator must lead before the change can go on.
    NeedsAnotherLeader,
    /// Raft has not finished an earlier change of its members.
    EarlierChangePending,
    /// The new coordinator lacks too much of the log to be given a vote.
    CatchingUp,
}

impl Progress {
    /// What the operator is told that the command waits for. It is empty once the change is done.
    pub fn waiting_for(self) -> &'static str {
        match self {
            Progress::Done => "",
            Progress::StepTaken => "the next step",
            Progress::NeedsAnotherLeader => "another to lead",
            Progress::EarlierChangePending => "an earlier change to end",
            Progress::CatchingUp => "it to catch up",
        }
    }
}

/// Takes the steps that change the group, one at a time.
pub(crate) struct GroupChanges {
    consensus: Consensus,
    group: Arc<Group>,
    audit: Arc<AuditTrail>,
    /// The last term in which this coordinator, as the leader, gave a member a new address. The lock is also held
    /// for the whole of each step.
    readdressed_in: Mutex<Option<u64>>,
}

impl GroupChanges {
    pub fn new(consensus: Consensus, group: Arc<Group>, audit: Arc<AuditTrail>) -> GroupChanges {
        GroupChanges { consensus, group, audit, readdressed_in: Mutex::new(None) }
    }

    /// Takes the next step towards the group that `request` asks for, if one can be taken.
    pub async fn advance(&self, author: &Author, request: &ReseatRequest) -> Result<Progress, Status> {
        self.consensus.confirm().await?;
        let mut readdressed_in = self.readdressed_in.lock().await;
        let term = self.consensus.term_led()?;
        if self.must_hand_over(*readdressed_in) {
            return Ok(Progress::NeedsAnotherLeader);
        }

        let candidate = match &request.add {
            Some(address) => Some(self.examine_candidate(address).await?),
            None => None,
        };
        let members = self.group.survey(DESCRIBE_TIMEOUT).await;
        let next = next_step(&members, candidate.as_ref(), request.remove.as_deref());
        let next = next.map_err(Status::failed_precondition)?;
        if self.consensus.is_half_changed() {
            return Ok(Progress::EarlierChangePending);
        }
        let Some(PlannedStep { step, description }) = next else {
            return Ok(Progress::Done);
        };

        match step {
            Step::Promote(id) if !self.consensus.has_caught_up(id) => return Ok(Progress::CatchingUp),
            Step::Remove(id) if id == self.consensus.id() => {
                self.consensus.step_down().await;
                return Ok(Progress::NeedsAnotherLeader);
            }
            Step::Readdress(..) => *readdressed_in = Some(term),
            _ => {}
        }
        self.consensus.change_members(step).await?;
        self.audit.commit(author, description, Kind::Nothing(Nothing {})).await?.ok();
        Ok(Progress::StepTaken)
    }

    /// Does what an earlier step has left for the leader to do, unless a step is being taken.
    pub(super) async fn finish_pending(&self) {
        let Ok(readdressed_in) = self.readdressed_in.try_lock() else { return };
        if self.consensus.is_half_changed() && self.consensus.term_led().is_ok() {
            self.consensus.change_members(Step::FinishEarlierChange).await.ok();
        } else if self.must_hand_over(*readdressed_in) {
            self.consensus.step_down().await;
        }
    }

    /// A leader keeps the addresses that its term began with, so it takes another leader to use a new one.
    fn must_hand_over(&self, readdressed_in: Option<u64>) -> bool {
        let voters = self.consensus.members().iter().filter(|seat| seat.votes).count();
        voters > 1 && self.consensus.term_led().is_ok_and(|term| readdressed_in == Some(term))
    }

    /// Asks the coordinator at `address` who it is, and refuses it if its release is too old.
    async fn examine_candidate(&self, address: &str) -> Result<Candidate, Status> {
        let answer = self.group.links.describe(address, DESCRIBE_TIMEOUT).await.map_err(|status| {
            Status::failed_precondition(format!("cannot reach a coordinator at {address}: {}", cause(&status)))
        })?;

        // This leader may record releases at any moment, so it takes in no coordinator that would skip that.
        // One that is a member already, as when it has moved, keeps releases from being recorded until it is upgraded.
        let is_member = self.consensus.members().iter().any(|seat| seat.id == answer.id);
        if !is_member {
            let needed = self.consensus.map().level_to_apply().max(FeatureLevel::RECORDED_RELEASES);
            check_release(address, &answer, needed)?;
        }
        Ok(Candidate { address: address.to_owned(), answer })
    }
}

/// The coordinator that the operator wants to add.
struct Candidate {
    address: String,
    /// What it said of itself during this call.
    answer: Description,
}

/// A step, and what the audit trail will say of it.
struct PlannedStep {
    step: Step,
    description: String,
}

/// The next step towards a group that has `candidate`, and lacks the member at the address `leaving`. Adding comes
/// before removing. It returns `None` once the group is as asked, and an error is a refusal for the operator to read.
fn next_step(
    members: &[Member],
    candidate: Option<&Candidate>,
    leaving: Option<&str>,
) -> Result<Option<PlannedStep>, String> {
    if let Some(candidate) = candidate
        && let Some(step) = step_to_add(members, candidate, leaving)?
    {
        return Ok(Some(step));
    }

    // A coordinator that is replaced in place shares its address with the candidate, which must stay.
    let candidate_id = candidate.map(|candidate| candidate.answer.id);
    let is_leaving = |seat: &Seat| Some(seat.address.as_str()) == leaving && Some(seat.id) != candidate_id;
    match members.iter().find(|member| is_leaving(&member.seat)) {
        Some(member) => step_to_remove(members, &member.seat).map(Some),
        None => Ok(None),
    }
}

/// The next step that makes `candidate` a voter at its address, or `None` if there is nothing to do for it.
fn step_to_add(
    members: &[Member],
    candidate: &Candidate,
    leaving: Option<&str>,
) -> Result<Option<PlannedStep>, String> {
    let address = candidate.address.as_str();
    let id = candidate.answer.id;
    let planned = |step, what: &str| PlannedStep { step, description: format!("the coordinator at {address} {what}") };

    let is_address_taken = members.iter().any(|member| member.seat.address == address && member.seat.id != id);
    if is_address_taken && leaving != Some(address) {
        return Err(format!("another coordinator has its seat at {address}; use `replace`"));
    }

    let Some(Member { seat, .. }) = members.iter().find(|member| member.seat.id == id) else {
        if !candidate.answer.group.is_empty() {
            return Err(format!("the coordinator at {address} has been in a group; empty its data directory first"));
        }
        let limit = if leaving.is_some() { MAX_COORDINATORS + 1 } else { MAX_COORDINATORS };
        if members.len() >= limit {
            return Err(format!("a group has at most {MAX_COORDINATORS} coordinators"));
        }
        return Ok(Some(planned(Step::Invite(id, address.to_owned()), "is invited")));
    };

    if seat.address != address {
        // One that merely answers at two addresses has not moved, and must not end up as its own replacement.
        if leaving != Some(seat.address.as_str()) {
            return Ok(None);
        }
        return Ok(Some(planned(Step::Readdress(id, address.to_owned()), "has moved there")));
    }

    if seat.votes {
        return Ok(None);
    }
    Ok(Some(planned(Step::Promote(id), "is added")))
}

/// The step that removes `leaving`, which is refused unless a majority of the other voters answers.
fn step_to_remove(members: &[Member], leaving: &Seat) -> Result<PlannedStep, String> {
    let other_voters = || members.iter().filter(|member| member.seat.votes && member.seat.id != leaving.id);
    let staying = other_voters().count();
    let answering = other_voters().filter(|member| member.own_answer().is_some()).count();
    if 2 * answering <= staying {
        return Err(format!("without it, {answering} of {staying} coordinators would answer, which is no majority"));
    }

    let description = format!("the coordinator {:x} at {} is removed", leaving.id, leaving.address);
    Ok(PlannedStep { step: Step::Remove(leaving.id), description })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The answer of a coordinator that has been in a group.
    fn answer_of(id: u64) -> Description {
        Description { id, group: vec![Seat::default()], ..Description::default() }
    }

    fn candidate(address: &str, answer: Description) -> Candidate {
        Candidate { address: address.to_owned(), answer }
    }

    /// A group of voters in which coordinator n is at "cn", and those in `silent` do not answer.
    fn survey(count: u64, silent: &[u64]) -> Vec<Member> {
        let member = |id| Member {
            seat: Seat { id, address: format!("c{id}"), votes: true },
            answer: if silent.contains(&id) { None } else { Some(answer_of(id)) },
        };
        (1..=count).map(member).collect()
    }

    fn step(members: &[Member], candidate: Option<&Candidate>, leaving: Option<&str>) -> Result<Option<Step>, String> {
        let next = next_step(members, candidate, leaving)?;
        Ok(next.map(|planned| planned.step))
    }

    #[test]
    fn a_wiped_coordinator_is_added_under_its_new_id_before_the_old_one_goes() {
        let mut group = survey(3, &[3]);
        let wiped = candidate("c3", Description { id: 9, ..Description::default() });
        assert!(step(&group, Some(&wiped), None).unwrap_err().contains("use `replace`"));

        let next = |group: &[Member]| step(group, Some(&wiped), Some("c3")).unwrap();
        assert_eq!(next(&group), Some(Step::Invite(9, "c3".into())));
        group.push(Member { seat: Seat { id: 9, address: "c3".into(), votes: false }, answer: Some(answer_of(9)) });
        assert_eq!(next(&group), Some(Step::Promote(9)));
        group[3].seat.votes = true;
        assert_eq!(next(&group), Some(Step::Remove(3)));
        group.remove(2);
        assert_eq!(next(&group), None);
    }

    #[test]
    fn no_step_costs_the_majority_or_brings_back_an_old_identity() {
        assert!(step(&survey(3, &[3]), None, Some("c2")).unwrap_err().contains("no majority"));
        assert!(step(&survey(1, &[]), None, Some("c1")).unwrap_err().contains("no majority"));

        let former_member = candidate("c4", answer_of(4));
        assert!(step(&survey(3, &[]), Some(&former_member), None).unwrap_err().contains("has been in a group"));

        let moved = candidate("c4", answer_of(3));
        assert_eq!(step(&survey(3, &[3]), Some(&moved), Some("c3")), Ok(Some(Step::Readdress(3, "c4".into()))));
    }
}
