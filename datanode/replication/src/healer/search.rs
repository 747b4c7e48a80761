//! Asks the other copies of one partition, one after another, for the values that this node has lost in it.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::{ClusterMap, Declined, Epoch, Fetch, Key, NodeId, Partition, Span, Time, Token, TokenRange, Version};
use tracing::debug;

use super::lost_values::LostValues;
use crate::context::Context;

/// The most keys in one fetch.
const KEYS_PER_FETCH: usize = 256;
/// How long an answer is awaited at first. It doubles each time that it runs out, since a disk may be spinning up.
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_DOUBLINGS: u32 = 4;
/// The pause after a fetch that was declined.
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A copy that is on is asked again after this long, since it may have been healed itself.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(30);

/// The search for the lost values of one partition. It lasts until none is left, or the partition splits or merges.
pub(super) struct Search {
    range: TokenRange,
    /// The partition's generation in the last map that the search has seen.
    generation: Epoch,
    /// The copies that have been asked for every value that is still sought, each with the time at which it answered.
    heard: BTreeMap<NodeId, Time>,
    /// The asking of one copy that is under way.
    inquiry: Option<Inquiry>,
    /// Picks the next copy from among those that can be asked. It moves on when one fails.
    turn: usize,
    /// How often [`TIMEOUT`] is doubled. It rises with each timeout, and falls with each page.
    doublings: u32,
    /// No fetch is sent before this time.
    paused_until: Time,
}

/// Asks one copy for all the sought values, some at a time and in the order of their keys.
struct Inquiry {
    source: NodeId,
    /// The source has answered for the keys up to this one.
    answered_through: Option<Key>,
    /// Whether a value was lost after the inquiry began. The inquiry may have passed its key, and so does not count.
    is_outdated: bool,
    in_flight: Option<InFlight>,
}

/// A fetch whose answer is awaited.
struct InFlight {
    id: u64,
    /// The last of the keys that it asks for.
    last_key: Key,
    deadline: Time,
}

/// The other nodes that may have a value of the partition. A node that is down is among them until an operator accepts
/// its loss. A node may come up twice.
pub(super) fn sources(partition: &Partition, cx: &Context) -> impl Iterator<Item = NodeId> {
    partition.copies().filter(move |&id| id != cx.me && !cx.map.is_lost(id))
}

impl Search {
    pub fn new(partition: &Partition) -> Search {
        Search {
            range: partition.range,
            generation: partition.generation,
            heard: BTreeMap::new(),
            inquiry: None,
            turn: 0,
            doublings: 0,
            paused_until: Time::default(),
        }
    }

    pub fn range(&self) -> TokenRange {
        self.range
    }

    pub fn has_heard_from(&self, source: NodeId) -> bool {
        self.heard.contains_key(&source)
    }

    pub fn is_in_flight(&self) -> bool {
        self.in_flight().is_some()
    }

    pub fn awaits(&self, id: u64) -> bool {
        self.in_flight().is_some_and(|fetch| fetch.id == id)
    }

    fn in_flight(&self) -> Option<&InFlight> {
        self.inquiry.as_ref()?.in_flight.as_ref()
    }

    /// Takes up the partition's entry in a new map. In a new generation a value may have passed from one copy to
    /// another, so those that are on are asked again. A sleeper has gained nothing, and is not woken twice.
    pub fn adopt(&mut self, partition: &Partition, map: &ClusterMap) {
        if partition.generation != self.generation {
            self.generation = partition.generation;
            self.heard.retain(|&id, _| !map.is_on(id));
        }
    }

    /// Starts over if the key with this token is in the partition, since no copy has been asked for it.
    pub fn on_new_loss(&mut self, token: Token) {
        if !self.range.contains(token) {
            return;
        }
        self.heard.clear();
        if let Some(inquiry) = &mut self.inquiry {
            inquiry.is_outdated = true;
        }
    }

    /// Gives up on a source that has become unreachable, or whose answer is overdue.
    pub fn check_timeout(&mut self, cx: &Context) {
        let Some(inquiry) = &self.inquiry else { return };
        let is_overdue = inquiry.in_flight.as_ref().is_some_and(|fetch| cx.now >= fetch.deadline);
        if !is_overdue && !cx.leases.is_unreachable(inquiry.source) {
            return;
        }
        debug!(range = %self.range.start, source = %inquiry.source, "healing fetch given up: the source did not answer");
        self.doublings = MAX_DOUBLINGS.min(self.doublings + 1);
        self.try_another_source();
    }

