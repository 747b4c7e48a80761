//! Coordinators that fail.

use ebb_net::CallId;
use ebb_proto::v1::admin_client::AdminClient;
use ebb_proto::v1::operate_request::Operation;
use ebb_proto::v1::{FormRequest, OperateRequest, SettingsRequest};
use ebbstore::{Client, Config};
use tonic::service::interceptor::InterceptedService;

use crate::harness::load::Load;
use crate::harness::{Cluster, NO_FAILOVER, PATIENCE, contents};

#[tokio::test(flavor = "multi_thread")]
async fn connected_clients_carry_on_without_coordinators_at_any_power_level() {
    let cluster = Cluster::up(NO_FAILOVER);
    let mut load = Load::start(&cluster).await;
    for level in [10, 3] {
        cluster.run(&format!("power set {level}"));
        cluster.kill(&cluster.running("coordinator"));
        cluster.refuses("status", 1, "no coordinator answers");
        // Go on for several lease periods, to show that leases are renewed without the coordinators.
        let start = std::time::Instant::now();
        let rounds = load.rounds();
        while start.elapsed() < 3 * ebb_replication::LEASE_PERIOD {
            load.keeps_going();
        }
        assert!(load.rounds() > rounds);
        cluster.run("dev up");
    }
    let (written, unknown_outcomes) = load.stop().await;
    assert_eq!(unknown_outcomes, 0);
    cluster.run("power set 10");
    cluster.wait();
    assert_eq!(cluster.run("verify")["copies"], 3 * written.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn any_one_coordinators_address_is_enough() {
    let cluster = Cluster::up("--nodes 3");
    let Config { cluster: name, coordinators, .. } = cluster.config();
    for address in coordinators {
        let config = Config::new(&name, vec![address.clone()]);
        Client::connect(&config).await.unwrap().bucket("default").unwrap().put("k", address.clone()).await.unwrap();
        std::fs::write(cluster.path("one.toml"), toml::to_string(&config).unwrap()).unwrap();
        assert_eq!(cluster.run("status --config one.toml")["partitions"], 256);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_coordinator_that_missed_a_purged_log_gets_a_snapshot() {
    let cluster = Cluster::up(&format!("--nodes 5 --set initial_partitions=8 {NO_FAILOVER}"));
    cluster.run("dev down");
    (1..=3).for_each(|id| cluster.configure(&format!("coordinator-{id}"), "snapshot_every", 8));
    cluster.run("dev up");
    cluster.run("power set 3");
    cluster.store(&contents("k", 50, 10, 0)).await;
    cluster.wait();
    let dirty = cluster.run("dirty");
    assert_ne!(dirty["total"], 0);

    // Each coordinator in turn misses many snapshots' worth of log, and is then needed for the majority.
    for id in 1..=3 {
        cluster.kill(&[format!("coordinator-{id}")]);
        for step in 0..30 {
            cluster.run(&format!("settings set dirty_limit={}", 1000 * id + step));
        }
        cluster.run("dev up");
    }
    cluster.run("dev down");
    let db = rocksdb::DB::open_default(cluster.path("dev/coordinator-1/raft")).unwrap();
    let entries =
        db.iterator(rocksdb::IteratorMode::Start).filter(|entry| entry.as_ref().unwrap().0.starts_with(b"log/"));
    assert!(entries.count() < 60, "the log is purged");
    drop(db);

    cluster.run("dev up");
    assert_eq!(cluster.run("settings list")["dirty_limit"], 3029);
    assert_eq!((cluster.run("dirty"), cluster.count("power_level")), (dirty, 3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_has_lost_its_coordinator_learns_of_a_failover_from_the_nodes() {
    let cluster = Cluster::up("--nodes 4 --set initial_partitions=1");
    let Config { cluster: name, mut coordinators, .. } = cluster.config();
    coordinators.truncate(1);
    let client = Client::connect(&Config::new(name, coordinators)).await.unwrap();
    let bucket = client.with_timeout(std::time::Duration::from_secs(1)).bucket("default").unwrap();
    cluster.kill(&["coordinator-1"]);
    cluster.signal("node-1", rustix::process::Signal::STOP);

    let start = std::time::Instant::now();
    while let Err(error) = bucket.put("k", "v").await {
        assert!(start.elapsed() < PATIENCE, "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_call_succeeds_again_and_changes_nothing_more() {
    let cluster = Cluster::up(&format!("--nodes 3 {NO_FAILOVER}"));
    let coordinators = ebb_router::dial(&cluster.config()).unwrap();
    let extra = cluster.add("--class fast");
    let admin = |link, id| AdminClient::new(InterceptedService::new(link, CallId(id)));
    let settings = &SettingsRequest { settings: vec!["copy_rate=1MiB".to_owned()] };
    let set = |link| async move { admin(link, 1).set_settings(settings.clone()).await };
    let order = &OperateRequest { dry_run: false, operation: Some(Operation::Decommission(extra)) };
    let remove = |id| move |link| async move { admin(link, id).operate(order.clone()).await };
    let both = async || {
        let epoch = coordinators.call(PATIENCE, PATIENCE, set).await.unwrap().epoch;
        let operation = coordinators.call(PATIENCE, PATIENCE, remove(2)).await.unwrap().operation.unwrap();
        (epoch, operation, cluster.run("audit"))
    };
    assert_eq!(both().await, both().await);
    let refusal = coordinators.call(PATIENCE, PATIENCE, remove(3)).await.unwrap_err();
    assert!(refusal.to_string().contains("there is no node named"), "another call is no repeat: {refusal}");

    let audit = |link| async move { admin(link, 4).get_audit(ebb_proto::v1::AuditRequest {}).await };
    let formed_by = coordinators.call(PATIENCE, PATIENCE, audit).await.unwrap().acts[0].call.unwrap();
    let form = |id| move |link| async move { admin(link, id).form(FormRequest::default()).await };
    assert_eq!(coordinators.call(PATIENCE, PATIENCE, form(formed_by)).await.unwrap().epoch, 1);
    assert!(coordinators.call(PATIENCE, PATIENCE, form(5)).await.unwrap_err().to_string().contains("already formed"));
}
