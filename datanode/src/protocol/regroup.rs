//! Fits what a node holds to the partitions of a new map, however many splits, merges and moves it
//! has missed. No record is touched.

use ebb_common::{ClusterMap, Coverage, NodeId, ReplicaState, TokenRange, Version, Write};

use super::replica::{Ledger, Outbox, Pieces, Replica, Replicas, Requests};
use super::{Operation, Outputs};

/// All that belongs to no replica.
#[derive(Default)]
pub(super) struct Loose {
    /// Between maps, only those of abandoned copies, until their records are deleted.
    pub pieces: Pieces,
    pub log: Vec<Write>,
    requests: Requests,
    outboxes: Vec<(TokenRange, Outbox)>,
}

impl Loose {
    pub fn restore(states: Vec<ReplicaState>, log: Vec<Write>) -> Loose {
        Loose { pieces: Pieces::restore(states), log, ..Loose::default() }
    }

    /// Leaves a replica for each partition that has a copy here, and no other.
    pub fn regroup(&mut self, replicas: &mut Replicas, map: &ClusterMap, me: NodeId, out: &mut Outputs) {
        let fits = |replica: &Replica| map.partition(replica.ledger.range()).is_some_and(|it| it.has_copy_on(me));
        for (_, Replica { ledger, requests, outbox, .. }) in replicas.extract_if(.., |_, replica| !fits(replica)) {
            self.outboxes.push((ledger.range(), outbox));
            let (pieces, log) = ledger.dissolve();
            self.pieces.add(pieces);
            self.log.extend(log);
            self.requests.add_all(requests);
        }
        for partition in map.partitions.iter().filter(|partition| partition.has_copy_on(me)) {
            replicas.entry(partition.range.start).or_insert_with(|| self.assemble(partition.range));
        }
        self.abandon(out);
    }

    fn assemble(&mut self, range: TokenRange) -> Replica {
        let log = self.log.extract_if(.., |write| range.contains(write.key.token())).collect();
        let parent = self.outboxes.iter().find(|(parent, _)| parent.overlap(range) == Some(range));
        let outbox = parent.map_or_else(Outbox::default, |(_, outbox)| outbox.part(range));
        Replica::new(Ledger::new(range, self.pieces.take(range), log), self.requests.take(range), outbox)
    }

    /// Forgets at once the copies that are left over. Their records can then be deleted at leisure.
    fn abandon(&mut self, out: &mut Outputs) {
        self.outboxes.clear();
        self.requests.abandon(out);
        self.log.drain(..).for_each(|write| out.write(Operation::Unlog(write.key.token(), write.version)));
        let is_empty = |piece: &ReplicaState| {
            *piece == ReplicaState { range: piece.range, junk: piece.junk, ..Default::default() }
        };
        if !self.pieces.iter().all(is_empty) {
            for piece in self.pieces.within(TokenRange::ALL) {
                let Coverage { spans } = &piece.coverage;
                let held = spans.iter().chain(piece.scan.iter().map(|scan| &scan.span)).map(|span| span.through);
                let junk = held.chain([piece.stable]).fold(piece.junk, Version::max);
                *piece = ReplicaState { range: piece.range, junk, ..ReplicaState::default() };
            }
        }
        self.pieces.forget(|piece| piece.junk == Version::ZERO, out);
        self.pieces.save(out);
    }
}
