//! Fetches the keys that reads have missed on a fast node.
//!
//! A key is asked for only while the log has no write to it, and as of the stable version, which every
//! holder has. Any write that the leader sends after that cancels the promotion. So however late the
//! answer comes, it is the key's latest version or it is dropped.

use std::collections::BTreeSet;
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::planted::Bug;
use ebb_common::{Fetch, FetchReply, Key, NodeId, Partition, Span, Time, Version};

use super::Ledger;
use crate::{Context, Operation};

/// Of one partition. A key that finds no place misses again.
const MOST_WANTED: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(3);

struct Asked {
    id: u64,
    through: Version,
    keys: BTreeSet<Key>,
    deadline: Time,
}

#[derive(Default)]
pub(super) struct Promotions {
    wanted: BTreeSet<Key>,
    asked: Option<Asked>,
}

impl Promotions {
    pub fn want(&mut self, key: Key) {
        if self.wanted.len() < MOST_WANTED && self.asked.as_ref().is_none_or(|asked| !asked.keys.contains(&key)) {
            self.wanted.insert(key);
        }
    }

    pub fn cancel(&mut self, key: &Key) {
        self.wanted.remove(key);
        if let Some(asked) = self.asked.as_mut().filter(|_| !Bug::PromoteOverAWrite.is_planted()) {
            asked.keys.remove(key);
        }
    }

    /// Returns whether an answer is awaited.
    pub fn advance(&mut self, partition: &Partition, ledger: &Ledger, cx: &mut Context) -> bool {
        self.asked.take_if(|asked| cx.now >= asked.deadline);
        if self.asked.is_some() || self.wanted.is_empty() {
            return self.asked.is_some();
        }
        let mut keys = std::mem::take(&mut self.wanted);
        keys.retain(|key| ledger.latest(key).is_none());
        let (id, through) = (cx.out.new_id(), ledger.stable());
        let sources: Vec<NodeId> = partition.read.iter().copied().filter(|&id| cx.leases.is_answering(id)).collect();
        let is_ready = ledger.applied.joined == partition.generation && ledger.applied.complete && !keys.is_empty();
        let Some(turn) = (id as usize).checked_rem(sources.len()).filter(|_| is_ready) else { return false };
        let (range, span) = (partition.range, Span { after: Version::ZERO, through });
        let fetch =
            Fetch { id, range, span, keys: keys.iter().cloned().collect(), promotion: true, ..Fetch::default() };
        cx.out.send(sources[turn], Body::Fetch(fetch));
        self.asked = Some(Asked { id, through, keys, deadline: cx.now + TIMEOUT });
        true
    }

    pub fn on_reply(&mut self, reply: FetchReply, cx: &mut Context) {
        let Some(asked) = self.asked.take_if(|asked| asked.id == reply.id) else { return };
        if let Some(Outcome::Page(page)) = reply.outcome
            && page.through == asked.through
        {
            let live = page.writes.into_iter().filter(|write| write.value.is_some() && asked.keys.contains(&write.key));
            live.for_each(|write| cx.out.write(Operation::Store(write)));
        }
    }
}
