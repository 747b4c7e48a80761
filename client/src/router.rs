//! Picks the node for a request, and tries again for as long as that is safe.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ebb_common::placement::ReadWeights;
use ebb_common::{ClusterMap, Epoch, Node, NodeId, NodeState, Partition, Token};
use ebb_net::{Link, MapFollower, sized};
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{Found, GetMapRequest, Request};
use rand::seq::IteratorRandom;
use tokio::time::{Instant, sleep, timeout};

use crate::Error;
use crate::catalog::Settings;
use crate::choices::Gauges;
use crate::session::{Failure, Session};

/// How often a request without an answer looks whether its node has been given up.
const LOOK_UP: Duration = Duration::from_millis(100);
/// A read that takes longer than this, times the number of its try, goes to another node.
const READ_PATIENCE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_millis(50);
/// A node holds a request for a while before refusing it. A last try that is cut short in that
/// time would turn a sure failure into an unknown outcome.
const LAST_TRY: Duration = Duration::from_millis(400);
const SLOW_TRY: Duration = Duration::from_millis(400);
/// How long a fast node that did not answer is left out.
const FAST_PAUSE: Duration = Duration::from_secs(5);
const MAP_FETCH_TIMEOUT: Duration = Duration::from_millis(500);
const MAP_FETCH_GAP: Duration = Duration::from_millis(100);

pub(crate) struct Router {
    pub maps: MapFollower,
    pub gauges: Gauges,
    pub bucket_settings: Settings,
    weights: Mutex<(Epoch, Arc<ReadWeights>)>,
    sessions: Mutex<HashMap<String, Arc<Session>>>,
    /// Fast nodes, and until when.
    left_out: Mutex<HashMap<NodeId, Instant>>,
    /// When a node may next be asked for its map. Held while one is.
    next_map_fetch: tokio::sync::Mutex<Instant>,
}

pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The tries of one call.
pub(crate) struct Tries {
    pub count: u32,
    pub deadline: Instant,
}

impl Tries {
    pub fn new(timeout: Duration) -> Tries {
        Tries { count: 0, deadline: Instant::now() + timeout }
    }

    /// Pauses before the next try, or gives up for the reason that the last one failed.
    pub async fn pause(&mut self, reason: &str) -> Result<(), Error> {
        let pause = MAX_PAUSE.min(Duration::from_millis(1 << self.count.min(8)));
        if Instant::now() + pause + LAST_TRY >= self.deadline {
            return Err(Error::Unavailable(format!("unavailable: {reason}")));
        }
        self.count += 1;
        sleep(pause).await;
        Ok(())
    }
}

/// Takes the powered readers in turn. With none, the leader may have just become one.
pub(crate) fn reader_in_turn(map: &ClusterMap, partition: &Partition, turn: u32) -> NodeId {
    let readers: Vec<NodeId> = partition.read.iter().copied().filter(|&id| map.is_on(id)).collect();
    (turn as usize).checked_rem(readers.len()).map_or(partition.leader, |index| readers[index])
}

fn is_damaged(found: &Found) -> bool {
    found.value.as_ref().is_some_and(|value| value.check().is_err())
}

impl Router {
    pub fn new(maps: MapFollower, zone: Option<String>) -> Router {
        let map = maps.map();
        let weights = Mutex::new((map.epoch, Arc::new(ReadWeights::new(&map))));
        Router {
            maps,
            gauges: Gauges::new(zone),
            bucket_settings: Settings::default(),
            weights,
            sessions: Mutex::default(),
            left_out: Mutex::default(),
            next_map_fetch: Instant::now().into(),
        }
    }

    /// Repeats a read until it is answered, and a write only while it has surely had no effect.
    pub async fn send(
        self: &Arc<Self>,
        token: Token,
        request: Request,
        reads_nearby: bool,
        timeout: Duration,
    ) -> Result<Outcome, Error> {
        let is_write = matches!(request.operation, Some(Operation::Put(_) | Operation::Delete(_)));
        let mut tries = Tries::new(timeout);
        if !is_write && let Some(found) = self.ask_fast_node(token, &request, reads_nearby, &tries).await {
            return Ok(Outcome::Found(found));
        }
        loop {
            let map = self.maps.map();
            let node = self.pick(&map, token, is_write, reads_nearby, tries.count);
            let node = node.ok_or_else(|| Error::Unavailable("the map has no node for the key".to_owned()))?;
            let began = Instant::now();
            let patience = if is_write { timeout } else { READ_PATIENCE * (tries.count + 1) };
            let reason = match self.try_on(node, request.clone(), tries.deadline.min(Instant::now() + patience)).await {
                Ok(Outcome::Refused(refused)) if refused.full => return Err(Error::Full(refused.reason)),
                Ok(Outcome::Refused(refused)) => {
                    self.learn_from(node, Epoch(refused.epoch)).await;
                    refused.reason
                }
                Ok(Outcome::Found(found)) if is_damaged(&found) => {
                    format!("the value from {} fails its CRC", node.name)
                }
                Ok(Outcome::Invalid(reason)) => return Err(Error::Invalid(reason)),
                Ok(Outcome::Unknown(reason)) => return Err(Error::OutcomeUnknown(reason)),
                Ok(outcome) => return Ok(outcome),
                Err(Failure { sent, cause }) => {
                    self.ask_around(&map, &tries, began);
                    if sent && is_write {
                        return Err(Error::OutcomeUnknown(format!("{}: {cause}", node.name)));
                    }
                    format!("cannot reach {}: {cause}", node.name)
                }
            };
            tries.pause(&reason).await?;
        }
    }

