//! The commands that show the cluster's state: `status`, `partitions`, `locate`, `epochs`, `dirty` and `audit`.
//!
//! Most print the coordinators' reply as their JSON. "Operating" in `docs/cli.md` gives its fields.

use anyhow::{Context, Result};
use ebb_common::{Key, Token};
use ebb_proto::v1::{
    AuditRequest, DirtyEntry, DirtyRequest, EpochStatus, EpochsRequest, NodeStatus, PartitionStatus, PartitionsRequest,
    Status,
};
use jiff::Timestamp;
use serde_json::json;

use crate::cluster::Cluster;
use crate::lost;
use crate::output::{Output, counted, printable, size, table};

pub async fn status(cluster: &Cluster, out: Output) -> Result<()> {
    let mut status = cluster.fresh_status().await?;
    lost::name_objects(cluster, &mut status).await;
    out.print(&status, || {
        let overview: Vec<String> = overview_lines(&status).iter().map(|line| printable(line)).collect();
        let headings =
            [">RANK", "NAME", "ROLE", "STATE", ">REPLICAS", ">STORED", ">TO FREE", ">READS", "SCRUBBED", "RELEASE", ""];
        let nodes = table(headings, status.nodes.iter().map(node_row));
        format!("{}\n\n{nodes}", overview.join("\n"))
    })
}

/// The lines that `status` prints above the table of nodes.
fn overview_lines(status: &Status) -> Vec<String> {
    let mut lines = vec![
        format!("health   {}; {}", status.health, status.summary),
        format!("power    {}", describe_power(status)),
        format!("dirty    {}; {} copied so far", counted(status.dirty_entries, "entry"), size(status.copied_bytes)),
        format!("epoch    {}", status.epoch),
    ];
    // A leader of release 0.1.0 reports no feature level, releases or totals of space.
    if status.feature_level > 0 {
        lines.push(format!("features {}", describe_releases(status)));
        lines.push(format!("space    {}", describe_space(status)));
    }
    if status.loans > 0 {
        lines.push(format!("loans    {}", status.loans));
    }
    if status.healed_values + status.healing_rewrites > 0 {
        lines.push(format!("healed   {}", describe_healing(status)));
    }
    for warning in &status.warnings {
        lines.push(format!("warning  {warning}"));
    }
    for waiting in &status.waiting {
        lines.push(format!("waiting  {waiting}"));
    }
    for advice in &status.advice {
        lines.push(format!("advice   {advice}"));
    }
    lines
}

fn describe_space(status: &Status) -> String {
    let text = format!("{} live, {} to be freed", size(status.live_bytes), size(status.reclaimable_bytes));
    if status.uncollected_bytes == 0 {
        return text;
    }
    format!("{text}; {} of the live bytes are unused chunks, yet to be collected", size(status.uncollected_bytes))
}

fn describe_power(status: &Status) -> String {
    let Status { power_level, power_floor, power_mode, power_reason, .. } = status;
    let on = format!("{} of {} {} on", status.level_on(), status.highest_level(), status.level_unit());
    let text = format!("{on} (level {power_level}, floor {power_floor}), {power_mode}");
    if power_reason.is_empty() { text } else { format!("{text}: {power_reason}") }
}

fn describe_healing(status: &Status) -> String {
    let values = counted(status.healed_values, "damaged value");
    let rewrites = counted(status.healing_rewrites, "rewrite");
    let healed_nodes = status.nodes.iter().filter(|node| node.healed > 0);
    let names: Vec<String> = healed_nodes.map(|node| format!("{} on {}", node.healed, node.name)).collect();
    if names.is_empty() {
        return format!("{values}, and {rewrites} around bad blocks");
    }
    format!("{values}, and {rewrites} around bad blocks: {}", names.join(", "))
}

fn describe_releases(status: &Status) -> String {
    let mut coordinators = Vec::new();
    for coordinator in &status.coordinators {
        coordinators.push(format!("{} at {}", coordinator.release, coordinator.address));
    }
    format!("level {}; the coordinators run {}", status.feature_level, coordinators.join(", "))
}

fn node_row(node: &NodeStatus) -> [String; 11] {
    let is_on_a_named_machine = !node.machine.is_empty() && node.machine != node.name;
    let name = if is_on_a_named_machine { format!("{} on {}", node.name, node.machine) } else { node.name.clone() };
    // A fast or an extension node has no rank.
    let rank = if node.rank > 0 { node.rank.to_string() } else { String::new() };
    [
        rank,
        name,
        node.role.clone(),
        node.state.clone(),
        node.replicas.to_string(),
        size(node.bytes),
        size(node.reclaimable_bytes),
        node.reads.to_string(),
        day_of_last_scrub(node),
        node.release.clone(),
        node.note.clone(),
    ]
}

