//! Adds, removes and replaces coordinators, one step to a call, so that any leader can go on with it.

use ebb_common::command::Kind;
use ebb_common::{FeatureLevel, Nothing};
use ebb_net::cause;
use ebb_proto::internal::{Description, Seat};
use ebb_proto::v1::ReseatRequest;
use tonic::Status;

use crate::Shared;
use crate::audit::Author;
use crate::group::{ASK_TIMEOUT, Survey, check_release};
use crate::raft::Step;

pub(crate) const MOST_COORDINATORS: usize = 7;

/// The next step and what it does, or `None` once there is none. `new` is the one to add, by its address.
fn next_step(
    survey: &Survey,
    new: Option<(&str, &Description)>,
    old: Option<&str>,
) -> Result<Option<(Step, String)>, String> {
    let seats = || survey.iter().map(|(seat, _)| seat);
    if let Some((address, new)) = new {
        let has_twin = seats().any(|seat| seat.address == address && seat.id != new.id) && old != Some(address);
        let step = match seats().find(|seat| seat.id == new.id) {
            _ if has_twin => return Err(format!("another coordinator has its seat at {address}; use `replace`")),
            None if !new.group.is_empty() => {
                return Err(format!(
                    "the coordinator at {address} has been in a group; empty its data directory first"
                ));
            }
            None if survey.len() >= MOST_COORDINATORS + usize::from(old.is_some()) => {
                return Err(format!("a group has at most {MOST_COORDINATORS} coordinators"));
            }
            None => Some((Step::Invite(new.id, address.to_owned()), "is invited")),
            // One that answers at two addresses has not moved, and must not end up as its own replacement.
            Some(seat)
                if seat.address != address && old != Some(&seat.address) || seat.address == address && seat.votes =>
            {
                None
            }
            Some(seat) if seat.address != address => {
                Some((Step::Readdress(new.id, address.to_owned()), "has moved there"))
            }
            Some(_) => Some((Step::Promote(new.id), "is added")),
        };
        if let Some((step, what)) = step {
            return Ok(Some((step, format!("the coordinator at {address} {what}"))));
        }
    }
    let is_old = |seat: &&Seat| Some(&*seat.address) == old && new.is_none_or(|(_, new)| new.id != seat.id);
    let Some(old) = seats().find(is_old) else { return Ok(None) };
    let staying: Vec<_> = survey.iter().filter(|(seat, _)| seat.votes && seat.id != old.id).collect();
    let answering = staying.iter().filter(|(seat, answer)| answer.as_ref().is_some_and(|it| it.id == seat.id)).count();
    if 2 * answering <= staying.len() {
        return Err(format!(
            "without it, {answering} of {} coordinators would answer, which is no majority",
            staying.len()
        ));
    }
    Ok(Some((Step::Remove(old.id), format!("the coordinator {:x} at {} is removed", old.id, old.address))))
}

impl Shared {
    /// A leader keeps the addresses that its term began with, so it takes another to use a new one.
    pub(crate) fn must_hand_over(&self, readdressed_in: Option<u64>) -> bool {
        let voters = self.consensus.seats().iter().filter(|seat| seat.votes).count();
        voters > 1 && self.consensus.term_led().is_ok_and(|term| readdressed_in == Some(term))
    }

    /// Returns what is being waited for, or nothing once the group is as asked.
    pub(crate) async fn reseat(&self, author: &Author, request: &ReseatRequest) -> Result<String, Status> {
        self.consensus.confirm().await?;
        let (mut readdressed_in, term) = (self.group.changing.lock().await, self.consensus.term_led()?);
        if self.must_hand_over(*readdressed_in) {
            return Ok("another to lead".to_owned());
        }
        let mut new = None;
        if let Some(address) = request.add.as_deref() {
            let unreachable = |status| {
                Status::failed_precondition(format!("cannot reach a coordinator at {address}: {}", cause(&status)))
            };
            let coordinator = self.ask(address, ASK_TIMEOUT).await.map_err(unreachable)?;
            // This leader may record releases at any moment, so it takes in no coordinator that would skip that.
            let needed = self.consensus.replicated.state().map.level_to_apply().max(FeatureLevel::RECORDED_RELEASES);
            check_release(address, &coordinator, needed)?;
            new = Some((address, coordinator));
        }
        let (survey, new) = (self.survey(ASK_TIMEOUT).await, new.as_ref().map(|(address, new)| (*address, new)));
        let (step, what) = match next_step(&survey, new, request.remove.as_deref())
            .map_err(Status::failed_precondition)?
        {
            _ if self.consensus.is_half_changed() => return Ok("an earlier change to end".to_owned()),
            None => return Ok(String::new()),
            Some((Step::Promote(id), _)) if !self.consensus.has_caught_up(id) => return Ok("it to catch up".to_owned()),
            Some((Step::Remove(id), _)) if id == self.consensus.id() => {
                self.consensus.step_down().await;
                return Ok("another to lead".to_owned());
            }
            Some(next) => next,
        };
        if matches!(step, Step::Readdress(..)) {
            *readdressed_in = Some(term);
        }
        self.consensus.take(step).await?;
        self.record(author, what, Kind::Nothing(Nothing {})).await?.ok();
        Ok("the next step".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(id: u64) -> Description {
        Description { id, group: vec![Seat::default()], ..Description::default() }
    }

    /// Coordinator n is at "cn", and those in `silent` do not answer.
    fn survey(count: u64, silent: &[u64]) -> Survey {
        let seat =
            |id| (Seat { id, address: format!("c{id}"), votes: true }, (!silent.contains(&id)).then(|| member(id)));
        (1..=count).map(seat).collect()
    }

    fn step(survey: &Survey, new: Option<(&str, &Description)>, old: Option<&str>) -> Result<Option<Step>, String> {
        next_step(survey, new, old).map(|next| next.map(|(step, _)| step))
    }

    #[test]
    fn a_wiped_coordinator_is_added_under_its_new_id_before_the_old_one_goes() {
        let (mut group, wiped) = (survey(3, &[3]), Description { id: 9, ..Description::default() });
        let next = |group: &Survey| step(group, Some(("c3", &wiped)), Some("c3")).unwrap();
        assert!(step(&group, Some(("c3", &wiped)), None).unwrap_err().contains("use `replace`"));
        assert_eq!(next(&group), Some(Step::Invite(9, "c3".into())));
        group.push((Seat { id: 9, address: "c3".into(), votes: false }, Some(member(9))));
        assert_eq!(next(&group), Some(Step::Promote(9)));
        group[3].0.votes = true;
        assert_eq!(next(&group), Some(Step::Remove(3)));
        group.remove(2);
        assert_eq!(next(&group), None);
    }

    #[test]
    fn no_step_costs_the_majority_or_brings_back_an_old_identity() {
        assert!(step(&survey(3, &[3]), None, Some("c2")).unwrap_err().contains("no majority"));
        assert!(step(&survey(1, &[]), None, Some("c1")).unwrap_err().contains("no majority"));
        assert!(step(&survey(3, &[]), Some(("c4", &member(4))), None).unwrap_err().contains("has been in a group"));
        assert_eq!(
            step(&survey(3, &[3]), Some(("c4", &member(3))), Some("c3")),
            Ok(Some(Step::Readdress(3, "c4".into())))
        );
    }
}