    /// One try. Whatever comes of it but a value, the homes are asked next.
    async fn ask_fast_node(&self, token: Token, request: &Request, reads_nearby: bool, tries: &Tries) -> Option<Found> {
        let map = self.maps.map();
        let partition = map.partition_of(token)?;
        let is_left_out = |id: &NodeId| locked(&self.left_out).get(id).is_some_and(|&until| Instant::now() < until);
        let node = map.node(partition.fast.filter(|id| !is_left_out(id))?)?;
        if reads_nearby && !self.gauges.nearest(&map, &[&partition.read[..], &[node.id]].concat()).contains(&node.id) {
            return None;
        }
        let patience = READ_PATIENCE.min((tries.deadline - Instant::now()) / 2);
        match self.try_on(node, request.clone(), Instant::now() + patience).await {
            Ok(Outcome::Found(found)) if !is_damaged(&found) => return Some(found),
            Ok(Outcome::Refused(refused)) => self.learn_from(node, Epoch(refused.epoch)).await,
            _ => drop(locked(&self.left_out).insert(node.id, Instant::now() + FAST_PAUSE)),
        }
        None
    }

    fn pick<'a>(
        &self,
        map: &'a ClusterMap,
        token: Token,
        is_write: bool,
        reads_nearby: bool,
        turn: u32,
    ) -> Option<&'a Node> {
        let partition = map.partition_of(token)?;
        let spread = || {
            let nearest = reads_nearby
                .then(|| Partition { read: self.gauges.nearest(map, &partition.read), ..partition.clone() });
            self.weights(map).pick(nearest.as_ref().unwrap_or(partition), rand::random())
        };
        map.node(match turn {
            _ if is_write => partition.leader,
            0 => partition.reader_for(spread().unwrap_or(partition.leader)),
            _ => reader_in_turn(map, partition, turn - 1),
        })
    }

    fn weights(&self, map: &ClusterMap) -> Arc<ReadWeights> {
        let mut cached = locked(&self.weights);
        if cached.0 < map.epoch {
            *cached = (map.epoch, Arc::new(ReadWeights::new(map)));
        }
        cached.1.clone()
    }

    async fn try_on(&self, node: &Node, request: Request, deadline: Instant) -> Result<Outcome, Failure> {
        let session = self.session(node)?;
        let given_up = async {
            loop {
                sleep(LOOK_UP.min(deadline - Instant::now())).await;
                if Instant::now() >= deadline {
                    return "no answer in time";
                }
                if self.maps.map().node(node.id).is_some_and(|it| it.state == NodeState::Down && it.since > node.since)
                {
                    return "it went down before it answered";
                }
            }
        };
        let response = session.call(request, given_up).await?;
        self.gauges.take(response.gauges);
        response.outcome.ok_or_else(|| Failure { sent: true, cause: "its answer is of an unknown kind".to_owned() })
    }

    fn session(&self, node: &Node) -> Result<Arc<Session>, Failure> {
        let mut sessions = locked(&self.sessions);
        if let Some(session) = sessions.get(&node.address).filter(|session| session.is_open()) {
            return Ok(session.clone());
        }
        let link = self.maps.coordinators().dialer().link(&node.address);
        let session = Arc::new(Session::open(link.map_err(|status| Failure::unsent(status.message()))?));
        sessions.retain(|_, session| session.is_open());
        sessions.insert(node.address.clone(), session.clone());
        Ok(session)
    }

    pub fn data_client(&self, node: &Node) -> Result<DataClient<Link>, Failure> {
        Ok(sized!(DataClient::new(self.session(node)?.link.clone())))
    }

    /// Takes the map of a node that has shown a newer epoch, since the coordinators may be away.
    pub async fn learn_from(&self, node: &Node, epoch: Epoch) {
        if epoch > self.maps.map().epoch {
            self.fetch_map(node).await;
        }
    }

    /// A node that stays out of reach may have been replaced in a map that only its peers can give.
    /// It runs beside the call, which may have no time left.
    pub fn ask_around(self: &Arc<Self>, map: &ClusterMap, tries: &Tries, try_began: Instant) {
        let is_due = tries.count >= 3 || try_began.elapsed() >= SLOW_TRY;
        if is_due && let Some(node) = map.nodes_on().choose(&mut rand::rng()).cloned() {
            let router = self.clone();
            tokio::spawn(async move { router.fetch_map(&node).await });
        }
    }

    async fn fetch_map(&self, node: &Node) {
        let Some(mut next) = self.next_map_fetch.try_lock().ok().filter(|next| Instant::now() >= **next) else {
            return;
        };
        if let Ok(mut client) = self.data_client(node)
            && let Ok(Ok(map)) = timeout(MAP_FETCH_TIMEOUT, client.get_map(GetMapRequest {})).await
        {
            self.maps.offer(map.into_inner());
        }
        *next = Instant::now() + MAP_FETCH_GAP;
    }
}
