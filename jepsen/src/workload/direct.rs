//! Requests that go straight to a node, whatever its role, as from a client with a stale map.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use ebb_checker::{Action, Outcome};
use ebb_common::{Key, NodeId, Value};
use ebb_net::{Link, MapFollower};
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome as Answer;
use ebb_proto::v1::{Condition, Delete, Get, Put, Request};
use ebbstore::{Config, Version};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;

use super::{BUCKET, Reply, decode, encode};
use crate::history::Via;

/// Just over the time for which a node holds a request before it refuses.
const TIMEOUT: Duration = Duration::from_millis(350);

pub(super) struct Direct {
    maps: MapFollower,
    /// By address.
    links: Mutex<HashMap<String, Link>>,
}

/// The library's versions and the wire's share their text form.
fn convert<T: std::str::FromStr>(version: Option<impl ToString>) -> Option<T> {
    version?.to_string().parse().ok()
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

    pub fn name_in_each_partition(&self, prefix: &str) -> Result<Vec<String>> {
        let (map, mut names, mut number) = (self.maps.map(), BTreeMap::new(), 0);
        while names.len() < map.partitions.len() {
            let name = format!("{prefix}{number}");
            names.entry(map.partition_of(Key::new(BUCKET, &name)?.token()).map(|it| it.range)).or_insert(name);
            number += 1;
        }
        Ok(names.into_values().collect())
    }

    /// Any node with a copy, even one that the map has given up and that may not know it yet.
    pub fn pick(&self, name: &str, rng: &mut SmallRng) -> Option<(Via, NodeId)> {
        let map = self.maps.map();
        let partition = map.partition_of(Key::new(BUCKET, name).ok()?.token())?;
        let extras = partition.loans.iter().map(|loan| loan.borrower).chain(partition.fast);
        let node = partition.copies().chain(extras).choose(rng)?;
        let via = match (partition.write.contains(&node), partition.homes.contains(&node)) {
            _ if node == partition.leader => Via::Leader,
            _ if partition.read.contains(&node) => Via::Follower,
            _ if partition.fast == Some(node) => Via::FastNode,
            _ if partition.extra_readers.contains(&node) => Via::Borrower,
            (true, true) => Via::CatchingUp,
            (true, false) => Via::StandIn,
            (false, _) => Via::NoToken,
        };
        Some((via, node))
    }

    pub async fn send(&self, node: NodeId, name: &str, action: Action, version: Option<Version>) -> Reply {
        let write = |new: Option<u64>, condition| match new {
            Some(new) => Operation::Put(Put { value: Value::new(encode(new).into()).ok(), condition }),
            None => Operation::Delete(Delete { condition }),
        };
        let operation = match action {
            Action::Read => Operation::Get(Get {}),
            Action::Write(new) => write(new, None),
            Action::Swap { new, .. } => write(new, Some(Condition { version: convert(version) })),
        };
        let request = Request {
            bucket: BUCKET.to_owned(),
            key: name.to_owned(),
            operation: Some(operation),
            ..Request::default()
        };
        let Some(link) = self.link(node) else { return (Outcome::Failed, None) };
        let response = tokio::time::timeout(TIMEOUT, DataClient::new(link).execute(request)).await;
        match response.ok().and_then(Result::ok).and_then(|response| response.into_inner().outcome) {
            Some(Answer::Found(found)) => {
                (Outcome::Saw(decode(&found.value.unwrap_or_default().bytes)), convert(found.version))
            }
            Some(Answer::NotFound(_)) => (Outcome::Saw(None), None),
            Some(Answer::Written(version)) => (Outcome::Written, convert(Some(version))),
            Some(Answer::ConditionFailed(_)) => (Outcome::ConditionFailed, None),
            Some(Answer::Refused(_) | Answer::Invalid(_)) => (Outcome::Failed, None),
            Some(Answer::Unknown(_)) | None if action == Action::Read => (Outcome::Failed, None),
            Some(Answer::Unknown(_)) | None => (Outcome::Unknown, None),
        }
    }
}
