//! Keeps each coordinator in touch with the others: who answers, whose disk is full, and whether this
//! one still belongs.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ebb_common::{FeatureLevel, Release, Room};
use ebb_disk::DiskError;
use ebb_net::Link;
use ebb_proto::internal::coordinator_client::CoordinatorClient;
use ebb_proto::internal::coordinator_server::Coordinator;
use ebb_proto::internal::{DescribeRequest, Description, Done, Seat, Seats};
use ebb_proto::v1::{self, CoordinatorStatus};
use futures::future::join_all;
use tokio::sync::{Mutex, watch};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tonic::{Request, Response, Status};

use crate::Shared;
use crate::raft::{NotLeader, Step};
use crate::reseat::MOST_COORDINATORS;

const INTERVAL: Duration = Duration::from_millis(500);
pub(crate) const ASK_TIMEOUT: Duration = Duration::from_secs(1);

/// Each seat, and what the coordinator at its address said when last asked.
pub(crate) type Survey = Vec<(Seat, Option<Description>)>;

#[derive(Default)]
pub(crate) struct Group {
    pub room: watch::Sender<Room>,
    survey: watch::Sender<Survey>,
    links: Mutex<HashMap<String, Link>>,
    /// Held while the group is changed. It has the last term in which this leader gave a seat a new address.
    pub changing: Mutex<Option<u64>>,
}

fn is_full(answer: &Option<Description>) -> bool {
    answer.as_ref().and_then(|it| it.room).is_some_and(|room| room.full)
}

/// Refuses a coordinator whose release could not apply the changes of a map that needs this level.
pub(crate) fn check_release(address: &str, coordinator: &Description, needed: FeatureLevel) -> Result<(), Status> {
    let supported = Release::reported(coordinator.release.as_ref()).supports(needed);
    supported.map_err(|cause| Status::failed_precondition(format!("the coordinator at {address} is refused: {cause}")))
}

impl Group {
    /// The releases of the coordinators that answered the last survey, by address.
    pub fn releases(&self) -> BTreeMap<String, Release> {
        let mut releases = BTreeMap::new();
        for (seat, answer) in self.survey.borrow().iter() {
            if let Some(answer) = answer.as_ref().filter(|answer| answer.id == seat.id) {
                releases.insert(seat.address.clone(), Release::reported(answer.release.as_ref()));
            }
        }
        releases
    }

    pub fn count_full(&self) -> usize {
        self.survey.borrow().iter().filter(|(_, answer)| is_full(answer)).count()
    }
}

impl Shared {
    pub(crate) fn addresses(&self) -> Vec<String> {
        let mut addresses: Vec<String> = self.consensus.seats().into_iter().map(|seat| seat.address).collect();
        addresses.dedup();
        addresses
    }

    fn describe(&self) -> Description {
        let (group, term, fenced) = (self.consensus.seats(), self.consensus.term(), self.fence.get().is_some());
        let (leads, room) = (self.consensus.term_led().is_ok(), Some(*self.group.room.borrow()));
        Description { id: self.consensus.id(), group, term, leads, room, fenced, release: Some(Release::this()) }
    }

    pub(crate) async fn link(&self, address: &str) -> Result<Link, Status> {
        let mut links = self.group.links.lock().await;
        if let Some(link) = links.get(address) {
            return Ok(link.clone());
        } else if links.len() > 2 * MOST_COORDINATORS {
            links.clear();
        }
        Ok(links.entry(address.to_owned()).or_insert(self.dialer.link(address)?).clone())
    }

    pub(crate) async fn ask(&self, address: &str, patience: Duration) -> Result<Description, Status> {
        let answer =
            timeout(patience, CoordinatorClient::new(self.link(address).await?).describe(DescribeRequest {})).await;
        Ok(answer.map_err(|_| Status::deadline_exceeded("timed out"))??.into_inner())
    }

