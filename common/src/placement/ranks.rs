//! Groups nodes into machines and into ranks. See "Ranks" in `docs/machines.md`.

use rustc_hash::FxHashMap;

use crate::Node;
use crate::settings::PowerBy;

/// The nodes of one machine or of one rank. It is never empty.
pub type Group<'a> = Vec<&'a Node>;

/// The machines of these nodes, in the order of their first nodes.
pub fn machines<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Vec<Group<'a>> {
    let mut index_of: FxHashMap<&str, usize> = FxHashMap::default();
    let mut machines: Vec<Group> = Vec::new();
    for node in nodes {
        let index = *index_of.entry(node.machine_name()).or_insert(machines.len());
        if index == machines.len() {
            machines.push(Vec::new());
        }
        machines[index].push(node);
    }
    machines
}

/// The ranks that these nodes make up, lowest first.
pub fn ranks<'a>(nodes: impl IntoIterator<Item = &'a Node>, power_by: PowerBy) -> Vec<Group<'a>> {
    let nodes: Vec<&Node> = nodes.into_iter().collect();
    let has_machines = nodes.iter().any(|node| node.machine.is_some());
    if power_by == PowerBy::Machine && has_machines {
        return machines(nodes);
    }
    nodes.into_iter().map(|node| vec![node]).collect()
}

/// Puts nodes in the order in which they get their ranks when a cluster is formed, or when `power_by` changes.
///
/// By machine, each machine's nodes stand together. By disk, the first `replicas` machines take turns, since a write
/// needs a disk of each of them at any power level. Every later machine follows whole, so that it can be switched off.
pub(crate) fn in_first_order(nodes: &[Node], power_by: PowerBy, replicas: usize) -> Vec<Node> {
    let machines = machines(nodes);
    let taking_turns = match power_by {
        PowerBy::Machine => 0,
        PowerBy::Disk => replicas.min(machines.len()),
    };
    let (first, later) = machines.split_at(taking_turns);

    let mut ordered: Vec<&Node> = Vec::new();
    for turn in 0..first.iter().map(Vec::len).max().unwrap_or(0) {
        ordered.extend(first.iter().filter_map(|machine| machine.get(turn)));
    }
    ordered.extend(later.iter().flatten());
    ordered.into_iter().cloned().collect()
}

/// A node's capacity as a weight, which is never zero.
pub(super) fn size_of(node: &Node) -> u128 {
    u128::from(node.capacity.max(1))
}

/// The weight of all the nodes of a group together.
pub(super) fn size_of_all(group: &[&Node]) -> u128 {
    group.iter().map(|node| size_of(node)).sum()
}
