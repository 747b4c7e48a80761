//! Data directories and a backup as each format wrote them, which every later release must open whole.

use std::fs;

use ebb_router::Multipart;
use ebbstore::{Attributes, Config};
use serde_json::json;

use crate::harness::programs::{Server, free_port, in_repository, shell};
use crate::harness::{Cluster, Contents, contents};

const FIXTURES: &str = "tests/fixtures";
const PARTS: [&str; 2] = ["the first part, ", "and the second"];

/// One coordinator and three data nodes, of which a stand-in has the latest writes that the third missed.
fn start(cluster: &Cluster) -> (Vec<Server>, Vec<String>) {
    let addresses: Vec<String> = (0..4).map(|_| format!("127.0.0.1:{}", free_port())).collect();
    let config = Config::new("fixture", addresses[..1].to_vec());
    fs::create_dir_all(cluster.path("dev")).unwrap();
    fs::write(cluster.path("dev/client.toml"), toml::to_string(&config).unwrap()).unwrap();
    fs::write(cluster.path("often.toml"), "snapshot_every = 8").unwrap();
    let server = |(index, address): (usize, &String)| {
        let role = match index {
            0 => "coordinator --config often.toml --dir data/coordinator".to_owned(),
            _ => format!("datanode --name node-{index} --dir data/node-{index} --coordinators {}", addresses[0]),
        };
        Server::start(cluster, &format!("{role} --cluster fixture --min-free 0 --listen {address}"))
    };
    (addresses.iter().enumerate().map(server).collect(), addresses[1..].to_vec())
}

fn latest() -> Contents {
    [
        contents("k", 30, 20, 0),
        contents("k", 10, 20, 1),
        contents("blob/é", 1, 17_000, 0),
        contents("file", 1, 1 << 20, 0),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// An object in chunks, with its bucket's record and an access key for it.
async fn store_an_object(cluster: &Cluster) {
    cluster.run("buckets set films --policy local --choices 3");
    cluster.run("access-keys create viewer --read films");
    let client = ebb_router::connect(&Config::load(cluster.path("dev/client.toml")).unwrap()).await.unwrap();
    let films = client.bucket("films").unwrap();
    let id = Multipart::create(&films, "one", Attributes::new()).await.unwrap();
    let upload = Multipart::find(&films, "one", id).await.unwrap();
    for (number, text) in (1..).zip(PARTS) {
        upload.add_part(number, upload.send_part(text.as_bytes()).await.unwrap(), Attributes::new()).await.unwrap();
    }
    let parts = upload.parts(vec![1, 2]).await.unwrap().into_iter().flatten().collect();
    upload.complete(parts, "tag".into(), Attributes::new(), None).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_data_of_every_format_opens_whole() {
    let formats: Vec<_> = fs::read_dir(in_repository(FIXTURES)).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!formats.is_empty());
    for (format, restores) in formats.iter().flat_map(|format| [(format, false), (format, true)]) {
        let cluster = Cluster::unstarted();
        let lose = if restores { "rm -r data/coordinator" } else { "" };
        shell(&cluster.path(""), &format!("cp -r '{}' data; {lose}", format.display()));
        let (_servers, nodes) = start(&cluster);
        if restores {
            cluster.run(&format!("restore data/backup --node {}", nodes.join(" --node ")));
        } else {
            assert!(cluster.count("dirty_entries") > 0);
        }
        assert_eq!(
            (cluster.count("power_level"), cluster.run("settings list")["dirty_limit"].clone()),
            (2, 777.into())
        );
        assert!(cluster.run("audit").as_array().unwrap().iter().any(|act| act["what"] == "power level set to 2"));
        cluster.assert_holds(&latest()).await;
        assert_eq!(cluster.output(&["get", "--bucket", "films", "one"], b"").stdout, PARTS.concat().as_bytes());
        assert_eq!(cluster.run("buckets list")[1], json!({"name": "films", "policy": "local", "choices": 3}));
        assert_eq!(cluster.run("access-keys list")[0]["read"], json!(["films"]));
        cluster.run("power set 3");
        cluster.wait_until_healthy();
        assert!(cluster.run("verify")["copies"].as_u64().unwrap() >= 2 * latest().len() as u64);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "writes the fixture of a new format, and never replaces one"]
async fn write_the_fixture_of_this_format() {
    let cluster = Cluster::unstarted();
    let (mut servers, nodes) = start(&cluster);
    cluster.run(&format!(
        "form {} --replicas 2 --set primaries=1 --set initial_partitions=4 --set dirty_limit=777",
        nodes.join(" ")
    ));
    cluster.store(&contents("k", 40, 20, 0)).await;
    cluster.store(&contents("blob/é", 1, 17_000, 0)).await;
    cluster.store(&contents("file", 1, 1 << 20, 0)).await;
    store_an_object(&cluster).await;
    // A restart turns what is stored so far into table and blob files.
    servers.iter_mut().for_each(|server| assert!(server.stop().success()));
    let (servers, _) = start(&cluster);
    cluster.wait_until_healthy();
    cluster.run("power set 2");
    cluster.store(&contents("k", 10, 20, 1)).await;
    (30..40).for_each(|index| drop(cluster.run(&format!("delete k{index:04}"))));
    cluster.wait();
    cluster.run("backup data/backup");
    drop(servers);
    let script = r#"find data \( -name 'LOG*' -o -name 'OPTIONS*' -o -name LOCK -o -name ebbd.lock \) -delete
        to=$0/format-$(sed -n 's/^format = //p' data/node-1/identity.toml); [[ ! -e $to ]]; cp -r data "$to""#;
    shell(&cluster.path(""), &script.replace("$0", &format!("'{}'", in_repository(FIXTURES).display())));
}
