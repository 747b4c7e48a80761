//! Who gets in, on a cluster with TLS.

use std::fs;

use ebb_authority::{Authority, Issued};
use ebb_net::tls::{Role, Subject};
use ebb_proto::internal::control_client::ControlClient;
use ebb_proto::internal::peer_client::PeerClient;
use ebb_proto::raft::raft_client::RaftClient;
use ebbstore::Config;
use jiff::{SignedDuration, Timestamp};
use tonic::Code;

use crate::harness::load::Load;
use crate::harness::programs::{Server, curl, free_port, metric};
use crate::harness::{Cluster, text};

const ADMIN: &str = "--config users/admin/client.toml";

/// A coordinator and a data node, from `init`.
struct Secured {
    servers: [Server; 2],
    addresses: [String; 2],
    cluster: Cluster,
}

impl Secured {
    fn start() -> Secured {
        let cluster = Cluster::unstarted();
        let addresses = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
        let [coordinator, node] = &addresses;
        let description =
            format!("cluster = 'attic'\ncoordinators = ['{coordinator}']\nnodes = [{{ address = '{node}' }}]");
        fs::write(cluster.path("cluster.toml"), description).unwrap();
        cluster.run("init cluster.toml");
        let start = |kind| {
            Server::start(
                &cluster,
                &format!("{kind} --config hosts/127.0.0.1/{kind}.toml --dir {kind} --min-free 1MiB"),
            )
        };
        let servers = ["coordinator", "datanode"].map(start);
        cluster.run(&format!("form {node} --replicas 1 --set initial_partitions=2 {ADMIN}"));
        for role in ["client", "monitor"] {
            cluster.run(&format!("issue-certificate cluster.toml {role} --role {role}"));
        }
        Secured { servers, addresses, cluster }
    }

    fn fetch(&self, user: Option<&str>, address: &str, page: &str) -> Result<String, String> {
        let file = |user: &str, name| self.cluster.path(&format!("users/{user}/tls/{name}.pem")).display().to_string();
        let mut words = vec!["--cacert".to_owned(), file("admin", "ca"), format!("https://{address}{page}")];
        words.extend(
            user.into_iter().flat_map(|it| ["--cert".into(), file(it, "cert"), "--key".into(), file(it, "key")]),
        );
        curl(&words.iter().map(String::as_str).collect::<Vec<_>>())
    }

    fn config(&self, user: &str) -> Config {
        Config::load(self.cluster.path(&format!("users/{user}/client.toml"))).unwrap()
    }
}

