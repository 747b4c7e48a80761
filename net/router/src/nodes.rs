//! The data nodes as a client knows them: the newest map, and a session with each node that it has called.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebb_common::{ClusterMap, Epoch, Node, NodeState};
use ebb_net::{Link, MapFollower, sized};
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::{GetMapRequest, Request, Response};
use rand::seq::IteratorRandom;
use tokio::time::{Instant, sleep, timeout};

use crate::locked;
use crate::session::{Failure, NoAnswer, Session};
use crate::tries::{Deadline, Setback, Tries};

/// How often a request without an answer looks in the map whether its node has been marked down.
const DOWN_CHECK_GAP: Duration = Duration::from_millis(100);
/// A call that has failed this often, or in a try that took `SLOW_TRY`, suspects that the map is out of date.
const MANY_TRIES: u32 = 3;
const SLOW_TRY: Duration = Duration::from_millis(400);
const MAP_FETCH_TIMEOUT: Duration = Duration::from_millis(500);
/// The least time between two fetches of the map from data nodes.
const MAP_FETCH_GAP: Duration = Duration::from_millis(100);

pub(crate) struct Nodes {
    maps: MapFollower,
    /// The sessions by the address of their node. Closed ones are dropped whenever a new one is opened.
    sessions: Mutex<HashMap<String, Arc<Session>>>,
    /// When a data node may next be asked for its map. The lock is held while one is being asked.
    next_map_fetch: tokio::sync::Mutex<Instant>,
}

impl Nodes {
    pub fn new(maps: MapFollower) -> Nodes {
        Nodes { maps, sessions: Mutex::default(), next_map_fetch: Instant::now().into() }
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.maps.map()
    }

    /// Sends a request to a node once. It waits for the answer until `deadline`, or until the node is marked down.
    pub async fn call(&self, node: &Node, request: Request, deadline: Deadline) -> Result<Response, Failure> {
        let session = self.session(node).map_err(Failure::unsent)?;
        session.call(request, self.give_up(node, &session, deadline)).await
    }

    /// What it means that a node has given no answer. One that is alive and takes long is waiting for a disk.
    pub fn setback(&self, node: &Node, cause: NoAnswer) -> Setback {
        let is_alive = || locked(&self.sessions).get(&node.address).is_some_and(|session| session.is_alive());
        if matches!(cause, NoAnswer::TimedOut) && is_alive() {
            return Setback::SlowDisk(format!("cannot reach {}: {cause}", node.name));
        }
        Setback::Unreachable { node: node.name.clone(), cause }
    }

    /// A client for the calls that do not go through a session. It shares the session's connection.
    pub fn data_client(&self, node: &Node) -> Result<DataClient<Link>, NoAnswer> {
        Ok(sized!(DataClient::new(self.session(node)?.link.clone())))
    }

    /// Takes the map of a node that has shown a newer epoch, since the coordinators may be away.
    pub async fn learn_from(&self, node: &Node, epoch: Epoch) {
        if epoch > self.map().epoch {
            self.fetch_map(node).await;
        }
    }

    /// Asks a random node for its map, if a call keeps failing. A node that stays out of reach may have been replaced
    /// in a map that only its peers can give. The fetch runs beside the call, which may have no time left.
    pub fn ask_around(self: &Arc<Self>, map: &ClusterMap, tries: &Tries, try_began: Instant) {
        if tries.failed < MANY_TRIES && try_began.elapsed() < SLOW_TRY {
            return;
        }
        if let Some(node) = map.nodes_on().choose(&mut rand::rng()).cloned() {
            let nodes = self.clone();
            tokio::spawn(async move { nodes.fetch_map(&node).await });
        }
    }

    /// Returns when there is no more point in waiting for an answer from `node`, and says why.
    async fn give_up(&self, node: &Node, session: &Session, deadline: Deadline) -> NoAnswer {
        loop {
            sleep(DOWN_CHECK_GAP.min(deadline.latest - Instant::now())).await;
            let now = Instant::now();
            if now >= deadline.latest || (now >= deadline.usual && !session.is_alive()) {
                return NoAnswer::TimedOut;
            }
            let has_gone_down = |current: &Node| current.state == NodeState::Down && current.since > node.since;
            if self.map().node(node.id).is_some_and(has_gone_down) {
                return NoAnswer::WentDown;
            }
        }
    }

    fn session(&self, node: &Node) -> Result<Arc<Session>, NoAnswer> {
        let mut sessions = locked(&self.sessions);
        if let Some(session) = sessions.get(&node.address)
            && session.is_open()
        {
            return Ok(session.clone());
        }

        let link = self.maps.coordinators().dialer().link(&node.address);
        let link = link.map_err(|status| NoAnswer::Connection(status.message().to_owned()))?;
        let session = Arc::new(Session::open(link));
        sessions.retain(|_, session| session.is_open());
        sessions.insert(node.address.clone(), session.clone());
        Ok(session)
    }

    /// Does nothing while another fetch is under way, or has only just ended.
    async fn fetch_map(&self, node: &Node) {
        let Ok(mut next_fetch) = self.next_map_fetch.try_lock() else { return };
        if Instant::now() < *next_fetch {
            return;
        }

        if let Ok(mut client) = self.data_client(node)
            && let Ok(Ok(map)) = timeout(MAP_FETCH_TIMEOUT, client.get_map(GetMapRequest {})).await
        {
            self.maps.offer(map.into_inner());
        }
        *next_fetch = Instant::now() + MAP_FETCH_GAP;
    }
}
