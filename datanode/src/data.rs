//! The gRPC service that clients call, as `proto/ebb/v1/data.proto` defines it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ebb_common::ClusterMap;
use ebb_proto::v1::data_server::Data;
use ebb_proto::v1::{self, GetMapRequest, ListRequest, ListResponse, Requests, Responses};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::sync::{Semaphore, watch};
use tonic::{Request, Response, Status, Streaming};

use crate::inbox::Stopping;
use crate::listing::Lister;
use crate::responses::{self, ResponseBuilder};
use crate::session::{Intake, Session};
use crate::view::View;

/// Serves clients' sessions, single requests and listings.
pub(crate) struct DataService {
    pub view: Arc<View>,
    pub intake: Arc<Intake>,
    pub responses: Arc<ResponseBuilder>,
    pub lister: Lister,
    /// One permit for each further session that the node will open.
    pub session_slots: Arc<Semaphore>,
    /// Becomes true when the sessions are to end. The node waits until they have dropped their receivers.
    pub closing: watch::Sender<bool>,
}

#[tonic::async_trait]
impl Data for DataService {
    type SessionStream = BoxStream<'static, Result<Responses, Status>>;

    async fn session(&self, request: Request<Streaming<Requests>>) -> Result<Response<Self::SessionStream>, Status> {
        let Ok(slot) = self.session_slots.clone().try_acquire_owned() else {
            tracing::debug!("refused a session: this node has too many");
            return Err(Status::unavailable("the node has too many sessions"));
        };

        let (session, decided) = Session::open(self.intake.clone());
        let closing = self.closing.subscribe();
        let unanswered = Arc::new(AtomicUsize::new(0));
        tokio::spawn(take_requests(request.into_inner(), session, closing.clone(), unanswered.clone()));

        let responses = responses::stream(self.responses.clone(), decided).map({
            let unanswered = unanswered.clone();
            move |batch| {
                unanswered.fetch_sub(batch.responses.len(), Ordering::SeqCst);
                Ok(batch)
            }
        });
        // A stream that ends with this status tells the client that the node has answered every request that it took.
        // So the client knows that the others had no effect.
        let last_word = stream::once(async move {
            drop(slot);
            let is_orderly = *closing.borrow() && unanswered.load(Ordering::SeqCst) == 0;
            stream::iter(is_orderly.then(|| Err(Status::aborted("it is stopping"))))
        });
        Ok(Response::new(responses.chain(last_word.flatten()).boxed()))
    }

    /// Serves a session of one request.
    async fn execute(&self, request: Request<v1::Request>) -> Result<Response<v1::Response>, Status> {
        let (session, decided) = Session::open(self.intake.clone());
        session.submit(vec![request.into_inner()]).await;
        drop(session);

        let mut batch = responses::stream(self.responses.clone(), decided).boxed().next().await.ok_or(Stopping)?;
        let response = batch.responses.pop().ok_or(Stopping)?;
        Ok(Response::new(response))
    }

    async fn list(&self, request: Request<ListRequest>) -> Result<Response<ListResponse>, Status> {
        self.lister.list(request.into_inner()).await.map(Response::new)
    }

    async fn get_map(&self, _: Request<GetMapRequest>) -> Result<Response<ClusterMap>, Status> {
        Ok(Response::new(ClusterMap::clone(&self.view.map())))
    }
}

/// Submits a client's requests until its stream ends or the node closes its sessions.
async fn take_requests(
    mut batches: Streaming<Requests>,
    session: Session,
    mut closing: watch::Receiver<bool>,
    unanswered: Arc<AtomicUsize>,
) {
    loop {
        let batch = tokio::select! {
            biased;
            _ = closing.wait_for(|&is_closing| is_closing) => return,
            batch = batches.message() => batch,
        };
        let Ok(Some(batch)) = batch else { return };
        unanswered.fetch_add(batch.requests.len(), Ordering::SeqCst);
        session.submit(batch.requests).await;
    }
}
