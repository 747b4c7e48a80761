//! `verify`: reads every copy on a node that is on, checks it against its CRCs, and compares it with the others.
//!
//! The cluster goes on taking writes meanwhile, so a difference between copies counts only if it lasts.
//!
//! A node heals whatever damage a read meets, so checking is all that it takes to start a repair.

mod compare;
mod replica;

use std::collections::{BTreeMap, HashMap};
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use compare::{Sample, find_fault};
use ebb_common::{ClusterMap, Key, NodeId, Partition, TokenRange};
use ebb_net::Link;
use ebb_proto::internal::Inspection;
use futures::StreamExt;
use futures::future::try_join_all;
use replica::Replica;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::output::{Output, counted, note, printable, progress_bar};
use crate::watch::watch;

const PARTITIONS_AT_ONCE: usize = 4;
const MAX_DETAILS: usize = 100;

/// What has been found so far. The total over all partitions is the command's JSON.
#[derive(Default, Serialize)]
struct Findings {
    /// How many keys were seen on a current copy.
    checked: u64,
    /// How many records were read, over all the copies.
    copies: u64,
    /// How many keys are damaged, or differ between copies.
    mismatches: u64,
    /// Says what is wrong with each of the first [`MAX_DETAILS`] of those keys.
    details: Vec<String>,
    /// With `--repair`, how many keys were wrong and are no longer.
    #[serde(skip_serializing_if = "Option::is_none")]
    repaired: Option<u64>,
    /// The partitions that the wrong keys lie in.
    #[serde(skip)]
    wrong_ranges: Vec<TokenRange>,
}

impl Findings {
    fn add_mismatch(&mut self, detail: String) {
        self.mismatches += 1;
        if self.details.len() < MAX_DETAILS {
            self.details.push(detail);
        }
    }

    fn merge(&mut self, other: Findings) {
        self.checked += other.checked;
        self.copies += other.copies;
        self.mismatches += other.mismatches;
        self.details.extend(other.details);
        self.details.truncate(MAX_DETAILS);
        self.wrong_ranges.extend(other.wrong_ranges);
    }

    fn note_details(&self) {
        for detail in &self.details {
            note(printable(detail));
        }
    }

    /// Prints the totals, and fails if any key is wrong.
    fn conclude(&self, out: Output) -> Result<()> {
        out.print(self, || {
            let keys = counted(self.checked, "key");
            let copies = counted(self.copies, "copy");
            let repaired = self.repaired.map(|count| format!("{count} repaired, ")).unwrap_or_default();
            format!("checked {keys} in {copies}: {repaired}{} wrong", self.mismatches)
        })?;
        ensure!(self.mismatches == 0, "the replicas of {} differ or are damaged", counted(self.mismatches, "key"));
        Ok(())
    }
}

pub async fn run(cluster: &Cluster, out: Output) -> Result<()> {
    check(cluster, &[TokenRange::ALL]).await?.conclude(out)
}

/// `verify --repair`: checks, waits for the healing that this has set off, and checks again what was wrong.
pub async fn repair(cluster: &Cluster, out: Output) -> Result<()> {
    let mut findings = check(cluster, &[TokenRange::ALL]).await?;
    let found = findings.mismatches;

    // Healing may wake a sleeper whose copy is damaged too, so the checks go on for as long as something is healed.
    let mut healed_before = None;
    while findings.mismatches > 0 {
        let healed = wait_for_healing(cluster).await?;
        if healed_before.replace(healed) == Some(healed) {
            break;
        }
        note(format!("checking {} again", counted(findings.wrong_ranges.len() as u64, "partition")));
        let Findings { mismatches, details, wrong_ranges, .. } = check(cluster, &findings.wrong_ranges).await?;
        findings = Findings { mismatches, details, wrong_ranges, ..findings };
    }

    findings.repaired = Some(found.saturating_sub(findings.mismatches));
    findings.conclude(out)
}

/// Returns how many values have ever been healed, once no node has more to try.
async fn wait_for_healing(cluster: &Cluster) -> Result<u64> {
    let status = watch(cluster, None, |status| Ok(status.reply.healing_nodes == 0)).await?;
    Ok(status.reply.healed_values)
}

