//! Picks the node for a request about one key, and tries again for as long as that is safe. The tries of a read may
//! overlap, and are in `reading.rs`.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebb_common::placement::ReadWeights;
use ebb_common::{ClusterMap, Epoch, Node, NodeId, Partition, RequestId, Token};
use ebb_objects::Error;
use ebb_objects::cluster::Call;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{Found, Request};
use tokio::time::Instant;
use tracing::debug;

use crate::session::{Delivery, Failure, NoAnswer};
use crate::tries::{Deadline, Setback, Tries};
use crate::{Router, locked};

/// How long a read waits for a fast node.
const FAST_PATIENCE: Duration = Duration::from_secs(1);
/// A node holds a request for this long only if it waits for a disk.
const HELD_FOR_A_DISK: Duration = Duration::from_secs(1);
/// How long a fast node that did not answer is left out.
const FAST_PAUSE: Duration = Duration::from_secs(5);

/// What one try means for its call.
pub(crate) enum Verdict {
    /// The call ends with this.
    Done(Result<Outcome, Error>),
    Retry(Setback),
}

impl Router {
    /// Repeats a read until it is answered, and a write only while it has surely had no effect.
    pub(crate) async fn send(&self, call: Call, token: Token, request: &Request) -> Result<Outcome, Error> {
        let outcome = self.send_until_done(call, token, request).await;
        log_outcome(call.request, &outcome);
        outcome
    }

    async fn send_until_done(&self, call: Call, token: Token, request: &Request) -> Result<Outcome, Error> {
        let mut tries = Tries::new(call, &self.nodes.map());
        if !is_write(request) {
            return match self.ask_fast_node(call, token, request, &tries).await {
                Some(found) => Ok(Outcome::Found(found)),
                None => self.read_from_readers(call, token, request, tries).await,
            };
        }

        let mut last_tried = None;
        loop {
            let map = self.nodes.map();
            let leader = map.partition_of(token).and_then(|partition| map.node(partition.leader));
            let node = leader.ok_or_else(no_node)?;
            if last_tried.is_some_and(|last| last != node.id) {
                debug!(request = %call.request, node = node.name, epoch = %map.epoch, "failing over to another node");
            }
            last_tried = Some(node.id);

            match self.try_once(&map, node, request, &tries).await {
                Verdict::Done(outcome) => return outcome,
                Verdict::Retry(setback) => {
                    debug!(request = %call.request, node = node.name, reason = %setback, "the try has failed");
                    tries.pause(setback).await?;
                }
            }
        }
    }

    pub(crate) async fn try_once(&self, map: &ClusterMap, node: &Node, request: &Request, tries: &Tries) -> Verdict {
        let began = Instant::now();
        match self.ask(node, request, tries.deadline).await {
            Ok(Outcome::Refused(refused)) if refused.full => Verdict::Done(Err(Error::Full(refused.reason))),
            Ok(Outcome::Refused(mut refused)) => {
                refused.slow_disk |= began.elapsed() >= HELD_FOR_A_DISK;
                self.nodes.learn_from(node, Epoch(refused.epoch)).await;
                Verdict::Retry(Setback::from(refused))
            }
            Ok(Outcome::Found(found)) if is_damaged(&found) => {
                Verdict::Retry(Setback::Damaged { node: node.name.clone() })
            }
            Ok(Outcome::Invalid(reason)) => Verdict::Done(Err(Error::Invalid(reason))),
            Ok(Outcome::Unknown(reason)) => Verdict::Done(Err(Error::OutcomeUnknown(reason))),
            Ok(outcome) => Verdict::Done(Ok(outcome)),
            Err(Failure { delivery, cause }) => {
                self.nodes.ask_around(map, tries, began);
                if is_write(request) && delivery == Delivery::Possible {
                    return Verdict::Done(Err(Error::OutcomeUnknown(format!("{}: {cause}", node.name))));
                }
                Verdict::Retry(Setback::Unreachable { node: node.name.clone(), cause })
            }
        }
    }

