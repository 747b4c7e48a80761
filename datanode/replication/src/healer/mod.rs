//! Fetches again the values that this node's disk has lost. It implements "Healing" in `docs/protocol.md`.
//!
//! The store keeps a damaged record's key and version, and says that its value is lost. A version names one write, so
//! the same version from any other copy is the same value. Healing therefore needs no lease and no generation, and it
//! changes nothing about what a copy covers.

mod lost_values;
mod search;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::planted::Bug;
use ebb_common::{ClusterMap, Epoch, FetchReply, Healing, Key, NodeId, Partition, Time, Token, Version};
use tracing::{debug, info};

use self::lost_values::LostValues;
use self::search::Search;
use crate::context::Context;
use crate::replica::Replicas;
use crate::{LossChange, Operation};

/// The most fetches that a node has out at once for healing.
const MAX_IN_FLIGHT: usize = 4;
/// How often the searches are looked at when nothing has happened to them.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// The most keys that one report names as lost.
const MAX_NAMED_KEYS: usize = 20;

/// The lost values of one node, and the searches for them.
pub(crate) struct Healer {
    values: LostValues,
    /// One search for each replica that has a lost value, by the replica's first token.
    searches: BTreeMap<Token, Search>,
    /// The epoch of the map that `searches` was last fitted to, or `None` if a value has been lost since.
    fitted_to: Option<Epoch>,
    /// The searches need no attention before this time.
    next_look: Time,
    /// How many values have been healed in this run.
    healed: u64,
}

impl Healer {
    /// Starts with the records that the store had marked as lost before this run.
    pub fn new(lost: Vec<(Key, Version)>) -> Healer {
        let mut values = LostValues::default();
        for (key, version) in lost {
            values.add(key, version);
        }
        Healer { values, searches: BTreeMap::new(), fitted_to: None, next_look: Time::default(), healed: 0 }
    }

    pub fn healed(&self) -> u64 {
        self.healed
    }

    /// Takes in what the store says has become of one value. Returns the token of its key.
    pub fn on_change(&mut self, change: LossChange) -> Token {
        self.next_look = Time::default();
        match change {
            LossChange::Lost(key, version) => {
                let token = key.token();
                if let Some((_, search)) = self.searches.range_mut(..=token).next_back() {
                    search.on_new_loss(token);
                }
                self.fitted_to = None;
                self.values.add(key, version);
                token
            }
            LossChange::Healed(key, version) => {
                info!(bucket = ?key.bucket(), key = ?key.name(), %version, "value healed");
                self.healed += 1;
                self.values.remove(&key, version);
                key.token()
            }
            LossChange::Gone(key, version) => {
                self.values.remove(&key, version);
                key.token()
            }
        }
    }

    /// Sends the fetches that are due.
    pub fn advance(&mut self, replicas: &Replicas, cx: &mut Context) {
        let has_nothing_to_do = self.values.is_empty() && self.searches.is_empty();
        let is_fitted = self.fitted_to == Some(cx.map.epoch);
        if has_nothing_to_do || (is_fitted && cx.now < self.next_look) {
            return;
        }
        self.next_look = cx.now + LOOK_INTERVAL;

        self.searches.retain(|_, search| self.values.has_any_in(search.range()));
        if !is_fitted {
            self.fit_searches(replicas, cx.map);
        }

        for search in self.searches.values_mut() {
            search.check_timeout(cx);
        }
        let mut in_flight = self.searches.values().filter(|search| search.is_in_flight()).count();
        for (start, search) in &mut self.searches {
            if in_flight >= MAX_IN_FLIGHT {
                break;
            }
            if let Some(replica) = replicas.get(start)
                && !search.is_in_flight()
            {
                search.ask_next(&self.values, &replica.partition, cx);
                in_flight += usize::from(search.is_in_flight());
            }
        }
    }

    /// Leaves one search for each replica that has a lost value. A lost value among leftovers is about to be deleted,
    /// and gets none.
    fn fit_searches(&mut self, replicas: &Replicas, map: &ClusterMap) {
        let mut earlier = std::mem::take(&mut self.searches);
        for (&start, replica) in replicas {
            let partition = &replica.partition;
            if !self.values.has_any_in(partition.range) {
                continue;
            }
            let kept = earlier.remove(&start).filter(|search| search.range() == partition.range);
            let mut search = kept.unwrap_or_else(|| Search::new(partition));
            search.adopt(partition, map);
            self.searches.insert(start, search);
        }
        self.fitted_to = Some(map.epoch);
    }

    /// Whether this reply answers one of the healer's fetches.
    pub fn awaits(&self, reply: &FetchReply) -> bool {
        self.searches.get(&reply.range.start).is_some_and(|search| search.awaits(reply.id))
    }