/// Checks the partitions that share a token with one of `ranges`, and prints what is wrong in them.
async fn check(cluster: &Cluster, ranges: &[TokenRange]) -> Result<Findings> {
    let map = cluster.map().await?;
    let mut links = HashMap::new();
    for node in map.members_on() {
        links.insert(node.id, cluster.link(&node.address)?);
    }
    let in_ranges = ranges.iter().flat_map(|&range| map.partitions_in(range));
    let partitions: BTreeMap<TokenRange, &Partition> = in_ranges.map(|it| (it.range, it)).collect();

    // A node may fail midway. What was found until then is printed anyway.
    let mut findings = Findings::default();
    let outcome = check_partitions(&map, partitions.into_values().collect(), &links, &mut findings).await;
    findings.note_details();
    outcome?;
    Ok(findings)
}

/// After a failure it starts no further partition, lets those under way end, and returns the first failure.
async fn check_partitions(
    map: &ClusterMap,
    partitions: Vec<&Partition>,
    links: &HashMap<NodeId, Link>,
    total: &mut Findings,
) -> Result<()> {
    let bar = progress_bar(partitions.len() as u64, "partitions");
    let first_failure = OnceLock::new();
    let check = async |partition: &Partition| {
        let mut findings = Findings::default();
        if let Err(error) = check_partition(map, partition, links, &mut findings).await {
            first_failure.set(error).ok();
        }
        if findings.mismatches > 0 {
            findings.wrong_ranges.push(partition.range);
        }
        findings
    };

    let partitions = partitions.into_iter().take_while(|_| first_failure.get().is_none());
    let mut checks = futures::stream::iter(partitions).map(check).buffer_unordered(PARTITIONS_AT_ONCE);
    while let Some(findings) = checks.next().await {
        total.merge(findings);
        bar.inc(1);
    }
    drop(checks);

    match first_failure.into_inner() {
        Some(error) => Err(error),
        None => Ok(()),
    }
}

/// Reads the copies of a partition side by side, a page of each at a time.
async fn check_partition(
    map: &ClusterMap,
    partition: &Partition,
    links: &HashMap<NodeId, Link>,
    findings: &mut Findings,
) -> Result<()> {
    let mut replicas = Vec::new();
    for (&node, link) in links {
        if partition.has_records_on(node) {
            replicas.push(Replica { node_name: map.name(node), link, is_current: partition.is_current_on(node) });
        }
    }
    ensure!(
        replicas.iter().any(|replica| replica.is_current),
        "cannot verify partition {}: no current copy is on",
        partition.range.start
    );

    let mut after = None;
    loop {
        let reads = replicas.iter().map(|replica| replica.read_page(partition.range, after.clone()));
        let pages = try_join_all(reads).await?;

        // The pages end at different keys. What lies past the earliest end is read again in the next round.
        let earliest_end = pages.iter().filter_map(|page| page.stopped_at.clone()).min();
        for (key, samples) in group_by_key(&replicas, pages, earliest_end.as_ref()) {
            check_key(&key, &samples, findings).await?;
        }

        if earliest_end.is_none() {
            return Ok(());
        }
        after = earliest_end;
    }
}

/// Gives each key up to `last_key` one sample from every replica. `pages` has a page for each replica, in order.
fn group_by_key<'a>(
    replicas: &'a [Replica<'a>],
    pages: Vec<Inspection>,
    last_key: Option<&Key>,
) -> BTreeMap<Key, Vec<Sample<'a>>> {
    assert_eq!(pages.len(), replicas.len(), "each replica has given one page");
    let empty_samples = || replicas.iter().map(|replica| Sample { replica, record: None }).collect::<Vec<_>>();

    let mut keys = BTreeMap::new();
    for (index, page) in pages.into_iter().enumerate() {
        for record in page.records {
            if last_key.is_some() && record.key.as_ref() > last_key {
                continue;
            }
            let key = record.key.clone().unwrap_or_default();
            let samples = keys.entry(key).or_insert_with(empty_samples);
            samples[index].record = Some(record);
        }
    }
    keys
}

async fn check_key(key: &Key, samples: &[Sample<'_>], findings: &mut Findings) -> Result<()> {
    if samples.iter().any(|sample| sample.replica.is_current && sample.record.is_some()) {
        findings.checked += 1;
    }
    findings.copies += samples.iter().filter(|sample| sample.record.is_some()).count() as u64;

    if let Some(fault) = find_fault(key, samples).await? {
        findings.add_mismatch(format!("{}/{}: {fault}", key.bucket(), key.name()));
    }
    Ok(())
}