#[test]
fn no_certificate_an_expired_one_and_another_clusters_are_refused_by_both_kinds_of_server() {
    let secured = Secured::start();
    let cluster = &secured.cluster;
    let read = |name| fs::read_to_string(cluster.path(&format!("authority/{name}.pem"))).unwrap();
    let ours = Issued { cert: read("ca"), key: read("key") };
    let theirs = Authority::create("attic").unwrap();
    for (user, authority, of, hours, words) in [
        ("good", &ours, "attic", 1, None),
        ("expired", &ours, "attic", -1, Some("expired")),
        ("foreign", &theirs, "attic", 1, Some("unknown ca")),
        ("neighbour", &ours, "cellar", 1, Some("another cluster")),
    ] {
        cluster.run(&format!("issue-certificate cluster.toml {user}"));
        let expires = Timestamp::now() + SignedDuration::from_hours(hours);
        let subject = Subject { cluster: of.into(), role: Role::Admin, name: user.into(), expires };
        let Issued { cert, key } = Authority::open(authority).unwrap().issue(&subject, &[]).unwrap();
        let write = |name, pem| fs::write(cluster.path(&format!("users/{user}/tls/{name}.pem")), pem);
        write("cert", cert).and(write("key", key)).unwrap();
        for address in &secured.addresses {
            let answer = secured.fetch(Some(user), address, "/metrics");
            assert_eq!(answer.is_ok(), words.is_none(), "{user}: {answer:?}");
        }
        // ecadmin looks at its own files first, and so can say what is wrong.
        if let Some(words) = words {
            cluster.refuses(
                &format!("status --config users/{user}/client.toml"),
                1,
                &words.replace("unknown ca", "does not vouch"),
            );
        }
    }
    for (server, address) in secured.servers.iter().zip(&secured.addresses) {
        assert!(
            server.log().contains("certificate expired") && server.log().contains("UnknownIssuer"),
            "{}",
            server.log()
        );
        assert!(secured.fetch(None, address, "/healthz").is_err());
        assert!(curl(&[&format!("http://{address}/metrics")]).unwrap_err().contains("needs TLS"));
    }
    let plain = Config::new("attic", vec![secured.addresses[0].clone()]);
    fs::write(cluster.path("plain.toml"), toml::to_string(&plain).unwrap()).unwrap();
    cluster.refuses("put k --config plain.toml", 1, "the server needs TLS");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_role_gets_only_its_own_services_and_an_admins_changes_are_recorded() {
    let secured = Secured::start();
    let cluster = &secured.cluster;
    let [coordinator, node] = &secured.addresses;
    cluster.run("put k --config users/client/client.toml");
    cluster.run("status --config users/monitor/client.toml");
    cluster.refuses("get k --config users/monitor/client.toml", 1, "the certificate has monitor");
    for role in ["client", "monitor"] {
        let line = format!("settings set copy_rate=1MiB --config users/{role}/client.toml");
        cluster.refuses(&line, 1, &format!("needs the role admin, and the certificate has {role}"));
    }
    assert!(secured.fetch(Some("monitor"), coordinator, "/").unwrap().contains("The data is safe"));
    assert!(secured.fetch(Some("client"), coordinator, "/").unwrap_err().contains("needs the role admin or monitor"));
    for user in ["client", "admin"] {
        let link = |address| ebb_router::dial(&secured.config(user)).unwrap().dialer().link(address).unwrap();
        let refusals = [
            PeerClient::new(link(node)).deliver(futures::stream::empty()).await.unwrap_err(),
            ControlClient::new(link(coordinator)).heartbeat(ebb_common::Report::default()).await.unwrap_err(),
            RaftClient::new(link(coordinator)).request_vote(ebb_proto::raft::VoteRequest::default()).await.unwrap_err(),
        ];
        assert_eq!(refusals.map(|status| status.code()), [Code::PermissionDenied; 3]);
    }
    let as_server = "--tls-cert users/admin/tls/cert.pem --tls-key users/admin/tls/key.pem";
    Server::refuses(
        cluster,
        &format!("datanode --config hosts/127.0.0.1/datanode.toml --dir other {as_server}"),
        "role node",
    );

    cluster.run("issue-certificate cluster.toml night-shift --role admin");
    cluster.run("settings set copy_rate=2MiB --config users/night-shift/client.toml");
    let acts = cluster.run(&format!("audit {ADMIN}"));
    let acts: Vec<_> =
        acts.as_array().unwrap().iter().map(|it| format!("{}: {}", text(&it["who"]), text(&it["what"]))).collect();
    assert_eq!(
        acts,
        ["admin at 127.0.0.1: the cluster is formed", "night-shift at 127.0.0.1: settings changed: copy_rate=2MiB"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn certificates_are_renewed_under_load_without_a_restart() {
    let secured = Secured::start();
    let client = ebbstore::Client::connect(&secured.config("client")).await.unwrap();
    let mut load = Load::on(client.bucket("default").unwrap());
    assert_eq!(secured.cluster.run("init cluster.toml")["certificates"], 0);
    assert_eq!(secured.cluster.run("init cluster.toml --renew --valid-for 10d")["certificates"], 2);
    for address in &secured.addresses {
        let expires =
            metric(&secured.fetch(Some("admin"), address, "/metrics").unwrap(), "certificate_expiry_timestamp_seconds");
        assert_eq!(((expires - Timestamp::now().as_second() as f64) / 86_400.0).round(), 10.0);
    }
    load.keeps_going();
    assert_eq!(load.stop().await.1, 0);
}