    fn try_another_source(&mut self) {
        self.inquiry = None;
        self.turn += 1;
    }

    /// Sends the next fetch, if there is anything to ask and anyone to ask it of.
    pub fn ask_next(&mut self, values: &LostValues, partition: &Partition, cx: &mut Context) {
        if cx.now < self.paused_until {
            return;
        }

        if let Some(inquiry) = &self.inquiry
            && values.sought(self.range, inquiry.answered_through.as_ref()).next().is_none()
        {
            if !inquiry.is_outdated {
                self.heard.insert(inquiry.source, cx.now);
            }
            self.inquiry = None;
            cx.out.has_news = true;
        }

        let mut inquiry = match self.inquiry.take() {
            Some(inquiry) => inquiry,
            None => {
                let Some(source) = self.pick_source(partition, cx) else { return };
                Inquiry { source, answered_through: None, is_outdated: false, in_flight: None }
            }
        };

        let asked: Vec<_> = values.sought(self.range, inquiry.answered_through.as_ref()).take(KEYS_PER_FETCH).collect();
        let Some(&(last_key, _)) = asked.last() else { return };

        let id = cx.out.new_id();
        let keys = asked.iter().map(|&(key, _)| key.clone()).collect();
        let span = span_around(asked.iter().map(|&(_, version)| version));
        debug!(range = %self.range.start, source = %inquiry.source, keys = asked.len(), "asking for lost values");
        let fetch = Fetch { id, range: self.range, span, keys, best_effort: true, ..Fetch::default() };
        cx.out.send(inquiry.source, Body::Fetch(fetch));

        let deadline = cx.now + TIMEOUT * (1 << self.doublings);
        inquiry.in_flight = Some(InFlight { id, last_key: last_key.clone(), deadline });
        self.inquiry = Some(inquiry);
    }

    fn pick_source(&self, partition: &Partition, cx: &Context) -> Option<NodeId> {
        let is_due = |id: &NodeId| self.heard.get(id).is_none_or(|&answered| cx.now >= answered + ASK_AGAIN_AFTER);
        let can_answer = |id: &NodeId| cx.map.is_on(*id) && cx.leases.is_answering(*id);
        let mut candidates: Vec<NodeId> = sources(partition, cx).filter(is_due).filter(can_answer).collect();

        // A reader has every version, so it is the most likely to help.
        candidates.sort_by_key(|id| (!partition.read.contains(id), *id));
        candidates.dedup();
        if candidates.is_empty() { None } else { Some(candidates[self.turn % candidates.len()]) }
    }

    /// Moves on past the keys that a page has answered for. A full page stops at `stopped_at`.
    pub fn on_page(&mut self, stopped_at: Option<&Key>) {
        let Some(inquiry) = &mut self.inquiry else { return };
        let Some(InFlight { last_key, .. }) = inquiry.in_flight.take() else { return };
        self.doublings = self.doublings.saturating_sub(1);

        let was_asked = |key: &&Key| Some(*key) > inquiry.answered_through.as_ref() && **key <= last_key;
        let answered_through = stopped_at.filter(was_asked).map(Key::detached);
        inquiry.answered_through = Some(answered_through.unwrap_or(last_key));
    }

    /// A refusal does not say that the source lacks the values, so it does not count as an answer.
    pub fn on_refusal(&mut self, refusal: Option<Outcome>, now: Time) {
        self.paused_until = now + RETRY_PAUSE;
        match &mut self.inquiry {
            Some(inquiry) if refusal == Some(Outcome::Declined(Declined::Busy)) => inquiry.in_flight = None,
            _ => self.try_another_source(),
        }
    }
}

/// The narrowest span that has all these versions. It keeps a source from sending older and newer ones.
fn span_around(versions: impl Iterator<Item = Version> + Clone) -> Span {
    let oldest = versions.clone().min().unwrap_or_default();
    let after = Version { sequence: oldest.sequence.saturating_sub(1), ..oldest };
    Span { after, through: versions.max().unwrap_or_default() }
}
