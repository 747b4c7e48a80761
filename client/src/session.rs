//! One stream to a data node, which knows of each request whether it has left this process.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ebb_net::{Link, batches, cause, sized};
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::{Request, Requests, Response};
use futures::StreamExt;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tonic::{Code, Status};

use crate::router::locked;

const QUEUE: usize = 1024;

/// A request that got no answer.
pub(crate) struct Failure {
    /// If false, the node has not acted on it and never will.
    pub sent: bool,
    pub cause: String,
}

impl Failure {
    pub fn unsent(cause: &str) -> Failure {
        Failure { sent: false, cause: cause.to_owned() }
    }
}

struct Waiter {
    sent: bool,
    answer: oneshot::Sender<Result<Response, Failure>>,
}

#[derive(Default)]
struct Waiters {
    /// A request goes out only while it has an entry here, so removing the entry withdraws it.
    by_id: HashMap<u64, Waiter>,
    last_id: u64,
    /// Why the stream ended.
    closed: Option<String>,
}

pub(crate) struct Session {
    pub link: Link,
    queue: mpsc::Sender<Request>,
    waiters: Arc<Mutex<Waiters>>,
    _task: JoinSet<()>,
}

/// Withdraws a request when its caller goes away.
struct Registration<'a>(&'a Mutex<Waiters>, u64);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        locked(self.0).by_id.remove(&self.1);
    }
}

impl Session {
    pub fn open(link: Link) -> Session {
        let (queue, requests) = mpsc::channel(QUEUE);
        let (waiters, mut task) = (Arc::<Mutex<Waiters>>::default(), JoinSet::new());
        let (shared, client) = (waiters.clone(), sized!(DataClient::new(link.clone())));
        task.spawn(async move {
            let ended = exchange(client, requests, shared.clone()).await;
            // A node that stops in good order says so, having answered all that it acted on.
            let is_orderly = ended.as_ref().is_err_and(|status| status.code() == Code::Aborted);
            let cause = ended.map_or_else(|status| cause(&status), |()| "it closed the stream".to_owned());
            let mut waiters = locked(&shared);
            for (_, Waiter { sent, answer }) in waiters.by_id.drain() {
                answer.send(Err(Failure { sent: sent && !is_orderly, cause: cause.clone() })).ok();
            }
            waiters.closed = Some(cause);
        });
        Session { link, queue, waiters, _task: task }
    }

    pub fn is_open(&self) -> bool {
        locked(&self.waiters).closed.is_none()
    }

    /// Waits for the answer, or until `given_up` says why not to.
    pub async fn call(
        &self,
        mut request: Request,
        given_up: impl Future<Output = &'static str>,
    ) -> Result<Response, Failure> {
        let (answer, mut answered) = oneshot::channel();
        let registration = {
            let mut waiters = locked(&self.waiters);
            if let Some(cause) = &waiters.closed {
                return Err(Failure::unsent(cause));
            }
            waiters.last_id += 1;
            request.id = waiters.last_id;
            waiters.by_id.insert(request.id, Waiter { sent: false, answer });
            Registration(&self.waiters, request.id)
        };
        let exchange = async {
            // If the queue is closed, the end of the stream answers this request.
            self.queue.send(request).await.ok();
            (&mut answered).await
        };
        let cause = tokio::select! {
            biased;
            Ok(answer) = exchange => return answer,
            cause = given_up => cause.to_owned(),
        };
        let waiter = locked(&self.waiters).by_id.remove(&registration.1);
        answered.try_recv().unwrap_or_else(|_| Err(Failure { sent: waiter.is_none_or(|waiter| waiter.sent), cause }))
    }
}

async fn exchange(
    mut client: DataClient<Link>,
    requests: mpsc::Receiver<Request>,
    waiters: Arc<Mutex<Waiters>>,
) -> Result<(), Status> {
    let sending = waiters.clone();
    let mark_sent = move |mut requests: Vec<Request>| {
        let mut waiters = locked(&sending);
        requests.retain(|request| waiters.by_id.get_mut(&request.id).map(|waiter| waiter.sent = true).is_some());
        Requests { requests }
    };
    // Nothing is sent until the node has accepted the stream, so a dead or frozen one leaves no doubt.
    let (accept, accepted) = oneshot::channel::<()>();
    let outgoing = batches(requests, Request::encoded_len).map(mark_sent);
    let outgoing = futures::stream::once(async { accepted.await.ok().map(|()| outgoing) })
        .flat_map(futures::stream::iter)
        .flatten();

    let mut incoming = client.session(outgoing).await?.into_inner();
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
