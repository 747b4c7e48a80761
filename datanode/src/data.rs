//! The service that clients call.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::{ClusterMap, Epoch, Key, Token, TokenRange};
use ebb_disk::DiskError;
use ebb_proto::v1::data_server::Data;
use ebb_proto::v1::{self, GetMapRequest, ListRequest, ListResponse, Listed, Refused, Requests, Responses};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use crate::Shared;
use crate::driver::Event;
use crate::session::{Responder, Session};
use ebb_replication::{self as protocol, Answer, Refusal};
use ebb_store::Store;

pub(crate) struct DataService(pub Arc<Shared>);

impl Shared {
    /// Runs a read off tokio's workers, since it may wait for the disk.
    pub(crate) async fn read_store<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, Status> {
        let store = self.store.clone();
        let outcome = tokio::task::spawn_blocking(move || read(&store).inspect_err(|error| store.note(error))).await;
        outcome.map_err(|_| Status::unavailable("stopping"))?.map_err(|error| Status::data_loss(error.to_string()))
    }

    /// Whether what was just read from the store still counts. See [`Answer::Readable`].
    pub(crate) fn is_still_in(&self, generation: Epoch, token: Token) -> bool {
        self.map.borrow().partition_of(token).is_some_and(|partition| partition.generation == generation)
    }

    pub(crate) fn refused(&self, reason: &str) -> Refused {
        Refused {
            reason: format!("{} {reason}", self.identity.name),
            epoch: self.map.borrow().epoch.0,
            ..Refused::default()
        }
    }

    pub(crate) fn explain(&self, refusal: Refusal) -> Refused {
        let waits_for;
        self.refused(match refusal {
            Refusal::NotReader => "holds no read token for the partition",
            Refusal::NotLeader => "does not lead the partition",
            Refusal::NotStarted => "is waiting for the partition's new generation to start",
            Refusal::CatchingUp => "is still catching up on the partition",
            Refusal::TooFewCopies => "has fewer holders for the partition than min_copies",
            Refusal::Backlog => "is waiting for earlier writes to the partition",
            Refusal::HandingOver => "is handing over its partitions",
            Refusal::Full(id) => {
                let reason =
                    format!("{} is full: puts are refused, while reads and deletes go on", self.map.borrow().name(id));
                return Refused { reason, full: true, ..self.refused("") };
            }
            Refusal::NoLease(id) => {
                waits_for = format!("is waiting to hear from {}", self.map.borrow().name(id));
                &waits_for
            }
        })
    }
}

#[tonic::async_trait]
impl Data for DataService {
    type SessionStream = BoxStream<'static, Result<Responses, Status>>;

    async fn session(&self, request: Request<Streaming<Requests>>) -> Result<Response<Self::SessionStream>, Status> {
        let slot = self.0.session_slots.clone().try_acquire_owned();
        let slot = slot.map_err(|_| Status::unavailable("the node has too many sessions"))?;
        let (session, responses) = Session::open(self.0.clone());
        let (mut batches, mut closing) = (request.into_inner(), self.0.closing.subscribe());
        let (unanswered, closed) = (Arc::new(AtomicUsize::new(0)), closing.clone());
        let (taken, answered) = (unanswered.clone(), unanswered.clone());
        tokio::spawn(async move {
            loop {
                let batch = tokio::select! {
                    biased;
                    _ = closing.wait_for(|&is_closing| is_closing) => return,
                    batch = batches.message() => batch,
                };
                let Ok(Some(batch)) = batch else { return };
                taken.fetch_add(batch.requests.len(), Ordering::SeqCst);
                session.submit(batch.requests).await;
            }
        });
        let responses = responses.inspect(move |batch| _ = answered.fetch_sub(batch.responses.len(), Ordering::SeqCst));
        let farewell = futures::stream::once(async move {
            drop(slot);
            let is_orderly = *closed.borrow() && unanswered.load(Ordering::SeqCst) == 0;
            futures::stream::iter(is_orderly.then(|| Err(Status::aborted("it is stopping"))))
        });
        Ok(Response::new(responses.map(Ok).chain(farewell.flatten()).boxed()))
    }

    async fn execute(&self, request: Request<v1::Request>) -> Result<Response<v1::Response>, Status> {
        let (session, responses) = Session::open(self.0.clone());
        session.submit(vec![request.into_inner()]).await;
        drop(session);
        let response = responses.boxed().next().await.and_then(|mut batch| batch.responses.pop());
        response.map(Response::new).ok_or_else(|| Status::unavailable("stopping"))
    }

    async fn list(&self, request: Request<ListRequest>) -> Result<Response<ListResponse>, Status> {
        let ListRequest { bucket, prefix, after, limit, mut ranges, buckets, .. } = request.into_inner();
        let path = |name| Key::path_of(&bucket, name).map_err(|error| Status::invalid_argument(error.to_string()));
        let paths = if buckets { None } else { Some((path(&prefix)?, path(&after)?)) };
        let limit = if limit == 0 { MAX_LIST_PAGE } else { MAX_LIST_PAGE.min(limit as usize) };
        let refuse =
            |refusal| Response::new(ListResponse { refused: Some(self.0.explain(refusal)), ..Default::default() });
        ranges.sort_unstable();
        ranges.dedup();
        if ranges.len() > self.0.map.borrow().partitions.len() {
            return Ok(refuse(Refusal::NotReader));
        }

        let Ok(_slot) = self.0.listing_slots.try_acquire() else {
            let refused = Some(self.0.refused("has too many listings in hand"));
            return Ok(Response::new(ListResponse { refused, ..Default::default() }));
        };
        let (sender, mut answers) = mpsc::unbounded_channel();
        let scan = |&range: &TokenRange| (protocol::Request::Scan(range), Responder::Scan(range.start, sender.clone()));
        let (scans, mut admitted) = (ranges.iter().map(scan), Vec::new());
        self.0.events.send(Event::Requests(scans.collect())).await.ok();
        drop(sender);
        for _ in &ranges {
            match answers.recv().await {
                Some((start, Answer::Readable(generation))) => admitted.push((start, generation)),
                Some((_, Answer::Refused(refusal))) => return Ok(refuse(refusal)),
                _ => return Err(Status::unavailable("stopping")),
            }
        }

        let wanted = move |token: Token| {
            ranges.get(ranges.partition_point(|range| range.end < token)).is_some_and(|range| range.contains(token))
        };
        let read = move |store: &Store| match paths {
            Some((prefix, after)) => store.list(&prefix, &after, limit + 1, wanted),
            None => store.first_keys(&after, limit + 1, wanted),
        };
        let found = self.0.read_store(read).await?;
        if !admitted.iter().all(|&(start, generation)| self.0.is_still_in(generation, start)) {
            return Ok(refuse(Refusal::NotStarted));
        }
        let entries = found.iter().take(limit).map(|(key, head)| Listed {
            key: if buckets { key.bucket() } else { key.name() }.into_owned(),
            size: head.size.unwrap_or(0),
            version: Some(head.version),
            label: head.label.clone(),
        });
        Ok(Response::new(ListResponse { refused: None, entries: entries.collect(), more: found.len() > limit }))
    }

    async fn get_map(&self, _: Request<GetMapRequest>) -> Result<Response<ClusterMap>, Status> {
        Ok(Response::new(ClusterMap::clone(&self.0.map.borrow())))
    }
}
