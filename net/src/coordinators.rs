//! Finds the Raft leader among the coordinators and calls it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ebb_common::{FeatureLevel, TooOld};
use tokio::time::{Instant, sleep, timeout};
use tonic::service::Interceptor;
use tonic::{Code, Request, Response, Status};

use crate::{Dialer, Link, cause, is_turned_away};

const LEADER_HEADER: &str = "ebb-leader";
const TOO_OLD_HEADER: &str = "ebb-too-old";
const CALL_HEADER: &str = "ebb-call";
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Bounds what redirects can add to the list of coordinators.
const MAX_COORDINATORS: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("no coordinator answers, so the cluster is stopped or out of reach ({0})")]
    Unreachable(String),
    #[error("the coordinators have no leader; a majority of them must be running")]
    NoLeader,
    #[error("{}", .0.message())]
    Refused(Status),
}

/// What a coordinator answers when it does not lead.
pub fn not_leader(leader: Option<&str>) -> Status {
    let mut status = Status::unavailable("this coordinator is not the leader");
    if let Ok(address) = leader.unwrap_or_default().parse() {
        status.metadata_mut().insert(LEADER_HEADER, address);
    }
    status
}

/// What a coordinator answers to a server whose release does not know the cluster's feature level.
pub fn too_old(cause: &TooOld) -> Status {
    let mut status = Status::failed_precondition(cause.to_string());
    status.metadata_mut().insert(TOO_OLD_HEADER, cause.needed.0.into());
    status
}

impl CallError {
    /// The feature level that the cluster uses, if the call was refused because this release does not know it.
    pub fn needed_level(&self) -> Option<FeatureLevel> {
        let CallError::Refused(status) = self else { return None };
        status.metadata().get(TOO_OLD_HEADER)?.to_str().ok()?.parse().ok().map(FeatureLevel)
    }
}

/// Marks the tries of one call, so that a leader can tell when an earlier one was committed after all.
#[derive(Clone, Copy)]
pub struct CallId(pub u64);

impl CallId {
    pub fn of<T>(request: &Request<T>) -> Option<CallId> {
        request.metadata().get(CALL_HEADER)?.to_str().ok()?.parse().ok().map(CallId)
    }
}

impl Interceptor for CallId {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert(CALL_HEADER, self.0.into());
        Ok(request)
    }
}

#[derive(Clone)]
pub struct Coordinators {
    dialer: Dialer,
    known: Arc<Mutex<Known>>,
}

struct Known {
    links: Vec<(String, Link)>,
    /// The one to try first.
    favourite: usize,
}

impl Coordinators {
    pub fn new(dialer: Dialer, addresses: &[String]) -> Result<Coordinators, CallError> {
        if addresses.is_empty() {
            return Err(CallError::Refused(Status::invalid_argument("the list of coordinators is empty")));
        }
        let links = addresses.iter().map(|address| Ok((address.clone(), dialer.link(address)?)));
        let links = links.collect::<Result<_, _>>().map_err(CallError::Refused)?;
        Ok(Coordinators { dialer, known: Arc::new(Mutex::new(Known { links, favourite: 0 })) })
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Adds the addresses that a map gives. The configured ones stay, since the map may be old.
    pub fn learn(&self, addresses: &[String]) {
        let mut known = self.known();
        addresses.iter().for_each(|address| _ = known.index_of(address, &self.dialer));
    }

    pub(crate) fn links(&self) -> Vec<(String, Link)> {
        self.known().links.clone()
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Calls the leader, giving each try `attempt` to answer. The call must be safe to repeat.
    /// Waits up to `patience` for an election, but gives up at once if no coordinator is there.
    pub async fn call<T, Fut>(
        &self,
        attempt: Duration,
        patience: Duration,
        call: impl Fn(Link) -> Fut,
    ) -> Result<T, CallError>
    where
        Fut: Future<Output = Result<Response<T>, Status>>,
    {
        let deadline = Instant::now() + patience;
        loop {
            let (mut silent, mut stranger, mut someone_lives) = (Vec::new(), None, false);
            let mut tried = Vec::new();
            while let Some((index, address, link)) = self.next_untried(&tried) {
                tried.push(index);
                let status = match timeout(attempt, call(link)).await {
                    Ok(Ok(response)) => {
                        self.known().favourite = index;
                        return Ok(response.into_inner());
                    }
                    Ok(Err(status)) => status,
                    Err(_) => Status::deadline_exceeded("timed out"),
                };
                if let Some(leader) = status.metadata().get(LEADER_HEADER) {
                    someone_lives = true;
                    self.favour(leader.to_str().unwrap_or_default());
                } else if matches!(
                    status.code(),
                    Code::InvalidArgument | Code::FailedPrecondition | Code::AlreadyExists | Code::ResourceExhausted
                ) {
                    return Err(CallError::Refused(status));
                } else if is_turned_away(&status) {
                    stranger = Some(status);
                } else {
                    silent.push(format!("{address}: {}", cause(&status)));
                }
            }
            if !someone_lives {
                return Err(stranger.map_or_else(|| CallError::Unreachable(silent.join("; ")), CallError::Refused));
            }
            if Instant::now() >= deadline {
                return Err(CallError::NoLeader);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    fn next_untried(&self, tried: &[usize]) -> Option<(usize, String, Link)> {
        let known = self.known();
        let index =
            std::iter::once(known.favourite).chain(0..known.links.len()).find(|index| !tried.contains(index))?;
        known.links.get(index).map(|(address, link)| (index, address.clone(), link.clone()))
    }

    fn favour(&self, leader: &str) {
        let mut known = self.known();
        if let Some(index) = known.index_of(leader, &self.dialer) {
            known.favourite = index;
        }
    }
}

impl Known {
    /// Adds the address if it is new and there is room.
    fn index_of(&mut self, address: &str, dialer: &Dialer) -> Option<usize> {
        let found = self.links.iter().position(|(known, _)| known == address);
        if found.is_some() || self.links.len() >= MAX_COORDINATORS {
            return found;
        }
        self.links.push((address.to_owned(), dialer.link(address).ok()?));
        Some(self.links.len() - 1)
    }
}
