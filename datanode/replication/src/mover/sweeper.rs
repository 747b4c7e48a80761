//! Deletes the records that abandoned copies have left, a little at a time.

use std::collections::BTreeSet;

use ebb_common::{Epoch, Key, ReplicaState, Token, Version};

use crate::replica::{Pieces, Replicas};
use crate::{Outputs, Query, Sweep};

#[derive(Default)]
pub(crate) struct Sweeper {
    /// Replicas that may have leftovers, since the node holds their range again.
    suspects: BTreeSet<Token>,
    /// With the generation that its piece had joined. In a later one a fast node may have leftovers that it has passed.
    current: Option<(Sweep, Epoch)>,
    in_flight: bool,
}

fn sweep_of(piece: &ReplicaState) -> Option<(Sweep, Epoch)> {
    (piece.leftovers_through > Version::ZERO)
        .then_some((Sweep { range: piece.range, through: piece.leftovers_through, after: None }, piece.joined))
}

impl Sweeper {
    pub fn is_busy(&self) -> bool {
        self.current.is_some()
    }

    pub fn suspect(&mut self, start: Token) {
        self.suspects.insert(start);
    }

    /// Live replicas come first, since their catch-up waits for it.
    pub fn advance(&mut self, replicas: &Replicas, abandoned: &Pieces, out: &mut Outputs) {
        if self.in_flight {
            return;
        }
        let in_replica = |start: &Token| replicas.get(start)?.ledger.pieces.iter().find_map(sweep_of);
        self.suspects.retain(|start| in_replica(start).is_some());
        let next = self.suspects.iter().find_map(in_replica).or_else(|| abandoned.iter().find_map(sweep_of));
        out.has_news |= self.is_busy() && next.is_none();
        let job = |(sweep, joined): &(Sweep, Epoch)| (sweep.range, sweep.through, *joined);
        let last = self.current.take();
        self.current = next.map(|next| last.filter(|last| job(last) == job(&next)).unwrap_or(next));
        self.in_flight = self.is_busy();
        out.disk.queries.extend(self.current.clone().map(|(sweep, _)| Query::Sweep(sweep)));
    }

    /// Returns the replica that has changed, if any.
    pub fn on_swept(
        &mut self,
        stopped_at: Option<Key>,
        replicas: &mut Replicas,
        abandoned: &mut Pieces,
        out: &mut Outputs,
    ) -> Option<Token> {
        self.in_flight = false;
        let (sweep, joined) = self.current.as_mut()?;
        sweep.after = stopped_at;
        if sweep.after.is_some() {
            return None;
        }
        // A piece that has changed its bounds or gained leftovers meanwhile is swept again.
        let is_done = |piece: &ReplicaState| {
            (piece.range, piece.joined) == (sweep.range, *joined) && piece.leftovers_through <= sweep.through
        };
        abandoned.forget(is_done, out);
        let (&start, replica) = replicas.range_mut(..=sweep.range.start).next_back()?;
        if replica.ledger.pieces.iter().any(is_done) {
            replica.ledger.pieces.within(sweep.range).for_each(|piece| piece.leftovers_through = Version::ZERO);
        }
        Some(start)
    }
}
