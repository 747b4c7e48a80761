//! Metrics, health checks and alert rules.

use std::fs;
use std::time::{Duration, Instant};

use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::harness::programs::{curl, in_repository, metric, shell};
use crate::harness::{Cluster, NO_FAILOVER, contents, eventually};

fn addresses(cluster: &Cluster) -> Vec<String> {
    [cluster.running("coordinator"), cluster.running("datanode")]
        .concat()
        .iter()
        .map(|it| cluster.address(it))
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn promtool_accepts_the_metrics_and_the_rules_and_the_manual_lists_every_metric() {
    let cluster = Cluster::up("--nodes 3");
    cluster.store(&contents("k", 20, 10, 0)).await;
    let mut all = String::new();
    for address in addresses(&cluster) {
        let scrape = curl(&[&format!("http://{address}/metrics")]).unwrap();
        fs::write(cluster.path("scrape"), &scrape).unwrap();
        assert_eq!(shell(&cluster.path(""), "promtool check metrics <scrape"), "");
        all += &scrape;
    }
    shell(
        &in_repository("deploy/prometheus"),
        "promtool check rules alerts.yml && promtool test rules alerts.test.yml",
    );

    let [rules, manual] =
        ["deploy/prometheus/alerts.yml", "docs/monitoring.md"].map(|it| fs::read_to_string(in_repository(it)).unwrap());
    let served: Vec<&str> =
        all.lines().filter_map(|line| line.strip_prefix("# TYPE ebbstore_")?.split(' ').next()).collect();
    for name in
        rules.split(|it: char| !it.is_ascii_lowercase() && it != '_').filter_map(|it| it.strip_prefix("ebbstore_"))
    {
        assert!(served.contains(&name) || name.starts_with("certificate_"), "no server has {name}");
    }
    served.iter().for_each(|name| assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}"));

    let mut health = HealthClient::new(cluster.link("coordinator-1"));
    assert_eq!(health.check(HealthCheckRequest::default()).await.unwrap().get_ref().status(), ServingStatus::Serving);
    let page = |name| curl(&[&format!("http://{}/{name}", cluster.address("coordinator-1"))]);
    cluster.kill(&["coordinator-2", "coordinator-3"]);
    eventually("it is not ready", || page("readyz").is_err_and(|it| it.contains("no leader")));
    assert_eq!(page("healthz").unwrap(), "ok\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_cluster_that_is_watched_leaves_its_data_disks_alone_and_wakes_nobody() {
    let cluster = Cluster::up(&format!("--nodes 5 --set initial_partitions=16 --set scrub_interval=1s {NO_FAILOVER}"));
    cluster.store(&contents("k", 200, 1000, 0)).await;

    // The time that is watched lies between two scrubs.
    let page = format!("http://{}/metrics", cluster.address("node-1"));
    eventually("the scrub has run", || metric(&curl(&[&page]).unwrap(), "scrubbed_bytes_total") > 0.0);
    cluster.run("settings set scrub_interval=1h");
    cluster.run("power set 3");
    cluster.store(&contents("k", 200, 1000, 1)).await;
    cluster.wait();
    let addresses = addresses(&cluster);
    let pids = [1, 2, 3].map(|rank| cluster.process(&format!("node-{rank}"))["pid"].clone());
    // Reads from the page cache would not show as I/O, so the scrub's count stands in for them.
    let activity = || {
        let files = shell(&cluster.path("dev"), "find node-* -printf '%p %s %C@\\n'");
        let io =
            pids.iter().map(|pid| shell(&cluster.path(""), &format!("grep -E '^(read|write)_bytes' /proc/{pid}/io")));
        let scrapes: String = addresses.iter().map(|it| curl(&[&format!("http://{it}/metrics")]).unwrap()).collect();
        let scrubbed = scrapes.lines().filter(|line| line.starts_with("ebbstore_scrubbed")).map(str::to_owned);
        io.chain(scrubbed).chain([files]).collect::<Vec<_>>()
    };
    // A node counts as in use for two seconds.
    let mut last = activity();
    let mut since = Instant::now();
    eventually("it comes to rest", || {
        let now = activity();
        if std::mem::replace(&mut last, now) != last {
            since = Instant::now();
        }
        since.elapsed() > Duration::from_secs(3)
    });

    let epoch = cluster.count("epoch");
    while since.elapsed() < Duration::from_secs(10) {
        addresses
            .iter()
            .for_each(|it| drop(curl(&[&format!("http://{it}/healthz"), &format!("http://{it}/readyz")]).unwrap()));
        assert!(curl(&[&format!("http://{}/", addresses[0])]).unwrap().contains("3 of 5"));
        assert_eq!((cluster.count("epoch"), activity()), (epoch, last.clone()));
    }
    assert_eq!(cluster.running("datanode").len(), 3);
    cluster.run("put k");
    assert_ne!(activity(), last);
}
