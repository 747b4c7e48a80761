//! Pins what callers rely on and no signature shows: which types, futures and streams can cross threads or be moved.

use ebbstore::{Bucket, Client, Condition, Config, Error, Object, Upload, Version};

fn is_shareable<T: Send + Sync + Unpin + 'static>() {}

fn is_cloneable<T: Clone>() {}

fn is_send(_: impl Send) {}

fn outlives_its_object(_: impl Send + Unpin + 'static) {}

#[test]
fn handles_can_be_shared_between_threads() {
    is_shareable::<(Client, Bucket, Object, Upload, Config, Error)>();
    is_cloneable::<(Client, Bucket, Config, Error)>();
}

#[allow(dead_code, reason = "it only has to compile")]
fn calls_can_be_spawned(config: &Config, bucket: &Bucket, object: &Object, uploads: [Upload; 2], version: Version) {
    is_send(Client::connect(config));
    is_send(bucket.get("key"));
    is_send(bucket.open("key"));
    is_send(bucket.stat("key"));
    is_send(bucket.put("key", "value"));
    is_send(bucket.put_if("key", "value", Condition::Absent));
    is_send(bucket.upload("key", &b"value"[..]));
    is_send(bucket.delete("key"));
    is_send(bucket.delete_if("key", version));
    is_send(bucket.list_page("", None, 1));
    is_send(bucket.list(""));
    outlives_its_object(object.read(..));

    let [committed, aborted] = uploads;
    is_send(committed.commit(None));
    is_send(aborted.abort());
}
