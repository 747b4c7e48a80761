//! The feature level, and servers that meet something from another release. `upgrade.rs` has the real upgrade.

use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::peer_message::Body;
use ebb_common::{
    ClusterMap, Epoch, FeatureLevel, NodeId, NodeRelease, PeerMessage, Release, Releases, Report, Upgrade,
};
use ebb_proto::internal::Frame;
use ebb_proto::internal::control_client::ControlClient;
use ebb_proto::internal::peer_client::PeerClient;
use ebb_proto::raft::entry::Payload;
use ebb_proto::raft::raft_client::RaftClient;
use ebb_proto::raft::{AppendRequest, Entry, LogId};
use ebb_proto::v1::GetMapRequest;
use ebb_proto::v1::data_client::DataClient;
use prost::Message;
use rocksdb::{DB, Direction, IteratorMode};
use serde_json::Value;

use crate::harness::programs::Server;
use crate::harness::{Cluster, NO_FAILOVER, PATIENCE, eventually, text};

/// An empty field with the number 15, which no entry has.
const UNKNOWN_FIELD: [u8; 2] = [0x7a, 0];

fn releases(servers: &Value) -> Vec<String> {
    servers.as_array().unwrap().iter().map(|server| text(&server["release"])).collect()
}

async fn map_of(cluster: &Cluster, node: &str) -> ClusterMap {
    DataClient::new(cluster.link(node)).get_map(GetMapRequest {}).await.unwrap().into_inner()
}

/// Adds an entry to the end of a stopped coordinator's log, as committed. `encode` is given the entry's id.
fn commit_by_hand(cluster: &Cluster, coordinator: &str, encode: impl Fn(LogId) -> Vec<u8>) {
    let db = DB::open_default(cluster.path(&format!("dev/{coordinator}/raft"))).unwrap();
    let (_, last) = db.iterator(IteratorMode::From(b"log0", Direction::Reverse)).next().unwrap().unwrap();
    let last = Entry::decode(&*last).unwrap().id;
    let id = LogId { index: last.index + 1, ..last };
    db.put([b"log/".as_slice(), &id.index.to_be_bytes()].concat(), encode(id)).unwrap();
    db.put("committed", id.encode_to_vec()).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_cluster_reaches_this_level_and_refuses_older_nodes() {
    let cluster = Cluster::up(&format!("--nodes 4 {NO_FAILOVER}"));
    assert_eq!(cluster.run("status")["feature_level"], FeatureLevel::CURRENT.0);

    // After a restart, only the map knows the release of the node that sleeps.
    cluster.run("power set 3");
    cluster.run("dev down");
    cluster.run("dev up");
    let status = cluster.run("status");
    assert_eq!(releases(&status["nodes"]), [env!("CARGO_PKG_VERSION"); 4]);
    assert_eq!(releases(&status["coordinators"]), [env!("CARGO_PKG_VERSION"); 3]);

    let of_the_first_release = &Report { node: NodeId(7), release: None, ..Report::default() };
    let heartbeat = |link| async move { ControlClient::new(link).heartbeat(of_the_first_release.clone()).await };
    let refusal = cluster.coordinators().call(PATIENCE, PATIENCE, heartbeat).await.unwrap_err();
    assert_eq!(refusal.needed_level(), Some(FeatureLevel::CURRENT));
    assert!(refusal.to_string().starts_with("release 0.1.0 knows feature level 1, but"), "{refusal}");

    // The sleeper is woken on a machine that has the first release.
    let node = map_of(&cluster, "node-1").await.node_named("node-4").unwrap().id;
    let of_a_member = &Report { node, release: None, ..Report::default() };
    let heartbeat = |link| async move { ControlClient::new(link).heartbeat(of_a_member.clone()).await };
    cluster.coordinators().call(PATIENCE, PATIENCE, heartbeat).await.unwrap_err();
    cluster.warns("node-4 is refused: release 0.1.0");
    assert_eq!(cluster.run("status")["feature_level"], FeatureLevel::CURRENT.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_data_node_stops_at_a_map_of_a_higher_level_and_saves_none_of_it() {
    let cluster = Cluster::up(&format!("--nodes 3 {NO_FAILOVER}"));
    let mut map = map_of(&cluster, "node-2").await;
    map.epoch = Epoch(1000);
    map.upgrade = Some(Upgrade { feature_level: FeatureLevel(99), ..Upgrade::default() });

    let (from, to) = (map.nodes[0].id, map.nodes[1].id);
    let messages = vec![PeerMessage { epoch: map.epoch, body: Some(Body::Map(map.into())) }];
    let frame = Frame { from: Some(from), to: Some(to), messages };
    PeerClient::new(cluster.link("node-2")).deliver(futures::stream::iter([frame])).await.ok();
    eventually("the node stops", || cluster.running("datanode") == ["node-1", "node-3"]);
    assert!(cluster.log("node-2").contains("but the cluster uses level 99; upgrade that server"));

    cluster.run("dev up");
    assert!(map_of(&cluster, "node-2").await.epoch < Epoch(1000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_coordinator_stops_at_an_entry_or_a_level_that_it_does_not_know() {
    let cluster = Cluster::up(&format!("--nodes 3 {NO_FAILOVER}"));
    let has_stopped = |name: &str| !cluster.running("coordinator").iter().any(|running| running == name);
    let unknown_entry = |id| [&Entry { id, payload: None }.encode_to_vec()[..], &UNKNOWN_FIELD].concat();
    cluster.wait();
    let map = map_of(&cluster, "node-1").await;

    // It arrives from the leader, and is not stored.
    let entries = vec![unknown_entry(LogId::default()).into()];
    let mut append = tonic::Request::new(AppendRequest { entries, ..AppendRequest::default() });
    let id = u64::from_str_radix(&cluster.identity("coordinator-1").unwrap(), 16).unwrap();
    append.metadata_mut().insert("ebb-to", id.into());
    RaftClient::new(cluster.link("coordinator-1")).append(append).await.unwrap_err();
    eventually("the coordinator stops", || has_stopped("coordinator-1"));
    assert!(cluster.log("coordinator-1").contains("stops at an entry of the Raft log"));
    cluster.run("dev up");
    cluster.wait();
    cluster.run("dev down");

    // It is in the coordinator's own log.
    commit_by_hand(&cluster, "coordinator-2", unknown_entry);
    Server::refuses(&cluster, "coordinator --config dev/conf/coordinator-2.toml", "stops at an entry of the Raft log");

    // The entry is of a known kind, and takes the cluster to a level that is not.
    let later = Release { version: "9.0.0".to_owned(), feature_level: FeatureLevel(99) };
    let mut nodes = Vec::from_iter(map.nodes.iter().map(|node| NodeRelease { node: node.id, release: later.clone() }));
    nodes.sort_by_key(|entry| entry.node);
    let coordinators = map.coordinators.iter().map(|address| (address.clone(), later.clone())).collect();
    let change = map.change("upgraded", Action::RecordReleases(Releases { nodes, coordinators }));
    let payload = Some(Payload::Command(Kind::Change(change).into()));
    commit_by_hand(&cluster, "coordinator-3", |id| Entry { id, payload: payload.clone() }.encode_to_vec());
    Server::refuses(&cluster, "coordinator --config dev/conf/coordinator-3.toml", "the cluster uses level 99");
}
