//! The power level, set by the load and by the clock.

use std::time::Duration;

use serde_json::json;

use crate::harness::paced::Paced;
use crate::harness::{Cluster, NO_FAILOVER, contents, eventually, text};

fn reaches(cluster: &Cluster, level: u32) {
    eventually(&format!("{level} nodes are on"), || {
        let status = cluster.run("status");
        status["power_level"] == level && status["nodes_on"] == level && status["settled"] == true
    });
}

fn says(cluster: &Cluster, words: &str) {
    eventually(words, || text(&cluster.run("status")["power_reason"]).contains(words));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_compressed_day_goes_to_the_floor_and_back_with_no_failed_request_and_no_flapping() {
    let pace = "--set node_capacity=40 --set wake_time=3s --set sleep_delay=6s --set initial_partitions=32";
    let cluster = Cluster::up(&format!("{pace} {NO_FAILOVER}"));
    let stored = contents("k", 199, 500, 0);
    cluster.store(&stored).await;
    let load = Paced::start(cluster.bucket().await, stored.clone(), 60, true);
    assert_eq!(cluster.run("power auto")["mode"], "auto");
    reaches(&cluster, 3);
    says(&cluster, "which the floor covers");

    let morning = Vec::from_iter((60..=400).step_by(20));
    for (rates, level) in [(morning.clone(), 10), (morning.into_iter().rev().collect(), 3)] {
        for rate in rates {
            load.set(rate);
            tokio::time::sleep(Duration::from_millis(700)).await;
        }
        reaches(&cluster, level);
    }
    load.stop().await;
    let epochs = cluster.run("epochs");
    let mut levels =
        Vec::from_iter(epochs.as_array().unwrap().iter().map(|epoch| epoch["on"].as_array().unwrap().len()));
    levels.dedup();
    println!("nodes on: {levels:?}");
    let turns = levels.windows(3).filter(|three| (three[0] < three[1]) != (three[1] < three[2]));
    assert_eq!(Vec::from_iter(turns.map(|three| three[1])), [3, 10], "{levels:?}");

    assert!(cluster.count("dirty_entries") > 0);
    cluster.run("settings set dirty_max_age=1s");
    eventually("it is cleared", || cluster.count("dirty_entries") == 0);
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_schedule_sets_the_level_alone_or_as_a_floor_until_it_is_set_by_hand() {
    let cluster =
        Cluster::up("--nodes 6 --capacity 1MiB --set initial_partitions=8 --set wake_time=1s --set sleep_delay=1s");
    cluster.refuses("power schedule --alone", 1, "there is no schedule");
    cluster.refuses("power schedule --zone Mars/Olympus 08:00=4", 1, "is not a time zone");
    cluster.refuses("power schedule --zone UTC 08:00=2", 1, "below the floor of 3");
    cluster.refuses("power schedule --zone UTC funday 08:00=4", 1, "is not a day of the week");

    // Read as UTC, these rules would give 6 at this moment.
    let now = jiff::Timestamp::now().in_tz("Asia/Tokyo").unwrap();
    let rule =
        |hours: i64, level: u32| format!("{}={level}", (&now + jiff::Span::new().hours(hours)).strftime("%a %H:%M"));
    let shown = cluster.run(&format!("power schedule --zone asia/tokyo {} {}", rule(-1, 4), rule(1, 6)));
    assert_eq!((&shown["mode"], &shown["zone"]), (&json!("schedule"), &json!("Asia/Tokyo")));
    reaches(&cluster, 4);
    cluster.run("power set 5");
    assert_eq!(
        (&cluster.run("status")["power_mode"], &cluster.run("power schedule")["shifts"]),
        (&json!("manual"), &shown["shifts"])
    );
    cluster.run("power auto");
    reaches(&cluster, 4);
    says(&cluster, "the schedule asks for 4");

    cluster.kill(&["node-4"]);
    eventually("it is down", || cluster.state("node-4") == "down");
    assert_eq!(cluster.run("power schedule --clear")["mode"], "auto");
    says(&cluster, "nothing sleeps while a node is down");
    cluster.run("dev up");
    reaches(&cluster, 3);

    cluster.store(&contents("k", 90, 10_000, 0)).await;
    eventually("every node is woken for its space", || cluster.count("power_level") == 6);
    says(&cluster, "is short of space");
}
