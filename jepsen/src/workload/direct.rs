//! Requests that go straight to a node, whatever its role, as from a client with a stale map.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use ebb_checker::{Action, Outcome};
use ebb_common::{Key, NodeId, Partition, Value};
use ebb_net::{Link, MapFollower};
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome as Answer;
use ebb_proto::v1::{Condition, Delete, Get, Put, Request};
use ebbstore::{Config, Version};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;

use super::library::{decode, encode};
use super::{BUCKET, Reply};
use crate::history::Via;

/// This is just over the time for which a node holds a request before it refuses.
const TIMEOUT: Duration = Duration::from_millis(350);

/// A client that neither routes nor retries.
pub(super) struct Direct {
    maps: MapFollower,
    /// The connections that have been made so far, by address.
    links: Mutex<HashMap<String, Link>>,
}

/// Converts between the library's versions and the wire's, which share their text form.
fn convert<T: std::str::FromStr>(version: Option<impl ToString>) -> Option<T> {
    version?.to_string().parse().ok()
}

/// The role of a node that has a copy of the partition.
fn role(partition: &Partition, node: NodeId) -> Via {
    if node == partition.leader {
        Via::Leader
    } else if partition.read.contains(&node) {
        Via::Follower
    } else if partition.fast == Some(node) {
        Via::FastNode
    } else if partition.extra_readers.contains(&node) {
        Via::Borrower
    } else if !partition.write.contains(&node) {
        Via::NoToken
    } else if partition.homes.contains(&node) {
        Via::CatchingUp
    } else {
        Via::StandIn
    }
}

/// `version` is that of the content that a swap expects.
fn request(name: &str, action: Action, version: Option<Version>) -> Request {
    let write = |new: Option<u64>, condition| match new {
        Some(new) => Operation::Put(Put { value: Value::new(encode(new).into()).ok(), condition }),
        None => Operation::Delete(Delete { condition }),
    };
    let operation = match action {
        Action::Read => Operation::Get(Get {}),
        Action::Write(new) => write(new, None),
        Action::Swap { new, .. } => write(new, Some(Condition { version: convert(version) })),
    };
    Request { bucket: BUCKET.to_owned(), key: name.to_owned(), operation: Some(operation), ..Request::default() }
}

/// What a node's answer, or the lack of one, means for the history.
fn reply(action: Action, answer: Option<Answer>) -> Reply {
    match answer {
        Some(Answer::Found(found)) => {
            let content = decode(&found.value.unwrap_or_default().bytes);
            Reply { outcome: Outcome::Saw(content), version: convert(found.version) }
        }
        Some(Answer::NotFound(_)) => Outcome::Saw(None).into(),
        Some(Answer::Written(version)) => Reply { outcome: Outcome::Written, version: convert(Some(version)) },
        Some(Answer::ConditionFailed(_)) => Outcome::ConditionFailed.into(),
        Some(Answer::Refused(_) | Answer::Invalid(_)) => Outcome::Failed.into(),
        // A read has no effect, whatever became of it.
        Some(Answer::Unknown(_)) | None if action == Action::Read => Outcome::Failed.into(),
        Some(Answer::Unknown(_)) | None => Outcome::Unknown.into(),
    }
}

impl Direct {
    pub async fn connect(config: &Config) -> Result<Direct> {
        let maps = MapFollower::connect(ebb_router::dial(config)?).await?;
        Ok(Direct { maps, links: Mutex::default() })
    }

    fn link(&self, node: NodeId) -> Option<Link> {
        let address = self.maps.map().node(node)?.address.clone();
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        if !links.contains_key(&address) {
            links.insert(address.clone(), self.maps.coordinators().dialer().link(&address).ok()?);
        }
        links.get(&address).cloned()
    }

    /// Finds, for each partition, a key that lies in it and begins with `prefix`.
    pub fn name_in_each_partition(&self, prefix: &str) -> Result<Vec<String>> {
        let map = self.maps.map();
        let mut names = BTreeMap::new();
        let mut number = 0;
        while names.len() < map.partitions.len() {
            let name = format!("{prefix}{number}");
            let range = map.partition_of(Key::new(BUCKET, &name)?.token()).map(|partition| partition.range);
            names.entry(range).or_insert(name);
            number += 1;
        }
        Ok(names.into_values().collect())
    }

    /// Picks any node with a copy of the key, even one that the map has given up and that may not know it yet.
    pub fn pick(&self, name: &str, rng: &mut SmallRng) -> Option<(Via, NodeId)> {
        let map = self.maps.map();
        let partition = map.partition_of(Key::new(BUCKET, name).ok()?.token())?;
        let extras = partition.loans.iter().map(|loan| loan.borrower).chain(partition.fast);
        let node = partition.copies().chain(extras).choose(rng)?;
        Some((role(partition, node), node))
    }

    /// Sends one request, once. `version` is that of the content that a swap expects.
    pub async fn send(&self, node: NodeId, name: &str, action: Action, version: Option<Version>) -> Reply {
        let request = request(name, action, version);
        let Some(link) = self.link(node) else { return Outcome::Failed.into() };
        let answer = match tokio::time::timeout(TIMEOUT, DataClient::new(link).execute(request)).await {
            Ok(Ok(response)) => response.into_inner().outcome,
            Ok(Err(_)) | Err(_) => None,
        };
        reply(action, answer)
    }
}
