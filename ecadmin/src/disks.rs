//! `ranks disks`: shows the disk that each rank needs in the equal-work layout. See `docs/resizing.md`.

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use ebb_common::Layout;
use ebb_common::placement::{Quota, quotas};
use serde::Serialize;

use crate::cluster::Cluster;
use crate::inspect::fetch_partitions;
use crate::output::{Output, size, table};

/// A disk must be this much larger than its data, for compaction and for the writes that a node takes as a stand-in.
const HEADROOM: f64 = 1.25;
/// How many sizes of disk are on offer if the user names none.
const DEFAULT_SIZE_COUNT: u32 = 4;

/// One entry of the command's JSON. The sizes are in bytes.
#[derive(Serialize)]
struct RankDisk {
    rank: usize,
    /// The node that has the rank, or one of those that share it.
    name: String,
    /// The node's share of the data, with the headroom.
    needs: u64,
    /// The smallest disk on offer that holds that much.
    disk: u64,
    /// What the node can store today.
    capacity: u64,
}

impl RankDisk {
    fn row(&self) -> [String; 5] {
        [self.rank.to_string(), self.name.clone(), size(self.needs), size(self.disk), size(self.capacity)]
    }
}

/// `data` is the amount to hold before replication. Without it, the amount is what the cluster stores.
pub async fn show(cluster: &Cluster, data: Option<ByteSize>, sizes: &[ByteSize], out: Output) -> Result<()> {
    let map = cluster.map().await?;
    ensure!(map.layout == Layout::EqualWork, "in the uniform layout quotas follow the disks, so any sizes will do");

    let data = match data {
        Some(data) => data.0,
        None => fetch_partitions(cluster, None).await?.iter().map(|partition| partition.bytes).sum(),
    };
    let settings = &map.settings;
    let quotas =
        quotas(&Vec::from_iter(&map.nodes), settings.power_by(), settings.primaries as usize, map.replicas as usize);
    let need = |quota: &Quota| (quota.share * data as f64 * HEADROOM).ceil() as u64;
    let needs: Vec<u64> = quotas.iter().map(need).collect();
    let disks = round_up(&needs, sizes)?;

    let mut ranks = Vec::new();
    let in_rank_order =
        (1..).zip(map.ranks()).flat_map(|(rank, nodes)| nodes.into_iter().map(move |node| (rank, node)));
    for (index, (rank, node)) in in_rank_order.enumerate() {
        ranks.push(RankDisk {
            rank,
            name: node.name.clone(),
            needs: needs[index],
            disk: disks[index],
            capacity: node.capacity,
        });
    }
    out.print(&ranks, || {
        let table = table([">RANK", "NAME", ">NEEDS", ">DISK", ">HAS"], ranks.iter().map(RankDisk::row));
        format!("for {} of data, with a quarter to spare\n\n{table}", size(data))
    })
}

/// Picks for each need the smallest of `sizes` that holds it.
///
/// With no `sizes`, the disks on offer are the largest need, half of it, half of that, and so on.
fn round_up(needs: &[u64], sizes: &[ByteSize]) -> Result<Vec<u64>> {
    let largest_need = needs.iter().copied().max().unwrap_or(0);
    let on_offer: Vec<u64> = if sizes.is_empty() {
        (0..DEFAULT_SIZE_COUNT).map(|halvings| largest_need.div_ceil(1 << halvings)).collect()
    } else {
        sizes.iter().map(|size| size.0).collect()
    };

    let none_fits = || format!("no size on offer holds the {} that one rank needs", size(largest_need));
    let mut disks = Vec::new();
    for &need in needs {
        let smallest_that_fits = on_offer.iter().copied().filter(|&disk| disk >= need).min();
        disks.push(smallest_that_fits.with_context(none_fits)?);
    }
    Ok(disks)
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
