//! Decides whose promises a candidate needs beyond the first. It implements the part on promises of "A restart" in
//! `docs/protocol.md`.
//!
//! One promise fences a generation, but its log may be from a data directory that was put back. Every holder had each
//! committed write, so the candidate then asks the other holders too, and picks the log that reaches furthest.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{Generation, LogDoubt, NodeId, NodeState, Partition, Tails};

use crate::context::Context;

/// How long a candidate waits for a holder that the new generation could start without, unless it is plain sooner
/// that the holder is away.
const PATIENCE: Duration = Duration::from_secs(3);

/// The holders of a fenced generation whose promises the candidate must still wait for. `waited` is how long it has
/// been a candidate.
pub(super) fn still_needed(
    earlier: &Generation,
    promises: &BTreeMap<NodeId, Tails>,
    waited: Duration,
    partition: &Partition,
    cx: &Context,
) -> Vec<NodeId> {
    let given = || earlier.holders.iter().filter_map(|holder| promises.get(holder));
    if given().any(|promise| promise.doubt.is_none()) {
        return Vec::new();
    }

    let silent = earlier.holders.iter().copied().filter(|id| !promises.contains_key(id) && !cx.map.is_lost(*id));

    // Going on would lose acknowledged writes, so the partition waits for as long as it takes.
    if given().all(|promise| promise.doubt == Some(LogDoubt::PutBack)) {
        return silent.collect();
    }

    // A restart alone must not make the partition wait for nodes that are away.
    silent.filter(|&id| partition.write.contains(&id) || (waited < PATIENCE && may_answer(id, cx))).collect()
}

fn may_answer(id: NodeId, cx: &Context) -> bool {
    let is_off = cx.map.node(id).is_none_or(|node| node.state == NodeState::Off);
    !is_off && !cx.leases.is_unreachable(id)
}
