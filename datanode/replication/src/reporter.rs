//! Tells the coordinators what this node observes, and ships the leaders' outboxes to the dirty table.
//! See "Failures" in `docs/architecture.md` and "Catch-up" in `docs/protocol.md`.

use std::mem::take;
use std::time::Duration;

use ebb_common::limits::HEARTBEAT;
use ebb_common::{Counters, DirtyLists, Report, Span, Time, Token, TokenRange, Usage};

use crate::Call;
use crate::context::Context;
use crate::hand_over::HandOverPhase;
use crate::healer::Healer;
use crate::mover::Mover;
use crate::replica::Replicas;

/// News waits until this long after the last report, so that many partitions share one report.
const NEWS_INTERVAL: Duration = Duration::from_millis(20);
/// A shipment takes no more keys once it has this many bytes of them.
const SHIPMENT_BYTES: usize = 256 << 10;

/// Decides when the node reports to the coordinators, and writes the reports.
pub(crate) struct Reporter {
    /// The random number of this run, by which the coordinators see that the counters have started over.
    boot: u64,
    /// When the last report was made.
    last_report: Option<Time>,
    /// When the last report that had the partitions' loads was made.
    last_usage: Option<Time>,
    /// Something has happened since the last report that should not wait for the next heartbeat.
    has_news: bool,
    /// How many reads and writes have reached a replica in this run.
    requests: u64,
    shipper: Shipper,
}

impl Reporter {
    pub fn new(boot: u64) -> Reporter {
        Reporter {
            boot,
            last_report: None,
            last_usage: None,
            has_news: false,
            requests: 0,
            shipper: Shipper::default(),
        }
    }

    pub fn has_news(&self) -> bool {
        self.has_news
    }

    pub fn count_request(&mut self) {
        self.requests += 1;
    }

    /// Ships dirty keys and makes a report, if either is due.
    pub fn advance(&mut self, replicas: &mut Replicas, mover: &Mover, healer: &Healer, cx: &mut Context) {
        self.has_news |= take(&mut cx.out.has_news);
        let is_report_due = self.is_report_due(cx);

        if self.shipper.is_idle() && (is_report_due || self.shipper.has_backlog) {
            self.shipper.ship(replicas, cx);
        }

        if is_report_due {
            self.last_report = Some(cx.now);
            self.has_news = false;
            let report = self.report(replicas, mover, healer, cx);
            cx.out.calls.push(Call::Report(Box::new(report)));
        }
    }

    fn is_report_due(&self, cx: &Context) -> bool {
        // A draining node refuses writes, so the coordinators should learn at once when it is ready to be marked down.
        let is_holding_up_writes = cx.hand_over == HandOverPhase::Draining && cx.map.is_on(cx.me);
        let interval = if self.has_news || is_holding_up_writes { NEWS_INTERVAL } else { HEARTBEAT };
        self.last_report.is_none_or(|last| cx.now >= last + interval)
    }

    fn report(&mut self, replicas: &mut Replicas, mover: &Mover, healer: &Healer, cx: &Context) -> Report {
        // In a cluster of many partitions, most reports leave out the loads and ask that the last ones be kept.
        let keeps_usage = self.last_usage.is_some_and(|last| cx.now < last + cx.map.usage_interval());
        let usage = if keeps_usage { Vec::new() } else { self.measure_usage(replicas, cx) };
        Report {
            node: cx.me,
            epoch: cx.map.epoch,
            renew_through: replicas.values().filter_map(|replica| replica.generation_to_renew(cx)).max(),
            run: Some(cx.restart.report()),
            progress: replicas.values().filter_map(|replica| replica.progress_to_report(cx)).collect(),
            unreachable: cx.leases.unreachable().collect(),
            reaches_all: cx.map.nodes_on().all(|node| node.id == cx.me || cx.leases.is_answering(node.id)),
            shipping: replicas.values().any(|replica| replica.has_dirty_writes_to_ship()),
            sweeping: mover.sweeper.is_busy(),
            hand_over: cx.hand_over.report(replicas),
            disk_stall_ms: cx.has_stalled_disk(cx.me).then_some(cx.disk_lag.as_millis() as u64),
            usage,
            keeps_usage,
            requests: self.requests,
            counters: Counters {
                boot: self.boot,
                copied_bytes: mover.source.copied_bytes(),
                healed_values: Some(healer.healed()),
                ..Counters::default()
            },
            healing: healer.report(replicas, cx),
            ..Report::default()
        }
    }

    /// Updates the request rates of all replicas, and returns those of the partitions that this node reads for.
    fn measure_usage(&mut self, replicas: &mut Replicas, cx: &Context) -> Vec<Usage> {
        let elapsed = self.last_usage.map_or(HEARTBEAT, |last| cx.now.since(last));
        self.last_usage = Some(cx.now);

        let mut usage = Vec::new();
        for replica in replicas.values_mut() {
            let hits = replica.requests.request_rate.update(elapsed);
            let reads = replica.requests.read_rate.update(elapsed);
            let partition = &replica.partition;
            if partition.read.contains(&cx.me) || partition.fast == Some(cx.me) || partition.loan_to(cx.me).is_some() {
                usage.push(Usage { range: partition.range, hits, reads, ..Usage::default() });
            }
        }
        usage
    }

    /// Takes in the outcome of the shipment in flight.
    pub fn on_dirty_noted(&mut self, committed: bool, replicas: &mut Replicas) {
        self.shipper.on_outcome(committed, replicas);
    }
}

/// Sends the keys in the replicas' outboxes to the dirty table, one shipment at a time.
#[derive(Default)]
struct Shipper {
    /// The partitions in the shipment that is in flight, each with the versions that its list accounts for.
    in_flight: Vec<(TokenRange, Span)>,
    /// The last shipment was full, so the next one need not wait for a report.
    has_backlog: bool,
    /// Where the next shipment starts, so that a busy partition cannot starve those after it.
    next_partition: Token,
}

impl Shipper {
    fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    fn ship(&mut self, replicas: &Replicas, cx: &mut Context) {
        let mut lists = Vec::new();
        let mut room = SHIPMENT_BYTES;
        let in_turn = replicas.range(self.next_partition..).chain(replicas.range(..self.next_partition));
        for (&start, replica) in in_turn {
            if room == 0 {
                self.next_partition = start;
                break;
            }
            if let Some(list) = replica.outbox.next_shipment(replica.ledger.range(), &mut room) {
                lists.push(list);
            }
        }

        self.has_backlog = room == 0;
        self.in_flight = lists.iter().map(|list| (list.range, list.span)).collect();
        if !lists.is_empty() {
            cx.out.calls.push(Call::NoteDirty(DirtyLists { lists }));
        }
    }

    fn on_outcome(&mut self, committed: bool, replicas: &mut Replicas) {
        if !committed {
            // The keys are still in the outboxes, and go again with the next report.
            self.has_backlog = false;
            self.in_flight.clear();
            return;
        }

        for (range, span) in self.in_flight.drain(..) {
            // A replica that has split or merged meanwhile has another outbox.
            if let Some(replica) = replicas.get_mut(&range.start)
                && replica.ledger.range() == range
            {
                replica.outbox.on_shipped(span);
            }
        }
    }
}
