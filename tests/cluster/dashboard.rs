//! The dashboard, in a real browser.

use serde_json::json;

use crate::harness::browser::Browser;
use crate::harness::programs::{Server, free_port};
use crate::harness::sandbox::{Needs, is_entered};
use crate::harness::{Cluster, contents, eventually, text};

const HTML_NAME: &str = "<img/src=x/onerror=alert(1)><b>bold</b>";

#[tokio::test(flavor = "multi_thread")]
async fn the_dashboard_follows_the_cluster_and_shows_a_name_that_looks_like_html_as_text() {
    if !is_entered(Needs::Namespaces) {
        return;
    }
    let cluster = Cluster::up("--nodes 5 --set initial_partitions=16 --set failure_timeout=5s");
    let browser = Browser::start();
    let coordinators = cluster.run("coordinators list");
    let follower = (1..=3).find(|id| {
        let address = cluster.address(&format!("coordinator-{id}"));
        coordinators.as_array().unwrap().iter().any(|it| it["address"] == address && it["state"] == "follower")
    });
    let follower = format!("coordinator-{}", follower.unwrap());
    browser.open(&format!("http://{}/", cluster.address(&follower)));
    browser.shows("#verdict", "The data is safe");
    browser.evaluate("window.wasNeverReloaded = true");

    cluster.run("power set 3");
    cluster.store(&contents("k", 400, 2000, 0)).await;
    browser.shows("#power", "3 of 5");
    browser.shows("#nodes tbody tr:last-child", "asleep");
    eventually("the backlog shows", || {
        let entries = cluster.count("dirty_entries");
        entries > 0 && browser.text("#dirty .figure").contains(&entries.to_string())
    });
    eventually("the load is drawn", || {
        browser.text("#load .figure") != "0" && browser.text("#saved .quiet").trim_start_matches("0%").contains('%')
    });
    assert_eq!(browser.evaluate("document.querySelectorAll('figure path.line').length"), 2);
    cluster.run("settings set copy_rate=1KiB");
    cluster.run(&format!("bootstrap-node {} --no-wait", text(&cluster.run("dev add-node")["address"])));
    browser.shows("#operations", "bootstrap of node-6");

    let address = format!("127.0.0.1:{}", free_port());
    let flags = format!("--config dev/conf/node-1.toml --dir odd --listen {address} --name {HTML_NAME}");
    let _odd = Server::start(&cluster, &format!("datanode {flags}"));
    browser.shows("#notes", &format!("{HTML_NAME} is not a member"));
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main b').length"), 0);
    cluster.refuses(&format!("bootstrap-node {address}"), 1, "name");

    let looks = [(1200, "light"), (360, "dark")].map(|(width, scheme)| {
        browser.emulate(width, scheme);
        assert!(browser.evaluate("document.documentElement.scrollWidth").as_u64() <= Some(width.into()));
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(looks[0], looks[1]);
    assert_eq!(browser.complaints(), json!([]));

    cluster.kill(&["node-3"]);
    browser.shows("#verdict", "Without node-3");
    cluster.kill(&[follower]);
    browser.shows("#pulse", "out of date");
    assert_eq!(browser.evaluate("window.wasNeverReloaded"), true);
}