    /// Stores the values that a reply has brought, and moves its search on.
    pub fn on_reply(&mut self, reply: FetchReply, cx: &mut Context) {
        let Some(search) = self.searches.get_mut(&reply.range.start) else { return };
        self.next_look = Time::default();
        cx.out.has_news = true;

        let Some(Outcome::Page(page)) = reply.outcome else {
            debug!(range = %reply.range.start, refusal = ?reply.outcome, "healing fetch declined by the source");
            search.on_refusal(reply.outcome, cx.now);
            return;
        };

        search.on_page(page.stopped_at.as_ref());
        for write in page.writes {
            if self.values.note_found(&write.key, write.version) {
                cx.out.write(Operation::Mend(write));
                // The other copy may be dropped as soon as this one counts as whole.
                cx.out.sync();
            }
        }
    }

    /// Whether this node must not call its copy current yet, though it has no gap.
    ///
    /// Once every home is current, the parked copies and the source of a move are dropped. One of those may have the
    /// only good bytes of a value that this copy lacks, so each is asked first.
    pub fn holds_back(&self, partition: &Partition, cx: &Context) -> bool {
        if !self.values.has_any_in(partition.range) || Bug::DropCopyBeforeHealing.is_planted() {
            return false;
        }

        if partition.is_current_on(cx.me) {
            return false;
        }

        // A partition without a reader serves no key at all, so its leader does not wait for a node that is down. The
        // other homes do, and that keeps the copy.
        let must_serve = partition.leader == cx.me && !cx.map.is_readable(partition);
        let is_worth_waiting_for = |id: &NodeId| !must_serve || !cx.map.is_down(*id);

        let source_of_move = partition.moving.map(|moving| moving.from);
        let is_due_to_go = |id: &NodeId| partition.parked.contains(id) || Some(*id) == source_of_move;
        let mut due_to_go = search::sources(partition, cx).filter(is_due_to_go).filter(is_worth_waiting_for).peekable();
        if due_to_go.peek().is_none() {
            return false;
        }

        match self.search_of(partition) {
            Some(search) => {
                self.values.has_unsaved_in(partition.range) || due_to_go.any(|source| !search.has_heard_from(source))
            }
            None => true,
        }
    }

    fn search_of(&self, partition: &Partition) -> Option<&Search> {
        self.searches.get(&partition.range.start).filter(|search| search.range() == partition.range)
    }

    /// What the coordinators should know of the lost values. Only holders speak: what a parked copy has lost may be
    /// out of date, and an extra reader's loss is no loss of a copy.
    pub fn report(&self, replicas: &Replicas, cx: &Context) -> Option<Healing> {
        let mut report = Healing::default();
        let mut needed = BTreeSet::new();
        let mut awaited_down = BTreeSet::new();
        let is_down = |id: &NodeId| cx.map.is_down(*id);
        for (start, search) in &self.searches {
            let Some(replica) = replicas.get(start) else { continue };
            let partition = &replica.partition;
            if !partition.write.contains(&cx.me) {
                continue;
            }

            let count = self.values.count_in(partition.range) as u64;
            let unheard: Vec<NodeId> =
                search::sources(partition, cx).filter(|&id| !search.has_heard_from(id)).collect();
            let has_more_to_try = self.values.has_unsaved_in(partition.range) || !unheard.iter().all(is_down);
            if has_more_to_try || !unheard.is_empty() {
                report.sought_values += count;
                awaited_down.extend(unheard.iter().copied().filter(is_down));
            }

            if has_more_to_try {
                needed.extend(needed_on(partition, &unheard, cx.map));
            } else if partition.leader == cx.me && partition.is_current_on(cx.me) {
                // Every reader lacks such a value, so one of them speaks for all.
                report.lost_key_count += count;
                let room = MAX_NAMED_KEYS - report.lost_keys.len();
                let named = self.values.sought(partition.range, None).take(room);
                report.lost_keys.extend(named.map(|(key, _)| key.clone()));
            }
        }
        report.needed = needed.into_iter().collect();
        report.awaited_down = awaited_down.into_iter().collect();
        (report != Healing::default()).then_some(report)
    }
}

/// The nodes that must be on so that a search can hear from the copies in `unheard`.
fn needed_on(partition: &Partition, unheard: &[NodeId], map: &ClusterMap) -> Vec<NodeId> {
    // A node forgets in its sleep whom it has asked. So the copies that are on stay on until all have their answers,
    // or they might wake each other in turn for ever.
    let mut needed: Vec<NodeId> = partition.copies().filter(|&id| map.is_on(id)).collect();

    // Sleepers are woken only once the copies that are on have failed to help.
    if !unheard.iter().any(|&id| map.is_on(id)) {
        needed.extend(unheard.iter().copied().filter(|&id| !map.is_down(id)));
    }
    needed
}
