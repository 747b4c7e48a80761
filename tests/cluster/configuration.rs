//! How `ebbd` is configured.

use std::fs;

use serde_json::Value;

use crate::harness::Cluster;
use crate::harness::programs::{Server, curl, free_port};
use crate::harness::sandbox::{Needs, is_entered};

fn saved_ways(text: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect();
    [text.into(), windows.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

fn node_file(rest: &str) -> String {
    format!(
        "cluster = 'attic'\ndir = 'données'\nmin_free = '1 MiB'\ncoordinators = ['127.0.0.1:{}']\n{rest}\n",
        free_port()
    )
}

#[test]
fn files_load_however_they_were_saved_and_a_misspelt_key_names_its_line_and_the_fix() {
    let cluster = Cluster::unstarted();
    let good = node_file(&format!("name = 'one'\nlisten = 'localhost:{}'", free_port()));
    for (good, bad) in saved_ways(&good).into_iter().zip(saved_ways(&good.replace("listen", "lisen"))) {
        fs::write(cluster.path("good.toml"), good).and(fs::write(cluster.path("bad.toml"), bad)).unwrap();
        assert!(Server::start(&cluster, "datanode --config good.toml").stop().success());
        Server::refuses(
            &cluster,
            "datanode --config bad.toml",
            "bad.toml: line 6: unknown key `lisen`; did you mean `listen`?",
        );
    }
    assert!(cluster.path("données/identity.toml").exists());

    let description = "cluster = 'attic'\ncoordinators = ['c1']\nnodes = [\n{ address = 'n1', zone = 'a' },\n]\n";
    let written = saved_ways(description).map(|bytes| {
        fs::write(cluster.path("cluster.toml"), bytes).unwrap();
        cluster.run("init cluster.toml");
        fs::read_to_string(cluster.path("hosts/n1/datanode.toml")).unwrap()
    });
    assert!(written.iter().all(|it| *it == written[0] && it.contains("advertise = \"n1:7401\"")));
    for (from, to, words) in [
        ("zone", "zoen", "line 4: unknown key `zoen`; did you mean `zone`?"),
        ("'n1'", "'../n1'", "is not a host name"),
        ("['c1']", "['c1', 'C1:9']", "c1 has two coordinators"),
        ("\n]", "\n]\n[power]\non = ['wake', '{mac}']\noff = []\nnodes.n2.mac = ''", "has no value for {mac}"),
    ] {
        fs::write(cluster.path("cluster.toml"), description.replace(from, to)).unwrap();
        cluster.refuses("init cluster.toml", 1, words);
    }
}

#[test]
fn a_flag_goes_over_the_environment_and_that_over_the_file() {
    let cluster = Cluster::unstarted();
    fs::write(cluster.path("node.toml"), node_file("name = 'file'\nlisten = '127.0.0.1:0'")).unwrap();
    let name = |line: &str| {
        let log = Server::start(&cluster, &format!("EBBD_CONFIG=node.toml EBBD_LOG_FORMAT=json {line}")).log();
        let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        events.iter().find(|event| event["message"] == "data node started").unwrap()["name"].clone()
    };
    assert_eq!(
        ["datanode", "EBBD_NAME=env datanode", "EBBD_NAME=env datanode --name flag"].map(name),
        ["file", "env", "flag"]
    );
    Server::start(&cluster, "coordinator --cluster attic --dir alone --listen 127.0.0.1:0 --min-free 1MiB");
    Server::refuses(&cluster, "coordinator --dir alone", "the key `cluster` is missing");
}

#[test]
fn beyond_loopback_a_server_needs_tls_or_to_be_told_and_ipv6_works() {
    if !is_entered(Needs::Namespaces) {
        return;
    }
    let cluster = Cluster::unstarted();
    let coordinator = "coordinator --cluster attic --dir one --min-free 1MiB --listen [::]:7400";
    let node =
        "datanode --cluster attic --dir two --min-free 1MiB --name two --coordinators [::1]:7400 --listen [::]:7401";
    [coordinator, node].iter().for_each(|line| Server::refuses(&cluster, line, "or set insecure = true"));
    Server::refuses(&cluster, &format!("{node} --insecure"), "set advertise");
    let _servers = [format!("EBBD_INSECURE=yes {coordinator}"), format!("{node} --insecure --advertise [::1]:7401")]
        .map(|line| Server::start(&cluster, &line));
    assert!(curl(&["http://127.0.0.1:7401/readyz"]).unwrap_err().contains("not a member"));
    fs::write(cluster.path("v6.toml"), "cluster = 'attic'\ncoordinators = ['[::1]:7400']").unwrap();
    cluster.refuses("form [::1]:7400 --replicas 1 --config v6.toml", 1, "another kind of server is there");
    cluster.run("form [::1]:7401 --replicas 1 --config v6.toml");
    cluster.run("put k --config v6.toml");
    assert_eq!(curl(&["http://[::1]:7401/readyz"]).unwrap(), "ok\n");
}
