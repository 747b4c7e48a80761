//! Fits what a node holds to the partitions of a new map, however many splits, merges and moves it
//! has missed. No record is touched.

use ebb_common::{ClusterMap, NodeClass, NodeId, Partition, ReplicaState, TokenRange, Version, Write};

use crate::replica::{Ledger, Outbox, Pieces, Replica, Replicas, Requests, discard};
use crate::{Operation, Outputs};

/// All that belongs to no replica.
#[derive(Default)]
pub(crate) struct Loose {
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

    /// Leaves a replica for each partition that has records here, and no other.
    pub fn regroup(&mut self, replicas: &mut Replicas, map: &ClusterMap, me: NodeId, out: &mut Outputs) {
        // A fast node that is down is given no partition, but will most likely get its own back.
        let keeps_all = map.node(me).is_some_and(|node| node.class == NodeClass::Fast && !node.is_on());
        let is_kept = |partition: &&Partition| keeps_all || partition.has_records_on(me);
        let fits = |replica: &Replica| map.partition(replica.ledger.range()).filter(is_kept).is_some();
        for (_, Replica { ledger, requests, outbox, .. }) in replicas.extract_if(.., |_, replica| !fits(replica)) {
            self.outboxes.push((ledger.range(), outbox));
            let (pieces, log) = ledger.dissolve();
            self.pieces.add(pieces);
            self.log.extend(log);
            self.requests.add_all(requests);
        }
        for partition in map.partitions.iter().filter(is_kept) {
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
            *piece
                == ReplicaState { range: piece.range, leftovers_through: piece.leftovers_through, ..Default::default() }
        };
        if !self.pieces.iter().all(is_empty) {
            self.pieces.within(TokenRange::ALL).for_each(discard);
        }
        self.pieces.forget(|piece| piece.leftovers_through == Version::ZERO, out);
        self.pieces.save(out);
    }
}
