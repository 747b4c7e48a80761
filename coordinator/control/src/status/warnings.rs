//! Lists the troubles of data nodes that an operator should look into.

use bytesize::ByteSize;
use ebb_common::limits::MAX_NAME_BYTES;
use ebb_common::{ClusterMap, Epoch, Node, NodeClass, NodeState, Run, scrub};

use super::View;

/// The most characters that are shown of an outsider's name or address, which nothing has checked yet.
const MOST_SHOWN_CHARS: usize = 2 * MAX_NAME_BYTES;
/// A disk that is merely slow seldom keeps its node waiting for this long.
const NOTABLE_STALL_MS: u64 = 5000;

impl View<'_> {
    pub(super) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for node in self.map.members() {
            if let Some(warning) = about_absence(node) {
                warnings.push(warning);
            }

            let name = &node.name;
            if node.state == NodeState::Off
                && let Some(failure) = self.controller.phases.hook_failure(node)
            {
                warnings.push(format!("{name} is asleep, but its disk may be spinning: {failure}"));
            }

            let Some(report) = self.recent_report(node) else { continue };

            if let Some(configured) = &report.machine
                && configured != node.machine_name()
            {
                warnings.push(format!(
                    "{name} says that it is on the machine {}, but it joined on {}, and copies are kept apart by that: \
                     put the disk back, or decommission it and add it anew",
                    shortened(configured),
                    node.machine_name()
                ));
            }

            if let Some(stall_ms) = report.disk_stall_ms.filter(|&stall_ms| stall_ms >= NOTABLE_STALL_MS) {
                let seconds = stall_ms / 1000;
                warnings.push(format!("{name} has waited {seconds} s for its disk, and so do its partitions' writes"));
            }

            // A fast node makes room by itself, by evicting.
            if report.room.full && node.class != NodeClass::Fast {
                let free = ByteSize(report.room.free_bytes);
                warnings.push(format!("{name} is full, with {free} free on its disk: delete keys, or add space"));
            }
            if report.run.is_some_and(|run| self.is_behind_after_put_back(node, run)) {
                warnings.push(format!(
                    "{name} has a data directory that was put back to an earlier state; it catches up once the \
                     other holders of its partitions answer"
                ));
            }
            if report.damaged {
                let warning = format!("{name} has a damaged store, and starts anew once other nodes have all its data");
                warnings.push(warning);
            }
        }
        warnings.extend(self.about_unusable_disks());
        warnings.extend(self.about_slow_scrub());
        warnings.extend(self.controller.releases.warnings(self.map));
        for outsider in self.controller.observations.outsiders(self.map, self.now) {
            warnings.push(about_outsider(self.map, &outsider.node));
        }
        warnings
    }

    fn is_behind_after_put_back(&self, node: &Node, run: Run) -> bool {
        let is_catching_up =
            || self.map.partitions.iter().any(|partition| partition.catching_up().any(|id| id == node.id));
        run.was_put_back && (!run.has_rejoined || is_catching_up())
    }

    /// Warns if the node that stores the most cannot be scrubbed in time.
    fn about_slow_scrub(&self) -> Option<String> {
        let stored_bytes = |node: &Node| self.controller.tallies.get(self.state, node.id).stored_bytes;
        let largest = self.map.members().max_by_key(|node| stored_bytes(node))?;
        let rate = ByteSize(scrub::needed_rate(stored_bytes(largest), &self.map.settings)?);
        Some(format!(
            "{} cannot be scrubbed within scrub_interval: raise that, or scrub_rate to over {rate}",
            largest.name
        ))
    }

    fn about_unusable_disks(&self) -> Vec<String> {
        let observations = &self.controller.observations;
        let mut warnings = Vec::new();
        for name in observations.unusable_disks.names(self.now) {
            let cause = match self.map.node_named(name) {
                Ok(member) => observations.disk_trouble(member, self.now),
                Err(_) => observations.unusable_disks.cause(name, self.now),
            };
            if let Some(cause) = cause {
                warnings.push(format!("{name} cannot use its disk: {cause}"));
            }
        }
        warnings
    }
}

/// Warns of a ranked node that did not wake, or of an extra node that is down.
fn about_absence(node: &Node) -> Option<String> {
    let name = &node.name;
    match node.class {
        NodeClass::Ranked if node.state == NodeState::Unwoken => {
            Some(format!("{name} did not wake, so the next rank is used in its place"))
        }
        NodeClass::Fast | NodeClass::Extension if node.state.is_down() => {
            Some(format!("{name} is down, so the homes answer its reads"))
        }
        _ => None,
    }
}

/// Says what to do about a node that reports but is not a member.
fn about_outsider(map: &ClusterMap, node: &Node) -> String {
    let name = shortened(&node.name);
    let address = shortened(&node.address);
    let has_been_a_member = node.since != Epoch::ZERO;
    if has_been_a_member {
        format!("{name} at {address} is fenced: it has been removed or replaced, so switch it off or wipe it")
    } else if map.node_named(&node.name).is_ok() {
        format!("{name} is empty and counts as new: `ecadmin bootstrap-node {address} --replace` rebuilds it")
    } else {
        format!("{name} is not a member: `ecadmin bootstrap-node {address}` adds it")
    }
}

fn shortened(text: &str) -> String {
    text.chars().take(MOST_SHOWN_CHARS).collect()
}
