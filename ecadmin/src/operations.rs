//! The commands that start, show and cancel long operations.

use anyhow::{Result, bail, ensure};
use ebb_common::{NodeClass, NodeId, Token};
use ebb_proto::v1::operate_request::Operation as Order;
use ebb_proto::v1::{CancelRequest, Names, NodeStatus, OperateRequest, Preview, Status};

use crate::args::Run;
use crate::cluster::Cluster;
use crate::inspect::fetch_partitions;
use crate::output::{Output, counted, size, table};
use crate::watch::{watch, watch_quickly};

async fn send(cluster: &Cluster, order: &Order, dry_run: bool) -> Result<Preview> {
    let request = &OperateRequest { dry_run, operation: Some(order.clone()) };
    Ok(cluster.admin(|mut admin| async move { admin.operate(request.clone()).await }).await?)
}

fn describe(preview: &Preview) -> String {
    let moves = counted(preview.moves.into(), "replica");
    let mut text = format!(
        "would move {moves}, {}, in about {:.0} s at the copy rate",
        size(preview.bytes),
        preview.seconds.ceil()
    );
    if !preview.wake.is_empty() {
        text += &format!("\nwould wake {} meanwhile", preview.wake.join(", "));
    }
    let rows = preview.nodes.iter().map(|node| [node.name.clone(), size(node.bytes_in), size(node.bytes_out)]);
    format!("{text}\n\n{}\n\nto go ahead, leave out --dry-run", table(["NODE", ">GAINS", ">LOSES"], rows))
}

/// Returns the preview if the caller is to wait for the operation, and prints it if not.
async fn begin(cluster: &Cluster, order: &Order, run: Run, out: Output) -> Result<Option<Preview>> {
    let preview = send(cluster, order, run.dry_run).await?;
    match preview.operation {
        None => out.print(&preview, || describe(&preview))?,
        Some(id) if run.no_wait => out.print(&preview, || format!("operation {id} has begun"))?,
        Some(_) => return Ok(Some(preview)),
    }
    Ok(None)
}

pub async fn bootstrap(cluster: &Cluster, address: &str, run: Run, out: Output) -> Result<()> {
    let node = cluster.identify(address).await?;
    let (name, class) = (node.name.clone(), node.class);
    let Some(preview) = begin(cluster, &Order::Bootstrap(node), run, out).await? else { return Ok(()) };
    if class != NodeClass::Ranked {
        let has_joined = |node: &NodeStatus| node.name == name && node.state != "down";
        watch_quickly(cluster, |status| Ok(status.nodes.iter().any(has_joined))).await?;
        let next =
            if class == NodeClass::Fast { "fills as keys are written and read" } else { "sleeps until it is needed" };
        return out.print(&preview, || format!("{name} has joined, and {next}"));
    }

    let serves = |status: &Status| match status.operations.iter().find(|it| Some(it.id) == preview.operation) {
        Some(operation) => Ok(operation.moves_done > 0),
        None if status
            .nodes
            .iter()
            .any(|it| it.name == name && it.state != "down" && (it.replicas > 0 || preview.moves == 0)) =>
        {
            Ok(true)
        }
        None => bail!("the bootstrap ended before {name} served; it is a member, and `ecadmin rebalance` fills it"),
    };
    watch_quickly(cluster, serves).await?;
    out.print(&preview, || {
        format!("{name} serves; `ecadmin wait` returns when it has all of its {}", size(preview.bytes))
    })
}

/// Puts an empty node in the place of the member that has its name.
pub async fn replace(cluster: &Cluster, address: &str, run: Run, out: Output) -> Result<()> {
    let node = cluster.identify(address).await?;
    let name = node.name.clone();
    let Some(preview) = begin(cluster, &Order::Replace(node), run, out).await? else { return Ok(()) };
    watch_quickly(cluster, |status| Ok(status.nodes.iter().any(|it| it.name == name && it.state != "down"))).await?;
    out.print(&preview, || {
        format!("{name} has taken its place; `ecadmin wait` returns when it has all of its {}", size(preview.bytes))
    })
}

