//! Fills a hundred disks that are only counters, with the map, the candidates and the policy that ship.

use anyhow::{Context, Result};
use ebb_common::{ClusterMap, Layout, Node, NodeId, Partition};
use ebb_objects::{ChunkId, Holder, Policy, StandardPolicy, UploadId, rank};

const DISKS: u64 = 100;

/// The mean fill when the first disk is full. `room` is a disk's size in chunks.
pub fn fill(room: u32, replicas: u32, choices: u8, seed: u64) -> Result<f64> {
    let node = |id| Node { id: NodeId(id), name: format!("disk-{id}"), capacity: room.into(), ..Node::default() };
    let partitions = format!("initial_partitions={}", 32 * DISKS);
    let map = ClusterMap::form((0..DISKS).map(node).collect(), replicas, Layout::Uniform, &[partitions])?;
    let (mut disks, upload) = ([0; DISKS as usize], UploadId { began_ms: 0, nonce: seed, token: Default::default() });
    for index in 0.. {
        let holder = |id: &NodeId| {
            let mut holder = Holder::default();
            holder.fill = f64::from(disks[id.0 as usize]) / f64::from(room);
            holder
        };
        let cost =
            |partition: &Partition| StandardPolicy::Space.cost(&Vec::from_iter(partition.homes.iter().map(holder)));
        let (_, chosen) =
            *rank(&map, ChunkId { upload, run: 0, index }, choices, cost).first().context("no partition")?;
        chosen.homes.iter().for_each(|id| disks[id.0 as usize] += 1);
        if disks.contains(&room) {
            break;
        }
    }
    Ok(f64::from(disks.iter().sum::<u32>()) / f64::from(room) / DISKS as f64)
}
