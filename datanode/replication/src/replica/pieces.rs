//! The states of token ranges, which are cut and joined as partitions split and merge.

use std::collections::BTreeMap;

use ebb_common::{ReplicaState, Token, TokenRange, Version};

use crate::{Operation, Outputs};

/// States of ranges that do not overlap, by their first token.
#[derive(Default)]
pub(crate) struct Pieces {
    states: BTreeMap<Token, ReplicaState>,
    /// They differ from what the disk has been sent.
    changed: bool,
}

/// Forgets all that a piece holds, and marks its records as leftovers.
pub(crate) fn discard(piece: &mut ReplicaState) {
    let held = piece.coverage.spans.iter().chain(piece.scan.iter().map(|scan| &scan.span)).map(|span| span.through);
    let leftovers_through = held.chain([piece.stable]).fold(piece.leftovers_through, Version::max);
    *piece = ReplicaState { range: piece.range, leftovers_through, ..ReplicaState::default() };
}

/// Joins two neighbours if they say the same.
fn fused(lower: &ReplicaState, upper: &ReplicaState) -> Option<ReplicaState> {
    let is_alike = lower.range.end.0.checked_add(1) == Some(upper.range.start.0)
        && (lower.joined, lower.stable, lower.leftovers_through, lower.purge_floor)
            == (upper.joined, upper.stable, upper.leftovers_through, upper.purge_floor)
        && (&lower.coverage, &lower.scan) == (&upper.coverage, &upper.scan);
    is_alike.then(|| ReplicaState {
        range: TokenRange { end: upper.range.end, ..lower.range },

        newest_tombstone: lower.newest_tombstone.max(upper.newest_tombstone),
        ..lower.clone()
    })
}

impl Pieces {
    pub fn restore(states: Vec<ReplicaState>) -> Pieces {
        Pieces { states: states.into_iter().map(|state| (state.range.start, state)).collect(), changed: false }
    }

    pub fn iter(&self) -> impl Iterator<Item = &ReplicaState> {
        self.states.values()
    }

    /// The pieces of `range`, to be changed. Any that sticks out is cut first.
    pub fn within(&mut self, range: TokenRange) -> impl Iterator<Item = &mut ReplicaState> {
        self.cut_around(range);
        self.changed = true;
        self.states.range_mut(range.start..=range.end.max(range.start)).map(|(_, state)| state)
    }

    /// Takes out the pieces of `range`, with empty ones for what this node has never held.
    pub fn take(&mut self, range: TokenRange) -> Pieces {
        self.cut_around(range);
        let mut states: BTreeMap<_, _> = self.states.extract_if(range.start..=range.end, |_, _| true).collect();
        let ends = states.values().filter_map(|state| state.range.end.0.checked_add(1)).map(Token);
        let holes: Vec<Token> =
            ends.chain([range.start]).filter(|&at| range.contains(at) && !states.contains_key(&at)).collect();
        for start in holes {
            let end = states.range(start..).next().map_or(range.end, |(next, _)| Token(next.0 - 1));
            states.insert(start, ReplicaState { range: TokenRange { start, end }, ..ReplicaState::default() });
        }
        Pieces { states, changed: self.changed }
    }

    pub fn add(&mut self, mut other: Pieces) {
        self.changed |= other.changed;
        self.states.append(&mut other.states);
    }

    pub fn forget(&mut self, is_done: impl Fn(&ReplicaState) -> bool, out: &mut Outputs) {
        self.states
            .extract_if(.., |_, state| is_done(state))
            .for_each(|(start, _)| out.write(Operation::ForgetState(start)));
    }

    pub fn save(&mut self, out: &mut Outputs) {
        if !std::mem::take(&mut self.changed) {
            return;
        }
        let later: Vec<Token> = self.states.keys().skip(1).copied().collect();
        for start in later {
            let lower = self.states.range(..start).next_back().map(|(_, lower)| lower);
            if let Some(both) = lower.zip(self.states.get(&start)).and_then(|(lower, upper)| fused(lower, upper)) {
                self.states.remove(&start);
                self.states.insert(both.range.start, both);
                out.write(Operation::ForgetState(start));
            }
        }
        self.iter().for_each(|state| out.write(Operation::SaveState(state.clone())));
    }

    fn cut_around(&mut self, range: TokenRange) {
        for at in [Some(range.start), range.end.0.checked_add(1).map(Token)].into_iter().flatten() {
            if let Some((_, lower)) = self.states.range_mut(..at).next_back()
                && let Some([before, after]) = lower.range.cut(at)
            {
                lower.range = before;
                let upper = ReplicaState { range: after, ..lower.clone() };
                self.states.insert(at, upper);
                self.changed = true;
            }
        }
    }
}
