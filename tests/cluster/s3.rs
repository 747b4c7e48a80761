//! The gateway, as boto3, the AWS CLI and rclone see it. The scenarios are in `tests/s3`.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::programs::{Server, attempt, curl, free_port, in_repository};
use crate::harness::{Cluster, NO_FAILOVER, SOON_COLLECTED, text};

/// `gateway` is as `dev s3` prints it. The tools get no settings but these, and so reach nothing else.
fn run(cluster: &Cluster, gateway: &Value, module: &str) {
    let tools = in_repository("target/s3-tools/bin");
    assert!(tools.exists(), "`scripts/setup test` installs S3's clients");
    let mut command = Command::new(tools.join("python"));
    command.args(["-B", "-m", "unittest", module]).current_dir(in_repository("tests/s3")).env_clear();
    command.env("PATH", format!("{}:{}", tools.display(), std::env::var("PATH").unwrap()));
    command.envs([
        ("HOME", cluster.path("")),
        ("TMPDIR", cluster.path("")),
        ("ECADMIN_CONFIG", cluster.path("dev/client.toml")),
    ]);
    command.envs([
        ("ECADMIN", env!("CARGO_BIN_EXE_ecadmin")),
        ("LC_ALL", "C.UTF-8"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    for (variable, field) in [
        ("AWS_ENDPOINT_URL", "endpoint"),
        ("AWS_DEFAULT_REGION", "region"),
        ("AWS_ACCESS_KEY_ID", "access_key"),
        ("AWS_SECRET_ACCESS_KEY", "secret_key"),
    ] {
        command.env(variable, text(&gateway[field]));
    }
    command.envs(cluster.env.iter().cloned()).envs(std::env::var("EBB_LARGE_MIB").map(|size| ("EBB_LARGE_MIB", size)));
    println!("{}", attempt(&mut command).unwrap_or_else(|printed| panic!("{printed}")));
}

fn on_a_dev_cluster(flags: &str, module: &str) {
    let cluster = Cluster::up(&format!("{flags} {NO_FAILOVER}"));
    run(&cluster, &cluster.run("dev s3"), module);
}

#[test]
fn three_tools_sync_a_tree_up_and_down_across_a_power_cycle() {
    on_a_dev_cluster("--nodes 6", "sync");
}

#[test]
fn the_operations_answer_as_s3_does() {
    on_a_dev_cluster("--nodes 3", "operations");
}

#[test]
fn what_is_not_allowed_or_not_right_is_refused_and_not_stored() {
    on_a_dev_cluster(&format!("--nodes 3 {SOON_COLLECTED}"), "refusals");
}

#[test]
fn a_gateway_that_is_killed_leaves_no_partial_object_and_the_space_comes_back() {
    on_a_dev_cluster(&format!("--nodes 3 {SOON_COLLECTED}"), "space");
}

#[test]
fn an_object_larger_than_the_memory_allowed_passes_through() {
    on_a_dev_cluster("--nodes 2 --replicas 1", "memory");
}

/// Over HTTPS the SDKs send their bodies in frames, with the checksum as a trailer.
#[test]
fn a_gateway_from_init_serves_the_same_over_https() {
    let mut cluster = Cluster::unstarted();
    let [coordinator, node, gateway, monitor] = [(); 4].map(|()| format!("127.0.0.1:{}", free_port()));
    let description = format!(
        "cluster = 'attic'\ncoordinators = ['{coordinator}']\nnodes = [{{ address = '{node}' }}]
         gateways = [{{ address = '{gateway}', domains = ['s3.test'] }}]"
    );
    fs::write(cluster.path("cluster.toml"), description).unwrap();
    cluster.run("init cluster.toml");
    let file = |name: &str| cluster.path(name).display().to_string();
    cluster.env = vec![
        ("ECADMIN_CONFIG", file("users/admin/client.toml")),
        ("AWS_CA_BUNDLE", file("authority/ca.pem")),
        ("EBB_DOMAIN", "s3.test".to_owned()),
    ];
    let start =
        |kind, flags: &str| Server::start(&cluster, &format!("{kind} --config hosts/127.0.0.1/{kind}.toml {flags}"));
    let _servers = ["coordinator", "datanode"].map(|kind| start(kind, &format!("--dir {kind} --min-free 1MiB")));
    cluster.run(&format!("form {node} --replicas 1 --set initial_partitions=4"));
    let mut server = start("gateway", &format!("--monitor {monitor} --log debug"));

    let mut key = cluster.run("access-keys create tests --write *");
    key["endpoint"] = json!(format!("https://{gateway}"));
    key["region"] = json!("us-east-1");
    run(&cluster, &key, "operations");
    let metrics = curl(&[&format!("http://{monitor}/metrics")]).unwrap();
    assert!(metrics.contains(r#"ebbstore_s3_request_seconds_count{operation="PutObject",status="200"}"#), "{metrics}");
    assert!(
        cluster.run("audit").to_string().contains(&format!("access key {} made for tests", text(&key["access_key"])))
    );
    assert!(server.stop().success() && !server.log().contains(&text(&key["secret_key"])));
    Server::refuses(
        &cluster,
        "gateway --cluster attic --coordinators 127.0.0.1:1 --listen 0.0.0.0:1",
        "add an [https] section",
    );
}
