//! Following one request through the logs of all servers.

use crate::harness::programs::curl;
use crate::harness::{Cluster, NO_FAILOVER, eventually, text};

/// The SHA-256 of an empty body.
const EMPTY_BODY: &str = "x-amz-content-sha256: e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// Whether the server has logged a line about this request that has these words.
fn has_logged(cluster: &Cluster, server: &str, request: &str, words: &str) -> bool {
    cluster.log(server).lines().any(|line| line.contains(&format!("request={request}")) && line.contains(words))
}

#[test]
fn the_id_in_an_s3_reply_leads_to_the_write_on_every_holder_and_to_the_reason_for_a_refusal() {
    let mut cluster = Cluster::unstarted();
    cluster.env.push(("EBBD_LOG", "info,openraft=off,ebb=debug".to_owned()));
    cluster.run(&format!("dev up --nodes 3 --set initial_partitions=4 {NO_FAILOVER}"));
    cluster.run("buckets set notes");
    let gateway = cluster.run("dev s3");
    let credentials = format!("{}:{}", text(&gateway["access_key"]), text(&gateway["secret_key"]));
    let scope = format!("aws:amz:{}:s3", text(&gateway["region"]));
    let url = format!("{}/notes/todo", text(&gateway["endpoint"]));
    let put = || {
        let signed = ["--aws-sigv4", &scope, "--user", &credentials, "-H", EMPTY_BODY];
        curl(&[&signed[..], &["-i", "-X", "PUT", "-H", "content-length: 0", &url]].concat())
    };
    let request_id = |reply: String| {
        let id = reply.lines().find_map(|line| line.strip_prefix("x-amz-request-id: "));
        id.unwrap_or_else(|| panic!("no request id in {reply}")).trim().to_owned()
    };

    let written = request_id(put().unwrap());
    assert!(has_logged(&cluster, "gateway", &written, "todo"));
    assert!(has_logged(&cluster, "node-1", &written, "write committed"));
    for node in ["node-1", "node-2", "node-3"] {
        assert!(has_logged(&cluster, node, &written, "write logged"), "{node}");
    }
    assert!(!cluster.log("gateway").contains(&text(&gateway["secret_key"])));

    // With no failover, the others wait in vain for a lease from the node that is gone.
    cluster.kill(&["node-3"]);
    eventually("the lease has run out", || {
        !cluster.output(&["stat", "--timeout", "1s", "--bucket", "notes", "todo"], b"").status.success()
    });
    let refused = request_id(put().unwrap_err());
    assert_ne!(refused, written);
    assert!(has_logged(&cluster, "gateway", &refused, "is waiting to hear from node-3"));
    assert!(has_logged(&cluster, "gateway", &refused, "failing over"));
    assert!(has_logged(&cluster, "node-1", &refused, "NoLease"));
}
