//! Data nodes that crash, freeze, or lose a link.

use std::fs;
use std::path::Path;
use std::time::Duration;

use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{Get, Request};
use rustix::process::Signal;

use crate::harness::load::Load;
use crate::harness::proxy::Proxy;
use crate::harness::{Cluster, contents, eventually, text, texts};

#[tokio::test(flavor = "multi_thread")]
async fn killing_a_primary_at_the_lowest_power_level_loses_nothing() {
    let cluster = Cluster::up("");
    let mut stored = contents("k", 400, 500, 0);
    cluster.store(&stored).await;
    // Each level leaves its writes on other stand-ins, which then sleep too.
    for (round, level) in [(1, 7), (2, 5), (3, 3)] {
        cluster.run(&format!("power set {level}"));
        let changed = contents("k", 400 - 100 * round as usize, 500, round);
        cluster.store(&changed).await;
        stored.extend(changed);
    }
    cluster.kill(&["node-1"]);
    cluster.assert_holds(&stored).await;
    cluster.wait();
    assert_eq!(cluster.run("status")["health"], "degraded");

    cluster.run("dev up");
    cluster.wait();
    assert_eq!(cluster.running("datanode"), ["node-1", "node-2", "node-3"]);
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn any_one_node_can_be_killed_under_load() {
    let cluster = Cluster::up("--nodes 5 --set initial_partitions=32");
    let mut load = Load::start(&cluster).await;
    for name in ["node-1", "node-2", "node-5"] {
        cluster.kill(&[name]);
        load.keeps_going();
        cluster.run("dev up");
        load.keeps_going();
    }
    cluster.kill(&[cluster.running("datanode"), cluster.running("coordinator")].concat());
    cluster.run("dev up");
    load.keeps_going();
    let (written, _) = load.stop().await;
    cluster.wait();
    cluster.assert_holds(&written).await;
    assert_eq!(cluster.run("verify")["copies"], 3 * written.len());
}

#[test]
fn with_too_few_nodes_a_write_surely_fails_and_status_names_who_is_missing() {
    let cluster = Cluster::up("--nodes 3 --set initial_partitions=4");
    cluster.kill(&["node-3"]);
    eventually("node-3 is down", || cluster.state("node-3") == "down");
    cluster.wait();
    cluster.run("put two-copies");
    cluster.kill(&["node-2"]);
    eventually("node-2 is down", || cluster.state("node-2") == "down");
    eventually("its lease has run out", || {
        !cluster.output(&["stat", "two-copies", "--timeout", "1s"], b"").status.success()
    });

    cluster.refuses("put one-copy --timeout 3s", 1, "node-1 is waiting to hear from node-2");
    let status = cluster.run("status");
    assert_eq!(
        (text(&status["health"]), texts(&status["waiting"])),
        ("unavailable".into(), vec!["4 partitions unavailable, waiting for node-2".into()])
    );
    cluster.run("dev up");
    assert_eq!(cluster.run("list").as_array().unwrap().len(), 1);
}

#[test]
fn a_write_that_a_frozen_holder_never_answers_has_an_unknown_outcome() {
    let cluster = Cluster::up("--nodes 3 --set initial_partitions=1 --set failure_timeout=1h");
    // The write must be sent while the leader still has the frozen node's lease. A later write is refused.
    eventually("a write is caught in flight", || {
        cluster.signal("node-3", Signal::STOP);
        let code = cluster.output(&["put", "k", "--timeout", "1s"], b"").status.code();
        cluster.signal("node-3", Signal::CONT);
        assert!(matches!(code, Some(1 | 5)));
        cluster.run("put other");
        code == Some(5)
    });
}

fn libfaketime() -> String {
    let dirs = ["/usr/lib", "/usr/lib64"].into_iter().flat_map(|top| walkdir::WalkDir::new(top).max_depth(3)).flatten();
    let found = dirs.map(|entry| entry.into_path()).find(|path| path.ends_with("libfaketimeMT.so.1"));
    found.expect("libfaketime is missing; `make test` installs it").to_str().unwrap().to_owned()
}

fn step_clock(file: &Path, time: &str) {
    fs::write(file.with_extension("new"), time).and(fs::rename(file.with_extension("new"), file)).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_leaseholder_serves_nothing_stale_whatever_the_wall_clock_says() {
    let mut cluster = Cluster::unstarted();
    let clock = cluster.path("clock");
    step_clock(&clock, "+0");
    cluster.env = vec![
        ("LD_PRELOAD", libfaketime()),
        ("FAKETIME_TIMESTAMP_FILE", clock.to_str().unwrap().to_owned()),
        ("FAKETIME_NO_CACHE", "1".to_owned()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".to_owned()),
    ];
    cluster.run("dev up --nodes 4 --set initial_partitions=1");
    cluster.env.clear();
    let bucket = cluster.bucket().await;

    for (frozen, year) in [("node-1", "2001"), ("node-2", "2037")] {
        bucket.put("k", "stale").await.unwrap();
        let mut direct = DataClient::new(cluster.link(frozen));
        let get = Request {
            bucket: "default".into(),
            key: "k".into(),
            operation: Some(Operation::Get(Get {})),
            ..Request::default()
        };
        direct.execute(get.clone()).await.unwrap();

        cluster.signal(frozen, Signal::STOP);
        step_clock(&clock, &format!("{year}-06-15 12:00:00"));
        eventually("it is down", || cluster.state(frozen) == "down");
        // A client with a session open to the frozen node might send the put there, and never learn its outcome.
        cluster.bucket().await.put("k", "fresh").await.unwrap();
        // The first read waits in the frozen node's socket, so it arrives before any news of the new generation.
        let reads = tokio::spawn(async move {
            loop {
                if let Ok(Some(Outcome::Found(found))) =
                    direct.execute(get.clone()).await.map(|it| it.into_inner().outcome)
                {
                    return found.value.unwrap().bytes;
                }
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        });
        cluster.run("status");
        cluster.signal(frozen, Signal::CONT);
        assert_eq!(reads.await.unwrap(), "fresh");
        cluster.wait();
        let logs =
            (1..=3).map(|id| fs::read_to_string(cluster.path(&format!("dev/logs/coordinator-{id}.log"))).unwrap());
        assert!(logs.collect::<String>().contains(&format!("{year}-06-15")), "the servers' clock did step");
    }
    assert_eq!(cluster.running("datanode").len() + cluster.running("coordinator").len(), 7);
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_resume_without_flapping_when_only_a_link_is_cut() {
    let cluster = Cluster::up("--nodes 4 --set initial_partitions=8");
    cluster.run("dev down");
    let out = Proxy::between(&cluster, "node-1", "node-2").await;
    let back = Proxy::between(&cluster, "node-2", "node-1").await;
    cluster.run("dev up");
    let mut load = Load::start(&cluster).await;

    for cut in [&[&out][..], &[&back], &[&out, &back]] {
        cut.iter().for_each(|proxy| proxy.set_cut(true));
        eventually("node-2 is down", || cluster.state("node-2") == "down");
        let epochs = cluster.run("epochs").as_array().unwrap().len();
        for _ in 0..15 {
            load.keeps_going();
            assert_eq!(cluster.state("node-2"), "down");
        }
        let since: Vec<_> = cluster.run("epochs").as_array().unwrap().split_at(epochs).1.to_vec();
        assert!(since.iter().all(|epoch| texts(&epoch["down"]).contains(&"node-2".to_owned())), "{since:?}");

        cut.iter().for_each(|proxy| proxy.set_cut(false));
        eventually("node-2 is back", || cluster.state("node-2") == "on");
        cluster.wait();
    }
    cluster.assert_holds(&load.stop().await.0).await;
}
