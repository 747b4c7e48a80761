//! Fits what a node holds to the partitions of a new map, however many splits, merges and moves it has missed.
//! It implements "Splits and merges" and the end of "Moves" in `docs/protocol.md`.
//!
//! Replicas that do not match a partition of the new map are taken apart. The replicas that the map calls for are
//! then put together from the parts, and any part that remains is abandoned. No record is touched.

use ebb_common::{ClusterMap, NodeClass, NodeId, Partition, ReplicaState, TokenRange, Version, Write};
use tracing::debug;

use crate::Operation;
use crate::context::Outputs;
use crate::replica::{Ledger, Outbox, Pieces, Replica, Replicas, Requests, discard, is_discarded};

/// The parts that belong to no replica. Once a regrouping is over, all but `pieces` is empty.
#[derive(Default)]
pub(crate) struct Unassigned {
    /// The states of token ranges. That of an abandoned copy stays here until the sweeper has deleted its records.
    pub pieces: Pieces,
    /// Logged writes, in no order.
    log: Vec<Write>,
    /// Clients' requests that are not answered yet.
    requests: Requests,
    /// The outboxes of the replicas that were taken apart, each with the range that its replica had.
    outboxes: Vec<(TokenRange, Outbox)>,
}

impl Unassigned {
    /// When a node starts, all that it finds on its disk is unassigned, and the first regrouping makes replicas of it.
    pub fn from_disk(states: Vec<ReplicaState>, log: Vec<Write>) -> Unassigned {
        Unassigned { pieces: Pieces::from_disk(states), log, ..Unassigned::default() }
    }

    /// Changes `replicas` so that it has one replica for each partition that has records on this node, and no other.
    pub fn regroup(&mut self, replicas: &mut Replicas, map: &ClusterMap, me: NodeId, out: &mut Outputs) {
        // A fast node that is not on is given no partition, but will most likely get its own back.
        let keeps_all = map.node(me).is_some_and(|node| node.class == NodeClass::Fast && !node.is_on());
        let is_kept = |partition: &Partition| keeps_all || partition.has_records_on(me);

        let fits = |replica: &Replica| map.partition(replica.ledger.range()).is_some_and(is_kept);
        for (start, replica) in replicas.extract_if(.., |_, replica| !fits(replica)) {
            debug!(partition = %start, "replica taken apart: its partition has split, merged or moved away");
            self.take_apart(replica);
        }

        for partition in &map.partitions {
            if is_kept(partition) {
                replicas.entry(partition.range.start).or_insert_with(|| self.put_together(partition.range));
            }
        }

        self.abandon_the_rest(out);
    }

    fn take_apart(&mut self, replica: Replica) {
        self.outboxes.push((replica.ledger.range(), replica.outbox));
        let (pieces, log) = replica.ledger.into_parts();
        self.pieces.add(pieces);
        self.log.extend(log);
        self.requests.add_all(replica.requests);
    }

    /// Makes a replica from all the parts that lie in `range`. It is empty if there are none.
    fn put_together(&mut self, range: TokenRange) -> Replica {
        let log = self.log.extract_if(.., |write| range.contains(write.key.token())).collect();
        let ledger = Ledger::new(range, self.pieces.take(range), log);

        // After a split each half goes on with its share of the outbox. After a merge the outbox starts empty, since
        // the two parents numbered their versions separately.
        let parent = self.outboxes.iter().find(|(parent_range, _)| parent_range.overlap(range) == Some(range));
        let outbox = match parent {
            Some((_, outbox)) => outbox.part(range),
            None => Outbox::default(),
        };

        Replica::new(ledger, self.requests.take(range), outbox)
    }

    /// Forgets at once the copies that no replica has taken. Their records become leftovers, which the sweeper deletes.
    fn abandon_the_rest(&mut self, out: &mut Outputs) {
        self.outboxes.clear();
        self.requests.abandon(out);
        for write in self.log.drain(..) {
            out.write(Operation::Unlog(write.key.token(), write.version));
        }

        // Editing the pieces has them saved again, so it is done only if there is something to discard.
        if !self.pieces.iter().all(is_discarded) {
            for piece in self.pieces.edit(TokenRange::ALL) {
                discard(piece);
            }
        }
        self.pieces.forget(|piece| piece.leftovers_through == Version::ZERO, out);
        self.pieces.save(out);
    }
}
