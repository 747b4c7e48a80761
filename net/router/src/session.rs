//! One stream to a data node, which knows of each request whether it has left this process.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ebb_net::{Link, batches, cause, sized};
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::{Request, Requests, Response};
use futures::{StreamExt, stream};
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tonic::{Code, Status};

use crate::locked;

/// How many requests may wait to be sent. Further callers wait for room.
const QUEUE: usize = 1024;

/// A request that got no answer.
pub(crate) struct Failure {
    pub delivery: Delivery,
    pub cause: NoAnswer,
}

impl Failure {
    pub fn unsent(cause: NoAnswer) -> Failure {
        Failure { delivery: Delivery::Never, cause }
    }
}

/// Whether a request may have reached its node, which decides whether a write can be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// The node has not acted on it, and never will unless it is sent.
    Never,
    /// The node may have acted on it, or may yet.
    Possible,
}

/// Why a request got no answer.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum NoAnswer {
    #[error("no answer in time")]
    TimedOut,
    #[error("it went down before it answered")]
    WentDown,
    #[error("it closed the stream")]
    StreamClosed,
    #[error("its answer is of an unknown kind")]
    UnknownKind,
    /// The connection could not be made, or it broke.
    #[error("{0}")]
    Connection(String),
}

/// A caller that waits for its answer.
struct Waiter {
    /// It becomes `Possible` when the request is handed to the connection.
    delivery: Delivery,
    answer: oneshot::Sender<Result<Response, Failure>>,
}

/// What a session's callers share with its task.
#[derive(Default)]
struct Waiters {
    /// A request goes out only while it has an entry here, so removing the entry withdraws it.
    by_id: HashMap<u64, Waiter>,
    /// The number that the latest request was given. Its response comes with the same one.
    last_id: u64,
    /// Whether the node has accepted the stream.
    is_accepted: bool,
    /// Why the stream has ended, once it has.
    closed: Option<NoAnswer>,
}

impl Waiters {
    /// Notes that a request is going out. Returns false if it has been withdrawn, and must not.
    fn mark_sent(&mut self, id: u64) -> bool {
        let Some(waiter) = self.by_id.get_mut(&id) else { return false };
        waiter.delivery = Delivery::Possible;
        true
    }

    /// Fails every request that is still waiting, now that the stream has ended.
    fn close(&mut self, ended: Result<(), Status>) {
        // A node that stops in good order says so, and has by then answered every request that it acted on.
        let is_orderly = ended.as_ref().is_err_and(|status| status.code() == Code::Aborted);
        let why = match ended {
            Ok(()) => NoAnswer::StreamClosed,
            Err(status) => NoAnswer::Connection(cause(&status)),
        };
        for (_, waiter) in self.by_id.drain() {
            let delivery = if is_orderly { Delivery::Never } else { waiter.delivery };
            waiter.answer.send(Err(Failure { delivery, cause: why.clone() })).ok();
        }
        self.closed = Some(why);
    }
}

/// A stream on which many requests to one node are under way at once. Once it has ended, it is never opened again.
pub(crate) struct Session {
    pub link: Link,
    queue: mpsc::Sender<Request>,
    waiters: Arc<Mutex<Waiters>>,
    /// The task that sends and receives. Dropping the session stops it.
    _task: JoinSet<()>,
}

/// A request's entry among the waiters. Dropping it withdraws the request, as when its caller goes away.
struct Registration<'a> {
    waiters: &'a Mutex<Waiters>,
    id: u64,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        locked(self.waiters).by_id.remove(&self.id);
    }
}

impl Session {
    /// Returns at once. Requests wait in the queue until the node has accepted the stream.
    pub fn open(link: Link) -> Session {
        let (queue, requests) = mpsc::channel(QUEUE);
        let waiters = Arc::<Mutex<Waiters>>::default();
        let client = sized!(DataClient::new(link.clone()));

        let mut task = JoinSet::new();
        let shared = waiters.clone();
        task.spawn(async move {
            let ended = exchange(client, requests, shared.clone()).await;
            locked(&shared).close(ended);
        });
        Session { link, queue, waiters, _task: task }
    }

    pub fn is_open(&self) -> bool {
        locked(&self.waiters).closed.is_none()
    }

    /// Whether the node is known to be alive. It has accepted the stream, and still answers the connection's pings.
    pub fn is_alive(&self) -> bool {
        let waiters = locked(&self.waiters);
        waiters.is_accepted && waiters.closed.is_none()
    }

    /// Sends a request and waits for the answer, or until `give_up` says why not to.
    pub async fn call(
        &self,
        mut request: Request,
        give_up: impl Future<Output = NoAnswer>,
    ) -> Result<Response, Failure> {
        let (answer, mut answered) = oneshot::channel();
        let registration = self.register(answer)?;
        request.id = registration.id;

        let send_and_wait = async {
            // If the queue is closed, the end of the stream answers this request.
            self.queue.send(request).await.ok();
            (&mut answered).await
        };
        let cause = tokio::select! {
            biased;
            Ok(answer) = send_and_wait => return answer,
            cause = give_up => cause,
        };

        // Once the request is withdrawn, its fate cannot change any more. The answer may have come just before that.
        let withdrawn = locked(&self.waiters).by_id.remove(&registration.id);
        if let Ok(answer) = answered.try_recv() {
            return answer;
        }
        let delivery = withdrawn.map_or(Delivery::Possible, |waiter| waiter.delivery);
        Err(Failure { delivery, cause })
    }

    fn register(&self, answer: oneshot::Sender<Result<Response, Failure>>) -> Result<Registration<'_>, Failure> {
        let mut waiters = locked(&self.waiters);
        if let Some(cause) = &waiters.closed {
            return Err(Failure::unsent(cause.clone()));
        }
        waiters.last_id += 1;
        let id = waiters.last_id;
        waiters.by_id.insert(id, Waiter { delivery: Delivery::Never, answer });
        Ok(Registration { waiters: &self.waiters, id })
    }
}

/// Sends the queued requests in batches and hands out the responses, until the stream ends.
async fn exchange(
    mut client: DataClient<Link>,
    requests: mpsc::Receiver<Request>,
    waiters: Arc<Mutex<Waiters>>,
) -> Result<(), Status> {
    let sending = waiters.clone();
    let outgoing = batches(requests, Request::encoded_len).map(move |mut requests: Vec<Request>| {
        let mut waiters = locked(&sending);
        requests.retain(|request| waiters.mark_sent(request.id));
        Requests { requests }
    });

    // Nothing is sent until the node has accepted the stream, so a dead or frozen node leaves no write in doubt.
    let (accept, accepted) = oneshot::channel::<()>();
    let if_accepted = async move { stream::iter(accepted.await.is_ok().then_some(outgoing)).flatten() };
    let mut incoming = client.session(stream::once(if_accepted).flatten()).await?.into_inner();
    locked(&waiters).is_accepted = true;
    accept.send(()).ok();

    while let Some(batch) = incoming.message().await? {
        let mut waiters = locked(&waiters);
        for response in batch.responses {
            if let Some(waiter) = waiters.by_id.remove(&response.id) {
                waiter.answer.send(Ok(response)).ok();
            }
        }
    }
    Ok(())
}
