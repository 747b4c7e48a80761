//! The commands that start, show and cancel long operations, which `docs/resizing.md` describes.
//!
//! The coordinators carry an operation out. A command only orders it, and then watches the status.

use anyhow::{Result, bail, ensure};
use ebb_common::NodeClass;
use ebb_proto::v1::operate_request::Operation as Order;
use ebb_proto::v1::{CancelRequest, OperateRequest, OperationStatus, Preview, RebalanceRequest, Rerank};

use crate::args::OperationOptions;
use crate::cluster::Cluster;
use crate::output::{Output, counted, size, table};
use crate::status::ClusterStatus;
use crate::watch::{watch, watch_map};

/// An operation that has begun, and that the command is to wait for.
struct Started {
    id: u64,
    /// The work as it was planned at the start. It is the command's JSON.
    preview: Preview,
}

/// `bootstrap-node`: adds the empty node at `address`, and returns when it serves.
pub async fn bootstrap(cluster: &Cluster, address: &str, options: OperationOptions, out: Output) -> Result<()> {
    let node = cluster.identify(address).await?;
    let name = node.name.clone();
    let class = node.class;
    let Some(started) = start(cluster, Order::Bootstrap(node), options, out).await? else { return Ok(()) };

    if class == NodeClass::Ranked {
        watch_map(cluster, |status| has_begun_to_serve(status, &name, &started)).await?;
        return out.print(&started.preview, || {
            format!("{name} serves; `ecadmin wait` returns when it has all of its {}", size(started.preview.bytes))
        });
    }

    // A fast or an extension node is given no partitions, so it only has to join.
    wait_until_live(cluster, &name).await?;
    let next =
        if class == NodeClass::Fast { "fills as keys are written and read" } else { "sleeps until it is needed" };
    out.print(&started.preview, || format!("{name} has joined, and {next}"))
}

/// Whether a ranked node has got its first replica. It is an error if its bootstrap has ended without that.
fn has_begun_to_serve(status: &ClusterStatus, name: &str, bootstrap: &Started) -> Result<bool> {
    if let Some(operation) = status.operation(bootstrap.id) {
        return Ok(operation.moves_done > 0);
    }

    let had_nothing_to_move = bootstrap.preview.moves == 0;
    match status.live_node(name) {
        Some(node) if node.replicas > 0 || had_nothing_to_move => Ok(true),
        _ => bail!("the bootstrap ended before {name} served; it is a member, and `ecadmin rebalance` fills it"),
    }
}

/// `bootstrap-node --replace`: puts the empty node at `address` in the place of the member that has its name.
pub async fn replace(cluster: &Cluster, address: &str, options: OperationOptions, out: Output) -> Result<()> {
    let node = cluster.identify(address).await?;
    let name = node.name.clone();
    let Some(Started { preview, .. }) = start(cluster, Order::Replace(node), options, out).await? else {
        return Ok(());
    };

    wait_until_live(cluster, &name).await?;
    out.print(&preview, || {
        format!("{name} has taken its place; `ecadmin wait` returns when it has all of its {}", size(preview.bytes))
    })
}

async fn wait_until_live(cluster: &Cluster, name: &str) -> Result<()> {
    watch_map(cluster, |status| Ok(status.live_node(name).is_some())).await?;
    Ok(())
}

/// `decommission-node`: moves every copy off a node, and returns when it has left.
pub async fn decommission(cluster: &Cluster, name: &str, options: OperationOptions, out: Output) -> Result<()> {
    let Some(started) = start(cluster, Order::Decommission(name.to_owned()), options, out).await? else {
        return Ok(());
    };

    let status = watch(cluster, None, |status| Ok(status.operation(started.id).is_none())).await?;
    ensure!(!status.has_node(name), "the decommission of {name} was cancelled");
    out.print(&started.preview, || format!("{name} has left, and can be switched off"))
}

/// `rebalance`: brings every node to its quota.
pub async fn rebalance(cluster: &Cluster, options: OperationOptions, out: Output) -> Result<()> {
    run_rebalance(cluster, Order::Rebalance(RebalanceRequest {}), options, out).await
}

