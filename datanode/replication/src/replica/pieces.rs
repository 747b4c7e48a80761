//! The saved state of a copy, kept for each token range so that it can be cut and joined as partitions split and
//! merge. See "Splits and merges" in `docs/protocol.md`.
//!
//! A *piece* is the state of one range. Its type is `ReplicaState`, whose fields are documented in
//! `proto/ebb/model/replication.proto`.

use std::collections::BTreeMap;

use ebb_common::{ReplicaState, Token, TokenRange, Version, Write};

use crate::Operation;
use crate::context::Outputs;

/// Pieces whose ranges do not overlap.
#[derive(Default)]
pub(crate) struct Pieces {
    /// The pieces, by the first token of each one's range.
    states: BTreeMap<Token, ReplicaState>,
    /// Whether they may differ from what was last sent to the disk.
    changed: bool,
}

impl Pieces {
    pub fn from_disk(states: Vec<ReplicaState>) -> Pieces {
        Pieces { states: states.into_iter().map(|state| (state.range.start, state)).collect(), changed: false }
    }

    /// The pieces in the order of their ranges.
    pub fn iter(&self) -> impl Iterator<Item = &ReplicaState> {
        self.states.values()
    }

    /// The pieces of `range`, to be changed. A piece that reaches outside the range is cut first. The next `save`
    /// writes all the pieces, whether or not the caller changes any.
    pub fn edit(&mut self, range: TokenRange) -> impl Iterator<Item = &mut ReplicaState> {
        self.cut_around(range);
        self.changed = true;
        // `range_mut` would panic on a range that ends before it starts.
        let end = range.end.max(range.start);
        self.states.range_mut(range.start..=end).map(|(_, state)| state)
    }

    /// Takes out pieces that cover exactly `range`. Any part that this node has no piece for gets an empty one.
    pub fn take(&mut self, range: TokenRange) -> Pieces {
        self.cut_around(range);
        let mut states: BTreeMap<_, _> = self.states.extract_if(range.start..=range.end, |_, _| true).collect();

        // A hole can begin only at the start of the range, or just after a piece.
        let mut possible_holes: Vec<Token> = states.values().filter_map(|state| token_after(state.range)).collect();
        possible_holes.push(range.start);
        for start in possible_holes {
            if !range.contains(start) || states.contains_key(&start) {
                continue;
            }
            let end = match states.range(start..).next() {
                Some((next_start, _)) => Token(next_start.0 - 1),
                None => range.end,
            };
            states.insert(start, ReplicaState { range: TokenRange { start, end }, ..ReplicaState::default() });
        }

        Pieces { states, changed: self.changed }
    }

    /// Takes over pieces of other ranges.
    pub fn add(&mut self, mut other: Pieces) {
        self.changed |= other.changed;
        self.states.append(&mut other.states);
    }

    /// Removes the pieces that `is_done` picks, here and on the disk.
    pub fn forget(&mut self, is_done: impl Fn(&ReplicaState) -> bool, out: &mut Outputs) {
        for (start, _) in self.states.extract_if(.., |_, state| is_done(state)) {
            out.write(Operation::ForgetState(start));
        }
    }

    /// Adds the pieces to the disk batch, if they may have changed.
    pub fn save(&mut self, out: &mut Outputs) {
        if !self.changed {
            return;
        }
        self.changed = false;

        self.combine_neighbours(out);
        for state in self.states.values() {
            out.write(Operation::SaveState(state.clone()));
        }
    }

    /// Makes one piece of each run of neighbours that say the same.
    fn combine_neighbours(&mut self, out: &mut Outputs) {
        let all_but_first: Vec<Token> = self.states.keys().skip(1).copied().collect();
        for start in all_but_first {
            let Some((_, lower)) = self.states.range(..start).next_back() else { continue };
            let Some(upper) = self.states.get(&start) else { continue };
            let Some(both) = combined(lower, upper) else { continue };
            self.states.remove(&start);
            self.states.insert(both.range.start, both);
            out.write(Operation::ForgetState(start));
        }
    }

    /// Cuts pieces so that each lies either wholly inside `range` or wholly outside it.
    fn cut_around(&mut self, range: TokenRange) {
        self.cut_before(range.start);
        if let Some(next) = token_after(range) {
            self.cut_before(next);
        }
    }

    /// If a piece has both `at` and the token before it, cuts it there into two that say the same.
    fn cut_before(&mut self, at: Token) {
        let Some((_, lower)) = self.states.range_mut(..at).next_back() else { return };
        let Some([lower_range, upper_range]) = lower.range.cut(at) else { return };
        lower.range = lower_range;
        let upper = ReplicaState { range: upper_range, ..lower.clone() };
        self.states.insert(at, upper);
        self.changed = true;
    }
}

/// The first token after a range, unless the range reaches the end of the hash space.
fn token_after(range: TokenRange) -> Option<Token> {
    range.end.0.checked_add(1).map(Token)
}

/// One piece that stands for both, if they are neighbours and say the same.
fn combined(lower: &ReplicaState, upper: &ReplicaState) -> Option<ReplicaState> {
    let are_neighbours = token_after(lower.range) == Some(upper.range.start);
    let say_the_same = lower.joined == upper.joined
        && lower.stable == upper.stable
        && lower.coverage == upper.coverage
        && lower.purge_floor == upper.purge_floor
        && lower.leftovers_through == upper.leftovers_through
        && lower.scan == upper.scan;
    if !are_neighbours || !say_the_same {
        return None;
    }

    Some(ReplicaState {
        range: TokenRange { start: lower.range.start, end: upper.range.end },
        newest_tombstone: lower.newest_tombstone.max(upper.newest_tombstone),
        is_purging: lower.is_purging || upper.is_purging,
        ..lower.clone()
    })
}

/// Makes a committed write the record of its key, which lies in this piece.
pub(crate) fn store(piece: &mut ReplicaState, write: Write, out: &mut Outputs) {
    if write.value.is_none() {
        piece.newest_tombstone = piece.newest_tombstone.max(write.version);
        // A source that has not finished its own purge may send a tombstone from below the floor.
        piece.is_purging |= write.version <= piece.purge_floor;
    }
    out.write(Operation::Store(write));
}

/// Gives up the piece's tombstones up to `floor`, and marks it for the purger if it may have any.
pub(crate) fn raise_purge_floor(piece: &mut ReplicaState, floor: Version) {
    if floor <= piece.purge_floor {
        return;
    }
    piece.is_purging |= piece.purge_floor < piece.newest_tombstone;
    piece.purge_floor = floor;
}

/// Forgets all that a piece holds, and marks every record that it may have as a leftover.
pub(crate) fn discard(piece: &mut ReplicaState) {
    let mut newest_record = piece.leftovers_through.max(piece.stable);
    for span in &piece.coverage.spans {
        newest_record = newest_record.max(span.through);
    }
    // A scan that is under way has stored records that the coverage does not show yet.
    if let Some(scan) = &piece.scan {
        newest_record = newest_record.max(scan.span.through);
    }
    *piece = only_leftovers(piece.range, newest_record);
}

/// Whether a piece holds nothing, apart from any leftovers.
pub(crate) fn is_discarded(piece: &ReplicaState) -> bool {
    *piece == only_leftovers(piece.range, piece.leftovers_through)
}

fn only_leftovers(range: TokenRange, leftovers_through: Version) -> ReplicaState {
    ReplicaState { range, leftovers_through, ..ReplicaState::default() }
}
