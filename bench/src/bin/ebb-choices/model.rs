//! Fills a hundred disks that are only counters, with the map, the candidates and the policy that ship.

use anyhow::{Context, Result};
use ebb_common::{ClusterMap, Layout, Node, NodeId, Partition};
use ebb_objects::{ChunkId, Holder, Policy, StandardPolicy, UploadId, rank};

const DISKS: u64 = 100;

/// Stores the chunks of one endless upload until a disk is full, and returns the mean fill of the disks then. `room`
/// is a disk's size in chunks.
pub fn fill(room: u32, replicas: u32, choices: u8, seed: u64) -> Result<f64> {
    let node = |id| Node { id: NodeId(id), name: format!("disk-{id}"), capacity: room.into(), ..Node::default() };
    let partitions = format!("initial_partitions={}", 32 * DISKS);
    let map = ClusterMap::form((0..DISKS).map(node).collect(), replicas, Layout::Uniform, &[partitions])?;

    let upload = UploadId { began_ms: 0, nonce: seed, token: Default::default() };
    let mut chunks_on_disk = [0; DISKS as usize];
    for index in 0.. {
        let chunk = ChunkId { upload, run: 0, index };
        let candidates = rank(&map, chunk, choices, |partition: &Partition| cost(partition, &chunks_on_disk, room));
        let (_, cheapest) = *candidates.first().context("no partition")?;
        for home in &cheapest.homes {
            chunks_on_disk[home.0 as usize] += 1;
        }
        if chunks_on_disk.contains(&room) {
            break;
        }
    }

    let chunks: u32 = chunks_on_disk.iter().sum();
    Ok(f64::from(chunks) / f64::from(room) / DISKS as f64)
}

/// What the `space` policy makes of storing a chunk in this partition.
fn cost(partition: &Partition, chunks_on_disk: &[u32], room: u32) -> f64 {
    let mut holders = Vec::with_capacity(partition.homes.len());
    for home in &partition.homes {
        let mut holder = Holder::default();
        holder.fill = f64::from(chunks_on_disk[home.0 as usize]) / f64::from(room);
        holders.push(holder);
    }
    StandardPolicy::Space.cost(&holders)
}
