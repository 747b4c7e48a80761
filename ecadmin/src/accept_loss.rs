//! `accept-loss`: gives up for good the dead nodes that unavailable partitions wait for. See `docs/resizing.md`.

use anyhow::{Result, ensure};
use ebb_common::{ClusterMap, Partition, Token};
use ebb_proto::v1::operate_request::Operation as Order;
use ebb_proto::v1::{Loss, Names};

use crate::cluster::Cluster;
use crate::inspect::fetch_partitions;
use crate::operations::send_order;
use crate::output::{Output, table};

/// With no names it changes nothing, and shows what giving up all the awaited nodes would lose.
pub async fn run(cluster: &Cluster, names: Vec<String>, dry_run: bool, out: Output) -> Result<()> {
    let map = cluster.map().await?;
    let awaited = awaited_nodes(&map);
    ensure!(!awaited.is_empty(), "no partition waits for a node that is down, so there is no loss to accept");
    for name in &names {
        ensure!(
            awaited.contains(name),
            "no unavailable partition waits for {name:?}; they wait for {}",
            awaited.join(", ")
        );
    }

    let dry_run = dry_run || names.is_empty();
    let names = if names.is_empty() { awaited } else { names };
    let partitions = fetch_partitions(cluster, None).await?.len();
    let preview = send_order(cluster, Order::AcceptLoss(Names { names: names.clone() }), dry_run).await?;

    out.print(&preview, || {
        let losses = table(["PARTITION", ">DIRTY KEYS", "COPIES LEFT"], preview.losses.iter().map(loss_row));
        let given_up = names.join(", ");
        let affected = preview.losses.len();
        let next = if dry_run {
            format!("to go ahead, for good: ecadmin accept-loss {}", names.join(" "))
        } else {
            "the loss is accepted".to_owned()
        };
        format!(
            "{losses}\n\nwithout {given_up}, {affected} of {partitions} partitions go on from the copies that are \
             left, so their keys may be older, missing, or back after a delete\n{next}"
        )
    })
}

/// Names the nodes that are down but not yet given up, and have a copy of a partition whose readers are all down.
fn awaited_nodes(map: &ClusterMap) -> Vec<String> {
    let has_no_live_reader = |partition: &&Partition| partition.read.iter().all(|&reader| map.is_down(reader));
    let unavailable: Vec<&Partition> = map.partitions.iter().filter(has_no_live_reader).collect();

    let mut names = Vec::new();
    for node in &map.nodes {
        let may_come_back = map.is_down(node.id) && !map.is_lost(node.id);
        if may_come_back && unavailable.iter().any(|partition| partition.has_copy_on(node.id)) {
            names.push(node.name.clone());
        }
    }
    names
}

fn loss_row(loss: &Loss) -> [String; 3] {
    let copies_left =
        if loss.copies_left.is_empty() { "none: it starts empty".to_owned() } else { loss.copies_left.join(",") };
    [Token(loss.start).to_string(), loss.dirty_entries.to_string(), copies_left]
}