    pub(crate) async fn survey(&self, patience: Duration) -> Survey {
        let ask = |seat: Seat| async move {
            let is_me = seat.id == self.consensus.id();
            let answer = if is_me { Some(self.describe()) } else { self.ask(&seat.address, patience).await.ok() };
            (seat, answer)
        };
        let survey = join_all(self.consensus.seats().into_iter().map(ask)).await;
        self.group.survey.send_replace(survey.clone());
        self.as_leader(|controller, _, _| controller.observe_coordinators(self.group.releases())).ok();
        survey
    }

    /// Returns only if the disk fails.
    pub(crate) async fn keep_in_touch(&self) -> DiskError {
        loop {
            let database = self.consensus.database.clone();
            match spawn_blocking(move || database.tend()).await {
                Ok(Ok(free)) => {
                    self.group.room.send_replace(Room { free_bytes: free.bytes, full: free.is_past_watermark })
                }
                Ok(Err(error)) => return error,
                Err(error) => return DiskError::Failed(error.to_string()),
            };
            let (survey, me) = (self.survey(ASK_TIMEOUT).await, self.consensus.id());
            let disowns = |it: &Description| {
                it.leads && it.term >= self.consensus.term() && it.group.iter().all(|seat| seat.id != me)
            };
            if survey.iter().any(|(seat, answer)| answer.as_ref().is_some_and(|it| it.id == seat.id && disowns(it))) {
                self.put_out("it has been removed from the group; empty its data directory to add it as a new one");
            }
            if let Ok(readdressed_in) = self.group.changing.try_lock() {
                if self.consensus.is_half_changed() && self.consensus.term_led().is_ok() {
                    self.consensus.take(Step::Settle).await.ok();
                } else if self.must_hand_over(*readdressed_in) {
                    self.consensus.step_down().await;
                }
            }
            sleep(INTERVAL).await;
        }
    }

    /// The leader's view of the data nodes and of the coordinators.
    pub(crate) fn status(&self) -> Result<v1::Status, NotLeader> {
        let mut status = self.as_leader(|controller, state, now| controller.status(state, now))?;
        let survey = self.group.survey.borrow().clone();
        for (seat, answer) in &survey {
            let address = &seat.address;
            let release =
                self.as_leader(|controller, state, _| controller.version_of_coordinator(&state.map, address))?;
            let state = match answer {
                _ if seat.id == self.consensus.id() => "leader",
                Some(other) if other.id != seat.id && other.group.is_empty() => "wiped",
                Some(answer) if answer.id == seat.id && !answer.fenced => {
                    if seat.votes {
                        "follower"
                    } else {
                        "joining"
                    }
                }
                _ => "down",
            };
            status.warnings.extend(match state {
                "wiped" => Some(format!("the coordinator at {address} is empty and counts as new: `ecadmin coordinators replace {address}` takes it in")),
                "down" => Some(format!("the coordinator at {address} does not answer")),
                _ => is_full(answer).then(|| format!("the disk of the coordinator at {address} is full")),
            });
            let (id, state) = (format!("{:x}", seat.id), state.to_owned());
            status.coordinators.push(CoordinatorStatus {
                address: address.clone(),
                id,
                state,
                full: is_full(answer),
                release,
            });
        }
        Ok(status)
    }
}

pub(crate) struct CoordinatorService(pub Arc<Shared>);

#[tonic::async_trait]
impl Coordinator for CoordinatorService {
    async fn describe(&self, _: Request<DescribeRequest>) -> Result<Response<Description>, Status> {
        Ok(Response::new(self.0.describe()))
    }

    async fn found(&self, request: Request<Seats>) -> Result<Response<Done>, Status> {
        let seats = request.into_inner().seats;
        if seats.len() > MOST_COORDINATORS {
            return Err(Status::invalid_argument(format!("a group has at most {MOST_COORDINATORS} coordinators")));
        }
        seats
            .iter()
            .try_for_each(|seat| ebb_net::host_of(&seat.address).map(drop))
            .map_err(Status::invalid_argument)?;
        self.0.consensus.found(seats).await.map(|()| Response::new(Done {})).map_err(Status::failed_precondition)
    }
}