    /// Tries a read once on the partition's fast node, if it has one. Whatever comes of that but a value, the
    /// partition's readers are asked next.
    async fn ask_fast_node(&self, call: Call, token: Token, request: &Request, tries: &Tries) -> Option<Found> {
        let map = self.nodes.map();
        let partition = map.partition_of(token)?;
        let node = map.node(partition.fast?)?;
        if self.silent_fast_nodes.contains(node.id) {
            return None;
        }
        if call.reads_nearby {
            let copies = [&partition.read[..], &[node.id]].concat();
            if !self.gauges.nearest(&map, &copies).contains(&node.id) {
                return None;
            }
        }

        // At least half of the call's time is left for the readers.
        let patience = FAST_PATIENCE.min((tries.deadline.usual - Instant::now()) / 2);
        let reason = match self.ask(node, request, Deadline::at(Instant::now() + patience)).await {
            Ok(Outcome::Found(found)) if !is_damaged(&found) => return Some(found),
            Ok(Outcome::Refused(refused)) => {
                self.nodes.learn_from(node, Epoch(refused.epoch)).await;
                refused.reason
            }
            Ok(_) => {
                self.silent_fast_nodes.insert(node.id);
                "its answer is of no use".to_owned()
            }
            Err(failure) => {
                self.silent_fast_nodes.insert(node.id);
                failure.cause.to_string()
            }
        };
        debug!(request = %call.request, node = node.name, %reason, "failing over from the fast node");
        None
    }

    /// Draws among the partition's readers, or among the nearest of them, by the weights that even out the load.
    pub(crate) fn draw_reader(&self, map: &ClusterMap, partition: &Partition, call: Call) -> Option<NodeId> {
        let weights = self.read_weights.of(map);
        if call.reads_nearby {
            let nearby = Partition { read: self.gauges.nearest(map, &partition.read), ..partition.clone() };
            return weights.pick(&nearby, rand::random());
        }
        weights.pick(partition, rand::random())
    }

    /// Sends a request to one node, and keeps the gauges that come with the answer.
    async fn ask(&self, node: &Node, request: &Request, deadline: Deadline) -> Result<Outcome, Failure> {
        log_try(node, request);
        let response = self.nodes.call(node, request.clone(), deadline).await?;
        self.gauges.update(response.gauges);
        response.outcome.ok_or(Failure { delivery: Delivery::Possible, cause: NoAnswer::UnknownKind })
    }
}

pub(crate) fn no_node() -> Error {
    Error::Unavailable("the map has no node for the key".to_owned())
}

fn is_write(request: &Request) -> bool {
    matches!(request.operation, Some(Operation::Put(_) | Operation::Delete(_)))
}

fn is_damaged(found: &Found) -> bool {
    found.value.as_ref().is_some_and(|value| value.check().is_err())
}

/// Logs what is asked of whom, and never the value.
fn log_try(node: &Node, request: &Request) {
    let operation = match request.operation {
        Some(Operation::Get(_)) => "get",
        Some(Operation::Stat(_)) => "stat",
        Some(Operation::Put(_)) => "put",
        Some(Operation::Delete(_)) => "delete",
        None => "none",
    };
    let Request { bucket, key, request_id, .. } = request;
    debug!(request = %RequestId(*request_id), operation, bucket, key, node = node.name, "trying");
}

/// Logs how a call has ended, and never the value.
fn log_outcome(request: RequestId, outcome: &Result<Outcome, Error>) {
    match outcome {
        Ok(Outcome::Found(found)) => debug!(%request, version = %found.version.unwrap_or_default(), "found"),
        Ok(Outcome::NotFound(_)) => debug!(%request, "not found"),
        Ok(Outcome::Written(version)) => debug!(%request, %version, "written"),
        Ok(Outcome::ConditionFailed(actual)) => debug!(%request, current = ?actual.version, "the condition is not met"),
        // `try_once` has turned these into errors, or into another try.
        Ok(Outcome::Refused(_) | Outcome::Invalid(_) | Outcome::Unknown(_)) => {}
        Err(error) => debug!(%request, %error, "failed"),
    }
}

/// The read weights of the newest map that a read has gone by, with its epoch. They take a while to work out.
pub(crate) struct CachedWeights(Mutex<(Epoch, Arc<ReadWeights>)>);

impl CachedWeights {
    pub fn new(map: &ClusterMap) -> CachedWeights {
        CachedWeights(Mutex::new((map.epoch, Arc::new(ReadWeights::new(map)))))
    }

    fn of(&self, map: &ClusterMap) -> Arc<ReadWeights> {
        let mut cached = locked(&self.0);
        let (epoch, weights) = &mut *cached;
        if *epoch < map.epoch {
            *epoch = map.epoch;
            *weights = Arc::new(ReadWeights::new(map));
        }
        weights.clone()
    }
}

/// The fast nodes that have lately given no usable answer, each with the time until which it is left out.
#[derive(Default)]
pub(crate) struct SilentFastNodes(Mutex<HashMap<NodeId, Instant>>);

impl SilentFastNodes {
    fn contains(&self, id: NodeId) -> bool {
        locked(&self.0).get(&id).is_some_and(|&until| Instant::now() < until)
    }

    fn insert(&self, id: NodeId) {
        locked(&self.0).insert(id, Instant::now() + FAST_PAUSE);
    }
}
