//! What happens past the limits in `docs/limits.md`.

use ebb_common::Value;
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{GetMapRequest, Put, Request};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use rustix::process::Signal;

use crate::harness::programs::{Server, curl, free_port, metric};
use crate::harness::{Cluster, NO_FAILOVER, PATIENCE, eventually};

fn put(key: String, bytes: usize) -> Request {
    let value = Some(Value { bytes: vec![0; bytes].into(), crc: crc32fast::hash(&vec![0; bytes]), ..Value::default() });
    Request {
        bucket: "default".into(),
        key,
        operation: Some(Operation::Put(Put { value, condition: None })),
        ..Request::default()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_cannot_get_writes_through_refuses_more_instead_of_growing() {
    let cluster = Cluster::up(&format!("--nodes 3 --set initial_partitions=64 {NO_FAILOVER}"));
    let client = DataClient::new(cluster.link("node-1"));
    let oversized = client.clone().execute(put("k".into(), 7 << 20)).await.unwrap_err();
    assert_eq!(oversized.code(), tonic::Code::OutOfRange);

    cluster.signal("node-3", Signal::STOP);
    let send = |index: u32| {
        let mut client = client.clone();
        async move { client.execute(put(index.to_string(), 4 << 20)).await.unwrap().into_inner().outcome }
    };
    // A write that the node has in hand gets no answer while a holder is frozen.
    let mut answers = FuturesUnordered::from_iter((0..48).map(send));
    let patience = |in_hand| if in_hand > 16 { PATIENCE } else { std::time::Duration::from_secs(3) };
    while let Ok(Some(outcome)) = tokio::time::timeout(patience(answers.len()), answers.next()).await {
        assert!(matches!(outcome, Some(Outcome::Refused(_))), "{outcome:?}");
    }
    assert!(answers.len() <= 16, "{} values of 4 MiB are in hand", answers.len());
    drop(answers);
    cluster.signal("node-3", Signal::CONT);
    cluster.bucket().await.put("k", "v").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_past_the_limit_and_a_peer_with_another_protocol_are_told_why() {
    let cluster = Cluster::unstarted();
    let address = format!("127.0.0.1:{}", free_port());
    let flags =
        format!("--cluster attic --name one --dir one --min-free 1MiB --coordinators 127.0.0.1:{}", free_port());
    let _node = Server::start(&cluster, &format!("datanode {flags} --listen {address} --max-connections 2"));
    let dialer = ebb_net::Dialer::new("attic".to_owned().try_into().unwrap(), None).unwrap();
    let mut clients = [(); 3].map(|()| DataClient::new(dialer.link(&address).unwrap()));
    let mut answers = Vec::new();
    for client in &mut clients {
        answers.push(client.get_map(GetMapRequest {}).await.err().map(|status| status.message().to_owned()));
    }
    assert_eq!(answers, [None, None, Some("the server has too many connections".to_owned())]);
    drop(clients);
    let page = format!("http://{address}/metrics");
    eventually("there is room", || curl(&[&page]).is_ok_and(|it| metric(&it, "connections") == 1.0));

    let channel = tonic::transport::Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy();
    let mut request = tonic::Request::new(futures::stream::empty());
    request.metadata_mut().insert("ebb-protocol", 99.into());
    let refusal = ebb_proto::internal::peer_client::PeerClient::new(channel).deliver(request).await.unwrap_err();
    assert!(refusal.message().contains("but the caller speaks 99"), "{refusal}");
}
