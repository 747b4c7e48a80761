//! The group of coordinators, as this one sees it: who answers, whose disk is full, and whether this one still belongs.
//! See `docs/coordinators.md`.
//!
//! A [`Seat`] is the schema's name for a member of the Raft group: its id, its address and whether it votes.

mod changes;
mod links;
mod service;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use changes::GroupChanges;
use ebb_common::{FeatureLevel, Release, Room};
use ebb_disk::DiskError;
use ebb_proto::internal::{Description, Seat};
use futures::future::join_all;
pub(crate) use links::Links;
pub(crate) use service::CoordinatorService;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tonic::Status;

use crate::fence::Fence;
use crate::leadership::Leadership;
use crate::raft::Consensus;

/// The most members that a group may have, but for a moment while one is replaced.
const MAX_COORDINATORS: usize = 7;
/// The pause between two rounds of [`monitor`].
const MONITOR_INTERVAL: Duration = Duration::from_millis(500);
/// How long a coordinator has to describe itself before it counts as not answering.
pub(crate) const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(1);

/// A member of the group, as a survey found it.
#[derive(Clone)]
pub(crate) struct Member {
    pub seat: Seat,
    /// What the coordinator at the member's address said of itself, if any answered. It may be another coordinator
    /// than the member, as it is after the member's data directory was emptied.
    pub answer: Option<Description>,
}

impl Member {
    /// The answer, if it came from the member itself.
    pub fn own_answer(&self) -> Option<&Description> {
        self.answer.as_ref().filter(|answer| answer.id == self.seat.id)
    }

    /// Whether the coordinator at the member's address said that its disk is full.
    pub fn has_full_disk(&self) -> bool {
        let room = self.answer.as_ref().and_then(|answer| answer.room);
        room.is_some_and(|room| room.full)
    }
}

/// What this coordinator knows of the group's members, itself included. None of it is replicated.
pub(crate) struct Group {
    consensus: Consensus,
    fence: Arc<Fence>,
    leadership: Arc<Leadership>,
    links: Arc<Links>,
    /// The free space on this coordinator's disk, which [`monitor`] measures in each round.
    room: watch::Sender<Room>,
    /// The members as the latest survey found them, in the order of their addresses.
    last_survey: watch::Sender<Vec<Member>>,
}

impl Group {
    pub fn new(consensus: Consensus, fence: Arc<Fence>, leadership: Arc<Leadership>, links: Arc<Links>) -> Group {
        Group {
            consensus,
            fence,
            leadership,
            links,
            room: watch::Sender::default(),
            last_survey: watch::Sender::default(),
        }
    }

    /// The free space on this coordinator's disk, as last measured.
    pub fn room(&self) -> Room {
        *self.room.borrow()
    }

    pub fn last_survey(&self) -> Vec<Member> {
        self.last_survey.borrow().clone()
    }

    /// How many coordinators said in the last survey that their disks are full.
    pub fn count_full_disks(&self) -> usize {
        self.last_survey.borrow().iter().filter(|member| member.has_full_disk()).count()
    }

    /// Asks every member at once to describe itself, waiting up to `limit`, and remembers the answers.
    pub async fn survey(&self, limit: Duration) -> Vec<Member> {
        let questions = self.consensus.members().into_iter().map(|seat| self.ask(seat, limit));
        let members = join_all(questions).await;
        self.last_survey.send_replace(members.clone());
        self.leadership.as_leader(|controller, _, _| controller.observe_coordinators(self.releases())).ok();
        members
    }

    async fn ask(&self, seat: Seat, limit: Duration) -> Member {
        let answer = if seat.id == self.consensus.id() {
            Some(self.describe_self())
        } else {
            self.links.describe(&seat.address, limit).await.ok()
        };
        Member { seat, answer }
    }

    /// This coordinator's answer to a survey.
    fn describe_self(&self) -> Description {
        Description {
            id: self.consensus.id(),
            group: self.consensus.members(),
            term: self.consensus.term(),
            fenced: self.fence.is_raised(),
            leads: self.consensus.term_led().is_ok(),
            room: Some(self.room()),
            release: Some(Release::this()),
        }
    }

    /// The releases of the members that answered the last survey, by address.
    fn releases(&self) -> BTreeMap<String, Release> {
        let mut releases = BTreeMap::new();
        for member in self.last_survey.borrow().iter() {
            if let Some(answer) = member.own_answer() {
                releases.insert(member.seat.address.clone(), Release::reported(answer.release.as_ref()));
            }
        }
        releases
    }

    /// Does the disk's periodic upkeep, and notes how much room it has.
    async fn check_disk(&self) -> Result<(), DiskError> {
        let database = self.consensus.database.clone();
        let upkeep = spawn_blocking(move || database.maintain()).await;
        let free = upkeep.map_err(|error| DiskError::Failed(error.to_string()))??;
        self.room.send_replace(Room { free_bytes: free.bytes, full: free.is_past_watermark });
        Ok(())
    }

    /// Whether this answer comes from a leader whose group lacks this coordinator. A leader of an earlier term than
    /// this coordinator's may just be out of date, so it does not count.
    fn shows_own_removal(&self, answer: &Description) -> bool {
        let is_current_leader = answer.leads && answer.term >= self.consensus.term();
        is_current_leader && answer.group.iter().all(|seat| seat.id != self.consensus.id())
    }
}

/// The loop that every coordinator runs, whether it leads or not. Each round checks the disk, surveys the group, and
/// finishes what a change to the group has left to do. It returns only if the disk fails.
pub(crate) async fn monitor(group: &Group, changes: &GroupChanges) -> DiskError {
    loop {
        if let Err(failure) = group.check_disk().await {
            return failure;
        }

        let members = group.survey(DESCRIBE_TIMEOUT).await;
        let is_removed = members.iter().filter_map(Member::own_answer).any(|answer| group.shows_own_removal(answer));
        if is_removed {
            group.fence.raise("it has been removed from the group; empty its data directory to add it as a new one");
        }

        changes.finish_pending().await;
        sleep(MONITOR_INTERVAL).await;
    }
}

/// Refuses a coordinator whose release could not apply the changes of a map that needs this level.
fn check_release(address: &str, coordinator: &Description, needed: FeatureLevel) -> Result<(), Status> {
    let supported = Release::reported(coordinator.release.as_ref()).supports(needed);
    supported.map_err(|cause| Status::failed_precondition(format!("the coordinator at {address} is refused: {cause}")))
}

/// Refuses unless every member has shown that it supports this level. One that is silent may be of the first release.
pub(crate) fn check_all_support(members: &[Member], needed: FeatureLevel) -> Result<(), Status> {
    for member in members {
        let address = &member.seat.address;
        match member.own_answer() {
            Some(answer) => check_release(address, answer, needed)?,
            None if needed == FeatureLevel::FIRST => {}
            None => {
                let why = format!("the coordinator at {address} does not answer, so its release is unknown; start it");
                return Err(Status::failed_precondition(why));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coordinator_that_is_old_or_silent_supports_only_the_first_level() {
        let member = |answer| Member { seat: Seat::default(), answer };
        let current = member(Some(Description { release: Some(Release::this()), ..Description::default() }));
        assert!(check_all_support(std::slice::from_ref(&current), FeatureLevel::CURRENT).is_ok());

        for doubtful in [member(Some(Description::default())), member(None)] {
            let members = [current.clone(), doubtful];
            assert!(check_all_support(&members, FeatureLevel::FIRST).is_ok());
            assert!(check_all_support(&members, FeatureLevel::CURRENT).is_err());
        }
    }
}
