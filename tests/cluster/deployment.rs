//! Follows `docs/deployment.md`, by running the commands that it shows.

use std::fs;

use ebbstore::{Client, Config};
use serde_json::Value;

use crate::harness::load::Load;
use crate::harness::programs::{in_repository, shell};
use crate::harness::sandbox::{Needs, is_entered};
use crate::harness::{rack, text};

const HOSTS: [&str; 10] = ["c1", "c2", "c3", "c4", "n1", "n2", "n3", "n4", "n5", "n6"];

/// All the code in one language under a heading of the guide.
fn code(heading: &str, language: &str) -> String {
    let guide = fs::read_to_string(in_repository("docs/deployment.md")).unwrap();
    let section = guide.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let code: String = section.split("```").filter_map(|part| part.strip_prefix(&format!("{language}\n"))).collect();
    assert!(!code.is_empty(), "{heading} has no {language}");
    code
}

#[tokio::test(flavor = "multi_thread")]
async fn the_guide_takes_a_rack_from_the_package_through_its_life_with_no_failed_request() {
    if !is_entered(Needs::Root) {
        return;
    }
    let dir = &std::env::temp_dir();
    rack::build(dir, &HOSTS);
    let run = |script: &str| shell(dir, &format!("PATH=/usr/local/bin:$PATH\n{}{script}", code("Describe", "sh")));
    // The guide's loops go on after a failure, as they would in a terminal.
    let follow = |heading| run(&code(heading, "sh").replace(" && ", "; "));
    let ask = |line| serde_json::from_str::<Value>(&run(&format!("ecadmin --json {line}"))).unwrap();
    let describe = |description: &str| fs::write(dir.join("cluster.toml"), description).unwrap();
    assert_eq!(run("systemd-analyze verify /lib/systemd/system/ebbstore-*.service"), "");
    assert!(run("man ecadmin-power-set; man ebbd").contains("--dry-run"));
    assert!(run("source /usr/share/bash-completion/completions/ecadmin; complete -p ecadmin").contains("_ecadmin"));

    let mut description = code("Describe", "toml");
    describe(&description);
    assert!(follow("Start").contains("hello"));
    let client = Client::connect(&Config::load(dir.join("users/shop/client.toml")).unwrap()).await.unwrap();
    let bucket = client.bucket("default").unwrap();
    let mut load = Load::on(bucket.clone());

    assert!(follow("Switch").contains("hello"));
    let is_suspended =
        |host| fs::read_to_string(format!("/proc/{}/status", rack::pid(host))).unwrap().contains("State:\tT");
    ask("power set 3");
    assert_eq!(["n3", "n4", "n5"].map(is_suspended), [false, true, true]);
    load.keeps_going();
    ask("power set 5");

    description = description.replace("\"n5\" }", "\"n5\" }, { address = \"n6\" }") + "n6.mac = '02:00:00:00:00:06'";
    describe(&description);
    follow("Add a node");
    load.keeps_going();

    let pids = || HOSTS.iter().filter(|&&host| host != "c4").map(|host| rack::pid(host)).collect::<Vec<_>>();
    let before = pids();
    follow("Restart");
    assert!(pids().iter().all(|pid| !before.contains(pid)));
    load.keeps_going();

    describe(&description.replace("c3", "c4"));
    follow("Replace a coordinator");
    let seats = ask("coordinators list").as_array().unwrap().iter().map(|it| text(&it["address"])).collect::<Vec<_>>();
    assert_eq!(seats, ["c1:7400", "c2:7400", "c4:7400"]);
    follow("Renew");
    // With c1 stopped, the new coordinator is needed for the majority, and has to accept the new certificates.
    run("ssh root@c1 systemctl disable --now ebbstore-coordinator; ecadmin power set 4; ecadmin power set 6");
    load.keeps_going();

    let (written, unknown_outcomes) = load.stop().await;
    assert_eq!(unknown_outcomes, 0);
    ask("wait");
    assert_eq!(ask("verify")["copies"], 3 * (written.len() + 1));
    assert!(ask("audit").as_array().unwrap().iter().all(|act| act["who"].as_str().unwrap().starts_with("admin at ")));
    run(
        "! grep -r 'PRIVATE KEY' machines/*/data/log && [[ -z $(find machines/*/data/*/ authority users hosts -perm /077) ]]",
    );
}
