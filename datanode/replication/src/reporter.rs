//! Tells the coordinators what this node observes, and ships its outboxes to the dirty table.

use std::time::Duration;

use ebb_common::limits::HEARTBEAT;
use ebb_common::{Counters, DirtyLists, Report, Span, Time, Token, TokenRange, Usage};

use crate::hand_over::Stage;
use crate::mover::{Source, Sweeper};
use crate::replica::{Replica, Replicas};
use crate::{Call, Context};

/// News waits this long after the last report, so that many partitions share one.
const NEWS_GAP: Duration = Duration::from_millis(20);
const SHIPMENT_BYTES: usize = 256 << 10;

pub(crate) struct Reporter {
    boot: u64,
    last_report: Option<Time>,
    last_usage: Option<Time>,
    has_news: bool,
    /// What the one shipment in flight covers.
    shipping: Vec<(TokenRange, Span)>,
    /// The last shipment was full, so the next need not wait for a heartbeat.
    backlog: bool,
    /// Where the next shipment starts, so that a busy partition cannot starve those after it.
    next_partition: Token,
    pub requests: u64,
}

impl Reporter {
    pub fn new(boot: u64) -> Reporter {
        Reporter {
            boot,
            last_report: None,
            last_usage: None,
            has_news: false,
            shipping: Vec::new(),
            backlog: false,
            next_partition: Token(0),
            requests: 0,
        }
    }

    pub fn has_news(&self) -> bool {
        self.has_news
    }

    pub fn advance(&mut self, replicas: &mut Replicas, source: &Source, sweeper: &Sweeper, cx: &mut Context) {
        self.has_news |= std::mem::take(&mut cx.out.has_news);
        let gap =
            if self.has_news || cx.hand_over == Stage::Draining && cx.map.is_on(cx.me) { NEWS_GAP } else { HEARTBEAT };
        let due = self.last_report.is_none_or(|last| cx.now >= last + gap);
        if self.shipping.is_empty() && (due || self.backlog) {
            self.ship(replicas, cx);
        }
        if !due {
            return;
        }
        (self.last_report, self.has_news) = (Some(cx.now), false);
        let keeps_usage = self.last_usage.is_some_and(|last| cx.now < last + cx.map.usage_interval());
        let usage = if keeps_usage { Vec::new() } else { self.usage(replicas, cx) };
        let mut others = cx.map.nodes_on().map(|node| node.id).filter(|&id| id != cx.me);
        cx.out.calls.push(Call::Report(Box::new(Report {
            node: cx.me,
            epoch: cx.map.epoch,
            renew_through: replicas.values().filter_map(|replica| replica.generation_to_renew()).max(),
            progress: replicas.values().filter_map(|replica| replica.news(cx.me)).collect(),
            unreachable: cx.leases.unreachable().collect(),
            reaches_all: others.all(|id| cx.leases.is_answering(id)),
            shipping: replicas.values().any(|replica| replica.has_dirty_writes_to_ship()),
            sweeping: sweeper.is_busy(),
            hand_over: cx.hand_over.report(replicas),
            usage,
            keeps_usage,
            requests: self.requests,
            counters: Counters { boot: self.boot, reads: 0, copied_bytes: source.copied_bytes() },
            ..Report::default()
        })));
    }

    fn usage(&mut self, replicas: &mut Replicas, cx: &Context) -> Vec<Usage> {
        let elapsed = self.last_usage.replace(cx.now).map_or(HEARTBEAT, |last| cx.now.since(last));
        let usage = replicas.values_mut().filter_map(|Replica { partition, requests, .. }| {
            let (hits, reads) = (requests.hits.update(elapsed), requests.reads.update(elapsed));
            let is_reader =
                partition.read.contains(&cx.me) || partition.fast == Some(cx.me) || partition.loan_to(cx.me).is_some();
            is_reader.then_some(Usage { range: partition.range, hits, reads, ..Usage::default() })
        });
        usage.collect()
    }

    fn ship(&mut self, replicas: &Replicas, cx: &mut Context) {
        let (mut lists, mut room) = (Vec::new(), SHIPMENT_BYTES);
        for (&start, replica) in replicas.range(self.next_partition..).chain(replicas.range(..self.next_partition)) {
            if room == 0 {
                self.next_partition = start;
                break;
            }
            lists.extend(replica.outbox.list(replica.ledger.range(), &mut room));
        }
        self.backlog = room == 0;
        self.shipping = lists.iter().map(|list| (list.range, list.span)).collect();
        if !lists.is_empty() {
            cx.out.calls.push(Call::NoteDirty(DirtyLists { lists }));
        }
    }

    pub fn on_dirty_noted(&mut self, committed: bool, replicas: &mut Replicas) {
        self.backlog &= committed;
        for (range, span) in self.shipping.drain(..) {
            if committed && let Some(replica) = replicas.get_mut(&range.start).filter(|it| it.ledger.range() == range) {
                replica.outbox.shipped(span);
            }
        }
    }
}
