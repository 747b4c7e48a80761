//! Begins, aborts and counts moves. See "Moves" in `docs/protocol.md`.
//!
//! A move makes its target a home beside its source. The target then catches up like any home that is behind. Once it
//! is a reader, `holders.rs` takes the source away, with no further change from a planner.

use super::Rejection;
use crate::placement::Spread;
use crate::{ClusterMap, Move};

impl ClusterMap {
    /// The moves that are under way, in token order.
    pub fn moves(&self) -> impl Iterator<Item = Move> {
        self.partitions.iter().filter_map(|partition| partition.moving)
    }

    pub(super) fn begin_moves(&mut self, moves: &[Move]) -> Result<(), Rejection> {
        let spread = self.spread();
        for &new in moves {
            self.begin_move(new, &spread)?;
        }
        self.order_homes();
        Ok(())
    }

    fn begin_move(&mut self, new: Move, spread: &Spread) -> Result<(), Rejection> {
        const CANNOT_MOVE: Rejection = Rejection::Unfit("the partition cannot move so");

        // A move must belong to an operation that is running.
        self.operation_index(new.operation)?;

        let epoch = self.epoch;
        let partition = self.partition_mut(new.range).ok_or(CANNOT_MOVE)?;
        if partition.moving.is_some() || partition.homes.contains(&new.to) || partition.read.is_empty() {
            return Err(CANNOT_MOVE);
        }
        let source_place = partition.homes.iter().position(|&home| home == new.from).ok_or(CANNOT_MOVE)?;
        if !spread.allows_move(&partition.homes, new.from, new.to) {
            return Err(Rejection::Unfit("the move would bring copies together on one machine"));
        }

        partition.homes.insert(source_place + 1, new.to);
        partition.moving = Some(new);
        // The target may have had a parked copy.
        partition.tidy_parked();
        // A generation begins even if the target is a stand-in and so a holder already, since what the target fetches
        // must not be purged meanwhile.
        partition.renew_generation(epoch);
        Ok(())
    }

    /// Undoes the moves that `is_chosen` picks. One whose target is a reader is past its last step, and ends as planned.
    pub(super) fn abort_moves(&mut self, is_chosen: impl Fn(&Move) -> bool) {
        let (assigner, partitions) = self.assigner();
        for partition in partitions {
            if let Some(moving) = partition.moving
                && is_chosen(&moving)
                && !partition.read.contains(&moving.to)
            {
                assigner.end_move(partition, moving.to);
            }
        }
    }

    /// Counts a move that has ended as planned.
    pub(super) fn note_moved(&mut self, moved: Move) {
        if let Some(operation) = self.operations.iter_mut().find(|operation| operation.id == moved.operation) {
            operation.moves_done += 1;
            operation.urgent.retain(|urgent| urgent.range != moved.range);
        }
        // A source that is down is due its quota again when it comes back.
        if let Ok(source) = self.node_mut(moved.from)
            && source.state.is_down()
        {
            source.owed = true;
        }
    }
}
