//! Extension nodes.

use ebb_common::Key;
use serde_json::Value;

use crate::harness::paced::Paced;
use crate::harness::{Cluster, NO_FAILOVER, contents, eventually};

fn lent(cluster: &Cluster) -> Option<Value> {
    cluster.run("partitions").as_array().unwrap().iter().find(|it| it["loans"][0]["stage"] == "serving").cloned()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_second_days_loan_copies_only_what_has_changed() {
    let flags = "--nodes 1 --replicas 1 --set initial_partitions=2 --set node_capacity=200 --set sleep_delay=1s";
    let cluster = Cluster::up(&format!("{flags} {NO_FAILOVER}"));
    let extension = cluster.add("--extension");
    assert_eq!((cluster.state(&extension), cluster.running("datanode").len()), ("asleep".into(), 1));
    let mut stored = contents("k", 400, 5000, 0);
    cluster.store(&stored).await;
    let bucket = cluster.bucket().await;

    let load = Paced::start(bucket.clone(), stored.clone(), 320, false);
    eventually("the borrower answers reads", || cluster.node(&extension)["reads"].as_u64() > Some(100));
    let partition = lent(&cluster).unwrap();
    assert_eq!((cluster.count("loans"), cluster.count("copied_bytes").into()), (1, partition["bytes"].clone()));
    load.stop().await;
    eventually("it sleeps", || cluster.running("datanode").len() == 1);

    let changed = contents("k", 40, 5000, 1);
    let deleted = stored.split_off("k0380");
    cluster.store(&changed).await;
    for key in deleted.keys() {
        bucket.delete(key).await.unwrap();
    }
    let range = partition["start"].as_u64().unwrap()..=partition["end"].as_u64().unwrap();
    let inside = changed.iter().filter(|(key, _)| range.contains(&Key::new("default", key).unwrap().token().0));
    let difference = inside.map(|(_, value)| value.len()).sum::<usize>() as f64;
    let before = cluster.count("copied_bytes");
    stored.extend(changed);

    let load = Paced::start(bucket, stored.clone(), 320, false);
    eventually("it is lent again", || lent(&cluster).is_some());
    let ratio = (cluster.count("copied_bytes") - before) as f64 / difference;
    println!("the second loan copied {ratio:.3} times the values that changed");
    assert!((1.0..=1.1).contains(&ratio), "{ratio}");
    cluster.assert_holds(&stored).await;
    cluster.run("verify");

    cluster.run("settings set node_capacity=10");
    eventually("it asks for a node", || cluster.run("status")["advice"].to_string().contains("add an extension node"));
    cluster.run(&format!("decommission-node {extension}"));
    load.stop().await;
}
