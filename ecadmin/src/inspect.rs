//! The commands that show the cluster's state.

use anyhow::{Context, Result};
use ebb_common::{Key, Token};
use ebb_proto::v1::{AuditRequest, DirtyRequest, EpochsRequest, PartitionStatus, PartitionsRequest, Status};
use jiff::Timestamp;
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::{Output, counted, plain, size, table};

pub async fn status(cluster: &Cluster, out: Output) -> Result<()> {
    let status = cluster.status(true).await?;
    out.print(&status, || describe(&status))
}

/// The line on the feature level and the coordinators' releases. A leader of release 0.1.0 reports neither.
fn describe_releases(status: &Status) -> Option<String> {
    if status.feature_level == 0 {
        return None;
    }
    let coordinators: Vec<String> = status
        .coordinators
        .iter()
        .map(|coordinator| format!("{} at {}", coordinator.release, coordinator.address))
        .collect();
    Some(format!("features level {}; the coordinators run {}", status.feature_level, coordinators.join(", ")))
}

fn describe(status: &Status) -> String {
    let on = status.nodes_on;
    let mut lines = vec![
        format!("health   {}; {}", status.health, status.summary),
        format!(
            "power    {on} of {} nodes on (level {}, floor {}), {}",
            status.ranked_nodes(),
            status.power_level,
            status.power_floor,
            [&*status.power_mode, &status.power_reason].join(": ").trim_end_matches(": ")
        ),
        format!("dirty    {}; {} copied so far", counted(status.dirty_entries, "entry"), size(status.copied_bytes)),
        format!("epoch    {}", status.epoch),
    ];
    lines.extend(describe_releases(status));
    lines.extend((status.loans > 0).then(|| format!("loans    {}", status.loans)));
    lines.extend(status.warnings.iter().map(|warning| format!("warning  {warning}")));
    lines.extend(status.waiting.iter().map(|waiting| format!("waiting  {waiting}")));
    lines.extend(status.advice.iter().map(|advice| format!("advice   {advice}")));
    let rows = status.nodes.iter().map(|node| {
        let (name, role, state, note) = (node.name.clone(), node.role.clone(), node.state.clone(), node.note.clone());
        [
            if node.rank > 0 { node.rank.to_string() } else { String::new() },
            name,
            role,
            state,
            node.replicas.to_string(),
            size(node.bytes),
            node.reads.to_string(),
            node.release.clone(),
            note,
        ]
    });
    let nodes = table([">RANK", "NAME", "ROLE", "STATE", ">REPLICAS", ">STORED", ">READS", "RELEASE", ""], rows);
    format!("{}\n\n{nodes}", lines.iter().map(|line| plain(line)).collect::<Vec<_>>().join("\n"))
}

pub async fn fetch_partitions(cluster: &Cluster, holding: Option<Token>) -> Result<Vec<PartitionStatus>> {
    let request = PartitionsRequest { token: holding.map(|token| token.0) };
    Ok(cluster.admin(|mut admin| async move { admin.get_partitions(request).await }).await?.partitions)
}

fn partition_table(partitions: &[PartitionStatus]) -> String {
    let rows = partitions.iter().map(|it| {
        let [homes, read, write, parked] = [&it.homes, &it.read, &it.write, &it.parked].map(|names| names.join(","));
        [
            Token(it.start).to_string(),
            size(it.bytes),
            it.generation.to_string(),
            it.leader.clone(),
            homes,
            read,
            write,
            parked,
            it.fast
                .iter()
                .cloned()
                .chain(it.loans.iter().map(|it| format!("{} ({})", it.borrower, it.stage)))
                .collect::<Vec<_>>()
                .join(","),
        ]
    });
    table(["START", ">STORED", ">GENERATION", "LEADER", "HOMES", "READ", "WRITE", "PARKED", "EXTRA"], rows)
}

pub async fn partitions(cluster: &Cluster, out: Output) -> Result<()> {
    let partitions = fetch_partitions(cluster, None).await?;
    out.print(&partitions, || partition_table(&partitions))
}

pub async fn locate(cluster: &Cluster, bucket: &str, key: &str, out: Output) -> Result<()> {
    let token = Key::new(bucket, key)?.token();
    let partitions = fetch_partitions(cluster, Some(token)).await?;
    let mut document = serde_json::to_value(partitions.first().context("no partition holds the key")?)?;
    document["token"] = token.0.into();
    out.print(&document, || format!("token {token}\n\n{}", partition_table(&partitions)))
}

pub async fn epochs(cluster: &Cluster, out: Output) -> Result<()> {
    let epochs = cluster.admin(|mut admin| async move { admin.get_epochs(EpochsRequest {}).await }).await?.epochs;
    let rows = epochs.iter().map(|it| {
        [
            it.epoch.to_string(),
            it.on.len().to_string(),
            it.asleep.len().to_string(),
            it.down.len().to_string(),
            it.reason.clone(),
        ]
    });
    out.print(&epochs, || table([">EPOCH", ">ON", ">ASLEEP", ">DOWN", "REASON"], rows))
}

pub async fn dirty(cluster: &Cluster, limit: u32, out: Output) -> Result<()> {
    let dirty = cluster.admin(|mut admin| async move { admin.get_dirty(DirtyRequest { limit }).await }).await?;
    let rows = dirty.entries.iter().map(|entry| {
        let key = entry.key.clone().unwrap_or_else(|| "(the whole partition)".to_owned());
        [entry.epoch.to_string(), Token(entry.partition).to_string(), entry.bucket.clone().unwrap_or_default(), key]
    });
    out.print(&dirty, || match dirty.total {
        0 => "the dirty table is empty".to_owned(),
        total => format!(
            "{}\n\n{} of {total} entries",
            table([">EPOCH", "PARTITION", "BUCKET", "KEY"], rows),
            dirty.entries.len()
        ),
    })
}

pub async fn audit(cluster: &Cluster, out: Output) -> Result<()> {
    let acts = cluster.admin(|mut admin| async move { admin.get_audit(AuditRequest {}).await }).await?.acts;
    let time = |seconds| Timestamp::from_second(seconds).unwrap_or_default().to_string();
    let rows: Vec<_> = acts.into_iter().map(|act| [time(act.unix_seconds), act.who, act.what]).collect();
    let document: Vec<_> =
        rows.iter().map(|[time, who, what]| json!({ "time": time, "who": who, "what": what })).collect();
    out.print(&document, || table(["TIME", "WHO", "WHAT"], rows))
}
