//! Says which damaged values the nodes are fetching again, and which keys no copy has any more. See "Damage" in
//! `docs/disk-faults.md`.

use std::collections::BTreeSet;

use ebb_common::{Healing, Node};
use ebb_messages::v1::LostKey;

use super::View;

/// The most lost keys that a status names.
const MOST_NAMED: usize = 100;
/// How many of those its warning repeats.
const MOST_IN_A_WARNING: usize = 10;

/// The keys whose values every copy has lost.
pub(super) struct LostKeys {
    pub count: u64,
    /// The first few of them.
    pub named: Vec<LostKey>,
}

impl LostKeys {
    pub fn warning(&self) -> Option<String> {
        if self.count == 0 {
            return None;
        }
        let shown = self.named.iter().take(MOST_IN_A_WARNING);
        let mut names: Vec<String> = shown.map(|lost| format!("{}/{}", lost.bucket, lost.key)).collect();
        let unnamed = self.count.saturating_sub(names.len() as u64);
        if unnamed > 0 {
            names.push(format!("and {unnamed} more"));
        }
        Some(format!(
            "no copy in reach has the value of these keys, which fail until they are written or deleted: {}",
            names.join(", ")
        ))
    }
}

impl<'a> View<'a> {
    /// The nodes that are on and have something to say about healing, with what they said last. A heartbeat that is
    /// late must not make a key seem to be found.
    fn healing_reports(&self) -> impl Iterator<Item = (&'a Node, &'a Healing)> {
        let observations = &self.controller.observations;
        self.map.members_on().filter_map(|node| Some((node, observations.report(node.id)?.healing.as_ref()?)))
    }

    /// How many nodes have something left to try, or may have since their heartbeats are late. One that waits only for
    /// nodes that are down has not.
    pub(super) fn nodes_healing(&self) -> usize {
        let has_more_to_try = |healing: &Healing| healing.is_rewriting || !healing.needed.is_empty();
        let may_be_healing = |node: &&Node| match self.recent_report(node) {
            Some(report) => report.healing.as_ref().is_some_and(has_more_to_try),
            None => true,
        };
        self.map.members_on().filter(may_be_healing).count()
    }

    pub(super) fn lost_keys(&self) -> LostKeys {
        let counts = self.healing_reports().map(|(_, healing)| healing.lost_key_count);
        let keys = self.healing_reports().flat_map(|(_, healing)| &healing.lost_keys);
        let sorted: BTreeSet<_> = keys.map(|key| (key.bucket(), key.name())).collect();
        let named = sorted.into_iter().map(|(bucket, key)| LostKey { bucket: bucket.into(), key: key.into() });
        LostKeys { count: counts.fold(0, u64::saturating_add), named: named.take(MOST_NAMED).collect() }
    }

    /// The lines of `waiting` for the nodes that are healing.
    pub(super) fn lines_for_healing(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (node, healing) in self.healing_reports() {
            let name = &node.name;
            if healing.is_rewriting {
                lines.push(format!("{name} is rewriting a damaged part of its store"));
            }

            let values = match healing.sought_values {
                0 => continue,
                1 => "1 damaged value".to_owned(),
                count => format!("{count} damaged values"),
            };
            if healing.awaited_down.is_empty() {
                lines.push(format!("{name} is healing {values}"));
            } else {
                let down = self.map.names(&healing.awaited_down);
                lines
                    .push(format!("{name} is healing {values}, and waits for {down} to return or be given up as lost"));
            }
        }
        lines
    }
}
