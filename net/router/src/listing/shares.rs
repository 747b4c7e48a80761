//! Decides which node lists which partitions.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use ebb_common::{ClusterMap, Epoch, FeatureLevel, NodeId, TokenRange};

use crate::locked;
use crate::tries::reader_in_turn;

/// The partitions that one node is to list.
#[derive(Clone, Default)]
pub(super) struct Share {
    /// The epoch of the map, if they are all the partitions whose lister the node is in that map.
    pub epoch: Option<Epoch>,
    /// Their ranges, if there is no epoch.
    pub ranges: Vec<TokenRange>,
    /// The part of the listed keys that they can be expected to hold, from 0 to 1.
    pub part: f64,
}

pub(super) type Shares = BTreeMap<NodeId, Share>;

/// The shares for the first try at a page of the whole hash space, which are worked out once for each map.
#[derive(Default)]
pub(crate) struct CachedShares(Mutex<Option<(Epoch, Arc<Shares>)>>);

impl CachedShares {
    /// Picks a reader for each partition that has some of `tokens`. `turn` is the number of tries that have failed.
    pub(super) fn share_out(&self, map: &ClusterMap, tokens: TokenRange, turn: u32) -> Arc<Shares> {
        // A later try names its ranges, so that it succeeds even if the nodes' maps differ from this one.
        if turn > 0 || tokens != TokenRange::ALL {
            return Arc::new(by_ranges(map, tokens, turn));
        }

        let mut cached = locked(&self.0);
        if let Some((epoch, shares)) = &*cached
            && *epoch == map.epoch
        {
            return shares.clone();
        }
        let shares = Arc::new(by_epoch(map).unwrap_or_else(|| by_ranges(map, tokens, turn)));
        *cached = Some((map.epoch, shares.clone()));
        shares
    }
}

/// Gives each partition to its lister. Returns `None` if a lister is not on, or may be of the first release, which
/// would take a request without ranges for a listing of nothing.
fn by_epoch(map: &ClusterMap) -> Option<Shares> {
    map.require(FeatureLevel::RECORDED_RELEASES).ok()?;
    let mut shares = Shares::new();
    for partition in &map.partitions {
        let share = shares.entry(partition.lister()).or_default();
        share.epoch = Some(map.epoch);
        share.part += partition.share_of_keys();
    }
    shares.keys().all(|&id| map.is_on(id)).then_some(shares)
}

fn by_ranges(map: &ClusterMap, tokens: TokenRange, turn: u32) -> Shares {
    let whole: f64 = map.partitions_in(tokens).map(|partition| partition.share_of_keys()).sum();
    let mut shares = Shares::new();
    for partition in map.partitions_in(tokens) {
        let share = shares.entry(reader_in_turn(map, partition, turn)).or_default();
        share.ranges.push(partition.range);
        share.part += partition.share_of_keys() / whole;
    }
    shares
}