/// `ranks set`: gives a node another rank, and rebalances.
pub async fn set_rank(
    cluster: &Cluster,
    node: String,
    rank: u32,
    options: OperationOptions,
    out: Output,
) -> Result<()> {
    run_rebalance(cluster, Order::Rerank(Rerank { node, rank }), options, out).await
}

/// `ranks primaries`: changes the number of primaries, and rebalances.
pub async fn set_primaries(cluster: &Cluster, count: u32, options: OperationOptions, out: Output) -> Result<()> {
    run_rebalance(cluster, Order::Primaries(count), options, out).await
}

/// Gives an order that starts a rebalance, and waits for its end.
async fn run_rebalance(cluster: &Cluster, order: Order, options: OperationOptions, out: Output) -> Result<()> {
    let Some(started) = start(cluster, order, options, out).await? else { return Ok(()) };

    // A later rebalance takes the place of an earlier one, so this waits for any rebalance and not for one id.
    watch(cluster, None, |status| Ok(!status.is_rebalancing())).await?;
    out.print(&started.preview, || "the rebalance is over".to_owned())
}

/// Gives an order, and returns the operation if the command is to wait for it.
///
/// After `--dry-run` or `--no-wait` it prints the command's result and returns `None`.
async fn start(cluster: &Cluster, order: Order, options: OperationOptions, out: Output) -> Result<Option<Started>> {
    let preview = send_order(cluster, order, options.dry_run).await?;

    let Some(id) = preview.operation else {
        out.print(&preview, || describe_preview(&preview))?;
        return Ok(None);
    };

    if options.no_wait {
        out.print(&preview, || format!("operation {id} has begun"))?;
        return Ok(None);
    }

    Ok(Some(Started { id, preview }))
}

/// Asks the coordinators to carry out an order, or with `dry_run` only to plan it.
pub async fn send_order(cluster: &Cluster, order: Order, dry_run: bool) -> Result<Preview> {
    let request = &OperateRequest { dry_run, operation: Some(order) };
    Ok(cluster.admin(|mut admin| async move { admin.operate(request.clone()).await }).await?)
}

fn describe_preview(preview: &Preview) -> String {
    let moves = counted(preview.moves.into(), "replica");
    let bytes = size(preview.bytes);
    let seconds = preview.seconds.ceil();
    let mut text = format!("would move {moves}, {bytes}, in about {seconds:.0} s at the copy rate");
    if !preview.wake.is_empty() {
        text += &format!("\nwould wake {} meanwhile", preview.wake.join(", "));
    }

    let rows = preview.nodes.iter().map(|node| [node.name.clone(), size(node.bytes_in), size(node.bytes_out)]);
    let transfers = table(["NODE", ">GAINS", ">LOSES"], rows);
    format!("{text}\n\n{transfers}\n\nto go ahead, leave out --dry-run")
}

/// `operations list`: shows the operations that are running.
pub async fn list(cluster: &Cluster, out: Output) -> Result<()> {
    let operations = cluster.status().await?.operations;
    out.print(&operations, || {
        if operations.is_empty() {
            return "no operation is running".to_owned();
        }
        table([">ID", "KIND", "NODE", "PHASE", ">MOVES", ">LEFT", "WAITING FOR"], operations.iter().map(operation_row))
    })
}

fn operation_row(operation: &OperationStatus) -> [String; 7] {
    let all_moves = operation.moves_done + operation.moves_left;
    [
        operation.id.to_string(),
        operation.kind.clone(),
        operation.node.clone().unwrap_or_default(),
        operation.phase.clone(),
        format!("{}/{all_moves}", operation.moves_done),
        size(operation.bytes_left),
        operation.waiting.clone(),
    ]
}

/// `operations cancel`: stops an operation. What it has moved stays moved.
pub async fn cancel(cluster: &Cluster, operation: u64, out: Output) -> Result<()> {
    let changed = cluster.admin(|mut admin| async move { admin.cancel(CancelRequest { operation }).await }).await?;
    out.print(&changed, || format!("operation {operation} is cancelled; `ecadmin rebalance` evens out what it leaves"))
}
