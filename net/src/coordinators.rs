//! Finds the Raft leader among the coordinators and calls it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ebb_common::{FeatureLevel, TooOld};
use tokio::time::{Instant, sleep, timeout};
use tonic::service::Interceptor;
use tonic::{Code, Request, Response, Status};

use crate::{Dialer, Link, cause, is_turned_away};

/// In this header a coordinator that does not lead names the one that does. It is empty if there is no known leader.
const LEADER_HEADER: &str = "ebb-leader";
/// In this header a coordinator names the feature level that the caller's release lacks.
const TOO_OLD_HEADER: &str = "ebb-too-old";
/// This header holds a [`CallId`].
const CALL_HEADER: &str = "ebb-call";

/// How long to wait for an election before all the coordinators are asked again.
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Bounds what redirects can add to the list of coordinators.
const MAX_COORDINATORS: usize = 64;

/// Why a call to the coordinators has failed.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// Holds each coordinator's address, and what went wrong there.
    #[error("no coordinator answers, so the cluster is stopped or out of reach ({0})")]
    Unreachable(String),
    /// Some coordinator answered, but none served the call as the leader in time.
    #[error("the coordinators have no leader; a majority of them must be running")]
    NoLeader,
    /// The call or its caller was refused, so asking another coordinator would not help.
    #[error("{}", .0.message())]
    Refused(Status),
}

/// What a coordinator answers when it does not lead. It names the leader, if it knows of one.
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
    /// The id that the caller has put on a request, if it has.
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

/// The coordinators of a cluster, as far as this process knows them. Clones share what they learn.
#[derive(Clone)]
pub struct Coordinators {
    dialer: Dialer,
    known: Arc<Mutex<Known>>,
}

/// One coordinator's address, and the link to it.
#[derive(Clone)]
pub(crate) struct Contact {
    pub address: String,
    pub link: Link,
}

struct Known {
    /// The configured coordinators, and then those that maps and redirects have named. The list is never empty, and
    /// only grows, so an index stays valid.
    contacts: Vec<Contact>,
    /// The index of the one to try first: the last that has served a call, or that another has named as the leader.
    likely_leader: usize,
}

impl Coordinators {
    /// Starts from the configured addresses, of which there must be at least one. It does not connect yet.
    pub fn new(dialer: Dialer, addresses: &[String]) -> Result<Coordinators, CallError> {
        if addresses.is_empty() {
            return Err(CallError::Refused(Status::invalid_argument("the list of coordinators is empty")));
        }
        let mut contacts = Vec::new();
        for address in addresses {
            let link = dialer.link(address).map_err(CallError::Refused)?;
            contacts.push(Contact { address: address.clone(), link });
        }
        Ok(Coordinators { dialer, known: Arc::new(Mutex::new(Known { contacts, likely_leader: 0 })) })
    }

    /// The dialer that makes the links, which can reach the cluster's other servers too.
    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Adds the addresses that a map gives. The configured ones stay, since the map may be old.
    pub fn learn(&self, addresses: &[String]) {
        let mut known = self.known();
        for address in addresses {
            known.find_or_add(address, &self.dialer);
        }
    }

    /// Every coordinator that is known so far. There is at least one.
    pub(crate) fn contacts(&self) -> Vec<Contact> {
        self.known().contacts.clone()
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
            // A round tries each coordinator once.
            let mut tried = Vec::new();
            let mut failures = Failures::default();
            let mut was_redirected = false;

            while let Some((index, Contact { address, link })) = self.next_untried(&tried) {
                tried.push(index);
                let status = match timeout(attempt, call(link)).await {
                    Ok(Ok(response)) => {
                        self.known().likely_leader = index;
                        return Ok(response.into_inner());
                    }
                    Ok(Err(status)) => status,
                    Err(_) => timed_out(),
                };

                if let Some(leader) = status.metadata().get(LEADER_HEADER) {
                    was_redirected = true;
                    self.follow_redirect(leader.to_str().unwrap_or_default());
                } else if is_final(&status) {
                    return Err(CallError::Refused(status));
                } else {
                    failures.note(&address, status);
                }
            }

            // Only a redirect shows that a coordinator of this cluster runs, and so that a leader may be elected.
            if !was_redirected {
                return Err(failures.into_error());
            }
            if Instant::now() >= deadline {
                return Err(CallError::NoLeader);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// The likely leader if it has not been tried, or else the first other that has not, with its index.
    fn next_untried(&self, tried: &[usize]) -> Option<(usize, Contact)> {
        let known = self.known();
        let mut in_order = std::iter::once(known.likely_leader).chain(0..known.contacts.len());
        let index = in_order.find(|index| !tried.contains(index))?;
        Some((index, known.contacts.get(index)?.clone()))
    }

    /// Makes the named coordinator the next to be tried. A text that is no address changes nothing.
    fn follow_redirect(&self, leader: &str) {
        let mut known = self.known();
        if let Some(index) = known.find_or_add(leader, &self.dialer) {
            known.likely_leader = index;
        }
    }
}

impl Known {
    /// Returns the index of an address. A new one is added, if it is well formed and there is room.
    fn find_or_add(&mut self, address: &str, dialer: &Dialer) -> Option<usize> {
        if let Some(index) = self.contacts.iter().position(|contact| contact.address == address) {
            return Some(index);
        }
        if self.contacts.len() >= MAX_COORDINATORS {
            return None;
        }
        let link = dialer.link(address).ok()?;
        self.contacts.push(Contact { address: address.to_owned(), link });
        Some(self.contacts.len() - 1)
    }
}

/// Whether a status is a verdict on the call itself, so that there is no point in trying another coordinator.
fn is_final(status: &Status) -> bool {
    matches!(
        status.code(),
        Code::InvalidArgument | Code::FailedPrecondition | Code::AlreadyExists | Code::ResourceExhausted
    )
}

/// The status that stands for a coordinator's silence.
pub(crate) fn timed_out() -> Status {
    Status::deadline_exceeded("timed out")
}

/// Gathers how several coordinators have failed, to make one error of it if none succeeds.
#[derive(Default)]
pub(crate) struct Failures {
    /// The last answer that refused the caller. It does not end the search, since it may come from a server of
    /// another cluster that has taken over an address.
    pub refusal: Option<Status>,
    /// The address of each coordinator that failed in another way, with the cause.
    pub unreachable: Vec<String>,
}

impl Failures {
    pub fn note(&mut self, address: &str, status: Status) {
        if is_turned_away(&status) {
            self.refusal = Some(status);
        } else {
            self.unreachable.push(format!("{address}: {}", cause(&status)));
        }
    }

    /// A refusal tells the user more than silence does, so it goes first.
    pub fn into_error(self) -> CallError {
        match self.refusal {
            Some(status) => CallError::Refused(status),
            None => CallError::Unreachable(self.unreachable.join("; ")),
        }
    }
}