/// A decommission or a rebalance.
pub async fn run(cluster: &Cluster, order: Order, run: Run, out: Output) -> Result<()> {
    let Some(preview) = begin(cluster, &order, run, out).await? else { return Ok(()) };
    // A later rebalance takes the place of an earlier one.
    let goes_on = |status: &Status| match order {
        Order::Decommission(_) => status.operations.iter().any(|it| Some(it.id) == preview.operation),
        _ => status.operations.iter().any(|it| it.kind == "rebalance"),
    };
    let status = watch(cluster, None, |status| Ok(!goes_on(status))).await?;
    let Order::Decommission(name) = &order else { return out.print(&preview, || "the rebalance is over".to_owned()) };
    ensure!(status.nodes.iter().all(|node| node.name != *name), "the decommission of {name} was cancelled");
    out.print(&preview, || format!("{name} has left, and can be switched off"))
}

pub async fn list(cluster: &Cluster, out: Output) -> Result<()> {
    let operations = cluster.status(false).await?.operations;
    let rows = operations.iter().map(|it| {
        let (node, moves) =
            (it.node.clone().unwrap_or_default(), format!("{}/{}", it.moves_done, it.moves_done + it.moves_left));
        [it.id.to_string(), it.kind.clone(), node, it.phase.clone(), moves, size(it.bytes_left), it.waiting.clone()]
    });
    out.print(&operations, || match operations.len() {
        0 => "no operation is running".to_owned(),
        _ => table([">ID", "KIND", "NODE", "PHASE", ">MOVES", ">LEFT", "WAITING FOR"], rows),
    })
}

pub async fn cancel(cluster: &Cluster, operation: u64, out: Output) -> Result<()> {
    let changed = cluster.admin(|mut admin| async move { admin.cancel(CancelRequest { operation }).await }).await?;
    out.print(&changed, || format!("operation {operation} is cancelled; `ecadmin rebalance` evens out what it leaves"))
}

/// The nodes that are down and have a copy of a partition with no reader that is not.
async fn awaited(cluster: &Cluster) -> Result<Vec<String>> {
    let map = cluster.map().await?;
    let is_down = |id: &NodeId| map.is_down(*id);
    let stuck: Vec<_> = map.partitions.iter().filter(|partition| partition.read.iter().all(is_down)).collect();
    let nodes = map.nodes.iter().filter(|node| is_down(&node.id) && !map.is_lost(node.id));
    Ok(nodes
        .filter(|node| stuck.iter().any(|partition| partition.has_copy_on(node.id)))
        .map(|node| node.name.clone())
        .collect())
}

pub async fn accept_loss(cluster: &Cluster, names: Vec<String>, dry_run: bool, out: Output) -> Result<()> {
    let (awaited, dry_run) = (awaited(cluster).await?, dry_run || names.is_empty());
    ensure!(!awaited.is_empty(), "no partition waits for a node that is down, so there is no loss to accept");
    if let Some(name) = names.iter().find(|name| !awaited.contains(name)) {
        bail!("no unavailable partition waits for {name:?}; they wait for {}", awaited.join(", "));
    }
    let names = if names.is_empty() { awaited } else { names };
    let all = fetch_partitions(cluster, None).await?.len();
    let preview = send(cluster, &Order::AcceptLoss(Names { names: names.clone() }), dry_run).await?;
    let rows = preview.losses.iter().map(|loss| {
        let left =
            if loss.copies_left.is_empty() { "none: it starts empty".to_owned() } else { loss.copies_left.join(",") };
        [Token(loss.start).to_string(), loss.dirty_entries.to_string(), left]
    });
    out.print(&preview, || {
        let next = if dry_run {
            format!("to go ahead, for good: ecadmin accept-loss {}", names.join(" "))
        } else {
            "the loss is accepted".to_owned()
        };
        format!(
            "{}\n\nwithout {}, {} of {all} partitions go on from the copies that are left, so their keys may be \
             older, missing, or back after a delete\n{next}",
            table(["PARTITION", ">DIRTY KEYS", "COPIES LEFT"], rows),
            names.join(", "),
            preview.losses.len(),
        )
    })
}
