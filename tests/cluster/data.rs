//! Storing and fetching, on a cluster that is well.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use ebbstore::{Condition, Error, MAX_VALUE_BYTES};
use serde_json::json;

use crate::harness::{Cluster, NO_FAILOVER, contents, eventually, open_store, text};

#[test]
fn the_data_commands_follow_a_key_through_its_life() {
    let cluster = Cluster::up("--nodes 3");
    cluster.refuses("get k", 3, "key not found");
    fs::write(cluster.path("one"), b"\x00one\xff\n").unwrap();
    let first = text(&cluster.run("put k one --if-absent")["version"]);
    assert_eq!(cluster.output(&["get", "k"], b"").stdout, b"\x00one\xff\n");
    assert_eq!(cluster.run("stat k"), json!({ "version": first, "size": 6 }));
    cluster.refuses("put k one --if-absent", 4, &format!("the key is at version {first}"));

    assert!(cluster.output(&["put", "k", "--if-version", &first], b"two").status.success());
    cluster.refuses(&format!("delete k --if-version {first}"), 4, "the condition is not met");
    cluster.run("put k --bucket other");
    assert_eq!(cluster.run("list"), json!([{ "key": "k", "size": 3 }]));
    assert_eq!(cluster.run("list --bucket other"), json!([{ "key": "k", "size": 0 }]));

    cluster.run(&format!("delete k --if-version {}", text(&cluster.run("stat k")["version"])));
    cluster.refuses("stat k", 3, "key not found");
    assert_eq!(cluster.run("list"), json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_swaps_lose_no_increment() {
    let cluster = Cluster::up(&format!("--nodes 4 {NO_FAILOVER}"));
    let bucket = &cluster.bucket().await;
    bucket.put("counter", "0").await.unwrap();
    let increment = || async move {
        loop {
            let record = bucket.get("counter").await.unwrap().unwrap();
            let next = std::str::from_utf8(&record.value).unwrap().parse::<u32>().unwrap() + 1;
            match bucket.put_if("counter", next.to_string(), Condition::Version(record.version)).await {
                Err(Error::ConditionFailed { current }) => assert!(current > Some(record.version)),
                outcome => return outcome.unwrap(),
            }
        }
    };
    futures::future::join_all((0..60).map(|_| increment())).await;
    assert_eq!(bucket.get("counter").await.unwrap().unwrap().value, "60");
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_give_every_key_once_and_in_order() {
    let cluster = Cluster::up(&format!("--nodes 10 {NO_FAILOVER}"));
    let mut stored = contents("a/", 2100, 1, 0);
    stored.extend(contents("b/é", 25, 1, 0));
    cluster.store(&stored).await;
    cluster.assert_holds(&stored).await;

    let bucket = cluster.bucket().await;
    let mut after = None;
    let mut keys = Vec::new();
    loop {
        let page = bucket.list_page("b/", after.as_deref(), 7).await.unwrap();
        assert!(page.entries.len() == 7 || page.next.is_none());
        keys.extend(page.entries.into_iter().map(|entry| entry.key));
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    assert_eq!(keys, Vec::from_iter(contents("b/é", 25, 1, 0).into_keys()));
}

#[tokio::test(flavor = "multi_thread")]
async fn many_values_of_the_largest_size_pass_through_one_partition() {
    let cluster = Cluster::up(&format!("--nodes 4 --set initial_partitions=1 {NO_FAILOVER}"));
    let stored = contents("big", 20, MAX_VALUE_BYTES, 0);
    cluster.store(&stored).await;
    cluster.assert_holds(&stored).await;
}

#[test]
fn import_reports_what_it_skips_and_export_stays_inside() {
    let cluster = Cluster::up("--nodes 3");
    fs::create_dir_all(cluster.path("in/sub dir")).unwrap();
    fs::write(cluster.path("in/sub dir/ü.txt"), "text").unwrap();
    fs::write(cluster.path("in/empty"), "").unwrap();
    symlink("empty", cluster.path("in/link")).unwrap();
    cluster.refuses("import in --prefix p/", 1, "skipped in/link: it is a symbolic link");
    assert_eq!(cluster.run("list"), json!([{ "key": "p/empty", "size": 0 }, { "key": "p/sub dir/ü.txt", "size": 4 }]));

    cluster.run("put p/../escaped");
    cluster.run("put p/empty/below");
    cluster.refuses("export out --prefix p/", 1, "skipped p/empty/below: the key \"p/empty\" is a file");
    fs::set_permissions(cluster.path("out/empty"), fs::Permissions::from_mode(0o600)).unwrap();
    cluster.refuses("export out --prefix p/", 1, "skipped p/../escaped");
    assert_eq!(fs::metadata(cluster.path("out/empty")).unwrap().permissions().mode() & 0o777, 0o600);
    let mut unread = cluster.command(&["import", "in"]).spawn().unwrap();
    drop(unread.stdout.take());
    assert_eq!(unread.wait().unwrap().code(), Some(1), "a closed pipe does not hide the failure");
    assert!(!cluster.path("escaped").exists());
    assert_eq!(fs::read(cluster.path("out/sub dir/ü.txt")).unwrap(), b"text");
    assert_eq!(fs::read(cluster.path("out/empty")).unwrap(), b"");
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_finds_a_lost_record_and_a_damaged_one_which_is_never_served() {
    let cluster = Cluster::up("--nodes 3");
    let stored = contents("k", 10, 100, 0);
    cluster.store(&stored).await;
    assert_eq!(cluster.run("verify")["checked"], 10);
    // A restart takes the writes out of the log, so that they are not settled again over the damage.
    for _ in 0..2 {
        cluster.run("dev down");
        cluster.run("dev up");
        cluster.run("wait");
    }

    for (damages, words) in [(true, "damaged on node-2"), (false, "node-2 has nothing")] {
        cluster.run("dev down");
        let (db, _) = open_store(&cluster.path("dev/node-2"));
        let [records, index, heads] = ["records", "index", "heads"].map(|name| db.cf_handle(name).unwrap());
        let (key, mut record) = db.iterator_cf(records, rocksdb::IteratorMode::Start).next().unwrap().unwrap();
        if damages {
            record[record.len() - 50] ^= 1;
            db.put_cf(records, &key, record).unwrap();
        } else {
            db.delete_cf(records, &key).and(db.delete_cf(index, &key[8..])).and(db.delete_cf(heads, &key)).unwrap();
        }
        drop(db);
        cluster.run("dev up");
        cluster.wait();
        cluster.refuses("verify", 1, words);
        // A record that has been erased from every family leaves the node nothing to heal by.
        if damages {
            cluster.assert_holds(&stored).await;
            eventually("the value is healed", || cluster.output(&["verify"], b"").status.success());
        }
    }
}
