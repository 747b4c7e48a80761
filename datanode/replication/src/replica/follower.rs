//! Follows a leader: logs its writes in order, and says what is on disk.

use ebb_common::replication::Step;
use ebb_common::{Ack, Append, Behind, Partition, Tails};

use super::promotions::Promotions;
use super::{Ledger, Progress};
use crate::Context;

#[derive(Default)]
pub(super) struct Follower {
    acknowledged: Option<Ack>,
    /// They last for one generation, in which this node sees every write.
    pub promotions: Promotions,
}

impl Follower {
    pub fn on_join(tails: Tails, partition: &Partition, ledger: &mut Ledger, cx: &mut Context) {
        let is_extra = partition.extra_readers.contains(&cx.me);
        if ledger.joined() >= partition.generation || is_extra && ledger.shed_lost_writes(partition.loss_epoch) {
            return;
        }
        ledger.join(partition, tails, cx.me, cx.out);
    }

    pub fn on_append(&mut self, append: Append, partition: &Partition, ledger: &mut Ledger, cx: &mut Context) {
        let last = (ledger.joined() == partition.generation).then(|| ledger.last());
        let Some(last) = last.filter(|&last| last >= append.previous) else {
            return cx.out.send_step(partition.leader, partition, Step::Behind(Behind { last }));
        };
        for write in append.writes.into_iter().filter(|write| write.version > last) {
            self.promotions.cancel(&write.key);
            ledger.append(write, cx.out);
        }
        ledger.settle(append.settled, cx.out);
        ledger.stabilize(append.stable, cx.out, |_| {});
        if append.may_purge {
            ledger.allow_purge(append.stable);
        }
        if append.wants_ack {
            self.acknowledged = None;
        }
    }

    pub fn acknowledge(&mut self, partition: &Partition, ledger: &Ledger, cx: &mut Context) {
        let Progress { joined, last, settled, complete } = ledger.durable;
        let ack = Ack { last, settled, complete };
        if joined == partition.generation && self.acknowledged.replace(ack) != Some(ack) {
            cx.out.send_step(partition.leader, partition, Step::Ack(ack));
        }
    }
}