/// The day in UTC, or nothing if the coordinators do not know it.
fn day_of_last_scrub(node: &NodeStatus) -> String {
    match Timestamp::from_second(node.scrubbed_unix_seconds) {
        Ok(time) if node.scrubbed_unix_seconds != 0 => time.strftime("%F").to_string(),
        _ => String::new(),
    }
}

pub async fn partitions(cluster: &Cluster, out: Output) -> Result<()> {
    let partitions = fetch_partitions(cluster, None).await?;
    out.print(&partitions, || partition_table(&partitions))
}

/// `locate`: shows a key's token, and the partition that it lies in.
pub async fn locate(cluster: &Cluster, bucket: &str, key: &str, out: Output) -> Result<()> {
    let token = Key::new(bucket, key)?.token();
    let partitions = fetch_partitions(cluster, Some(token)).await?;
    let partition = partitions.first().context("no partition holds the key")?;

    let mut document = serde_json::to_value(partition)?;
    document["token"] = token.0.into();
    out.print(&document, || format!("token {token}\n\n{}", partition_table(&partitions)))
}

/// Fetches every partition's status, or with a `token` only that of the partition which it lies in.
pub async fn fetch_partitions(cluster: &Cluster, token: Option<Token>) -> Result<Vec<PartitionStatus>> {
    let request = PartitionsRequest { token: token.map(|token| token.0) };
    Ok(cluster.admin(|mut admin| async move { admin.get_partitions(request).await }).await?.partitions)
}

fn partition_table(partitions: &[PartitionStatus]) -> String {
    let headings = ["START", ">STORED", ">GENERATION", "LEADER", "HOMES", "READ", "WRITE", "PARKED", "EXTRA"];
    table(headings, partitions.iter().map(partition_row))
}

fn partition_row(partition: &PartitionStatus) -> [String; 9] {
    let mut extra_readers = Vec::new();
    if let Some(fast_node) = &partition.fast {
        extra_readers.push(fast_node.clone());
    }
    for loan in &partition.loans {
        extra_readers.push(format!("{} ({})", loan.borrower, loan.stage));
    }

    [
        Token(partition.start).to_string(),
        size(partition.bytes),
        partition.generation.to_string(),
        partition.leader.clone(),
        partition.homes.join(","),
        partition.read.join(","),
        partition.write.join(","),
        partition.parked.join(","),
        extra_readers.join(","),
    ]
}

/// `epochs`: shows the epochs in which a node's state changed.
pub async fn epochs(cluster: &Cluster, out: Output) -> Result<()> {
    let epochs = cluster.admin(|mut admin| async move { admin.get_epochs(EpochsRequest {}).await }).await?.epochs;
    out.print(&epochs, || table([">EPOCH", ">ON", ">ASLEEP", ">DOWN", "REASON"], epochs.iter().map(epoch_row)))
}

fn epoch_row(epoch: &EpochStatus) -> [String; 5] {
    [
        epoch.epoch.to_string(),
        epoch.on.len().to_string(),
        epoch.asleep.len().to_string(),
        epoch.down.len().to_string(),
        epoch.reason.clone(),
    ]
}

/// `dirty`: shows the oldest entries of the dirty table, up to `limit`.
pub async fn dirty(cluster: &Cluster, limit: u32, out: Output) -> Result<()> {
    let dirty = cluster.admin(|mut admin| async move { admin.get_dirty(DirtyRequest { limit }).await }).await?;
    out.print(&dirty, || {
        if dirty.total == 0 {
            return "the dirty table is empty".to_owned();
        }
        let entries = table([">EPOCH", "PARTITION", "BUCKET", "KEY"], dirty.entries.iter().map(dirty_row));
        format!("{entries}\n\n{} of {} entries", dirty.entries.len(), dirty.total)
    })
}

fn dirty_row(entry: &DirtyEntry) -> [String; 4] {
    let bucket = entry.bucket.clone().unwrap_or_default();
    let key = entry.key.clone().unwrap_or_else(|| "(the whole partition)".to_owned());
    [entry.epoch.to_string(), Token(entry.partition).to_string(), bucket, key]
}

/// `audit`: shows the audit trail, oldest first.
pub async fn audit(cluster: &Cluster, out: Output) -> Result<()> {
    let acts = cluster.admin(|mut admin| async move { admin.get_audit(AuditRequest {}).await }).await?.acts;

    let mut document = Vec::new();
    let mut rows = Vec::new();
    for act in acts {
        let time = Timestamp::from_second(act.unix_seconds).unwrap_or_default().to_string();
        document.push(json!({ "time": time, "who": act.who, "what": act.what }));
        rows.push([time, act.who, act.what]);
    }
    out.print(&document, || table(["TIME", "WHO", "WHAT"], rows))
}
