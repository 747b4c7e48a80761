//! `ranks disks`: the disk that each rank needs.

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use ebb_common::Layout;
use ebb_common::placement::shares;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::inspect::fetch_partitions;
use crate::output::{Output, size, table};

/// Room for compaction, and for the writes that a node takes as a stand-in.
const HEADROOM: f64 = 1.25;
const DEFAULT_SIZES: u32 = 4;

#[derive(Serialize)]
struct Row {
    rank: usize,
    name: String,
    needs: u64,
    disk: u64,
    capacity: u64,
}

/// The smallest of `sizes` that holds each need. Without sizes, the largest need and halves of it.
fn round_up(needs: &[u64], sizes: &[ByteSize]) -> Result<Vec<u64>> {
    let largest = needs.iter().copied().max().unwrap_or(0);
    let halves = (0..DEFAULT_SIZES).map(|halvings| largest.div_ceil(1 << halvings));
    let sizes: Vec<u64> = if sizes.is_empty() { halves.collect() } else { sizes.iter().map(|size| size.0).collect() };
    let fit = |&need: &u64| sizes.iter().copied().filter(|&size| size >= need).min();
    needs
        .iter()
        .map(fit)
        .collect::<Option<_>>()
        .with_context(|| format!("no size on offer holds the {} that one rank needs", size(largest)))
}

pub async fn show(cluster: &Cluster, data: Option<ByteSize>, sizes: &[ByteSize], out: Output) -> Result<()> {
    let map = cluster.map().await?;
    ensure!(map.layout == Layout::EqualWork, "in the uniform layout quotas follow the disks, so any sizes will do");
    let data = match data {
        Some(data) => data.0,
        None => fetch_partitions(cluster, None).await?.iter().map(|partition| partition.bytes).sum(),
    };
    let shares = shares(&vec![1; map.nodes.len()], map.settings.primaries as usize, map.replicas as usize);
    let needs: Vec<u64> = shares.into_iter().map(|share| (share * data as f64 * HEADROOM).ceil() as u64).collect();
    let disks = round_up(&needs, sizes)?;
    let row = |(index, node): (usize, &ebb_common::Node)| Row {
        rank: index + 1,
        name: node.name.clone(),
        needs: needs[index],
        disk: disks[index],
        capacity: node.capacity,
    };
    let rows: Vec<Row> = map.nodes.iter().enumerate().map(row).collect();
    let lines =
        rows.iter().map(|it| [it.rank.to_string(), it.name.clone(), size(it.needs), size(it.disk), size(it.capacity)]);
    out.print(&rows, || {
        format!(
            "for {} of data, with a quarter to spare\n\n{}",
            size(data),
            table([">RANK", "NAME", ">NEEDS", ">DISK", ">HAS"], lines)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn needs_round_up_to_a_few_sizes() {
        assert_eq!(round_up(&[800, 401, 400, 150, 20], &[]).unwrap(), [800, 800, 400, 200, 100]);
        assert_eq!(round_up(&[800, 300], &[ByteSize(320), ByteSize(1000)]).unwrap(), [1000, 320]);
        assert!(round_up(&[800], &[ByteSize(320)]).is_err());
    }
}
