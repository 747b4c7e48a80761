//! Judges a history by the rules of `docs/testing.md`. Nothing here needs the cluster, so a stored history can be
//! judged again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_checker::{Action, Operation, Outcome, Verdict};

use crate::history::{ByKey, Demand, History, Plan, Via};
use crate::nemesis::{Fault, was_refused};
use crate::workload::insert_name;

const TIMEOUT_PER_KEY: Duration = Duration::from_secs(60);
/// Fewer successful writes a second than this, to the registers or as inserts, prove too little.
const LEAST_WRITE_RATE: f64 = 10.0;
/// The same bound for the large objects. It applies only to a round of a minute or more.
const LEAST_OBJECT_RATE: f64 = 0.1;
/// No mix of faults lasts half as long, so writes must get through between them.
const MOST_SECONDS_WITHOUT_A_WRITE: f64 = 40.0;
/// A round with fewer power changes than this may never have a stand-in to ask.
const POWER_CHANGES_FOR_A_STAND_IN: usize = 8;
/// The evidence shows this many failures of each kind.
const MOST_EXAMPLES: usize = 5;

/// One line of a round's verdict.
pub struct Check {
    /// What is demanded, as a statement that is true if the check passes.
    pub name: String,
    pub passed: bool,
    pub summary: String,
    /// Lines that show what went wrong.
    pub evidence: Vec<String>,
}

impl Check {
    fn new(name: &str, passed: bool, summary: String) -> Check {
        Check { name: name.to_owned(), passed, summary, evidence: Vec::new() }
    }
}

/// Runs every check. The round is clean if all of them pass.
pub fn all(plan: &Plan, history: &History) -> Vec<Check> {
    let mut checks = vec![
        linearizable("register", &history.registers),
        linearizable("large object", &history.objects),
        inserts(history),
        enough_succeeded(plan, history),
        every_fault_ran(plan, history),
    ];
    checks.extend(history.demands.iter().map(demand_was_met));
    checks
}

fn demand_was_met(demand: &Demand) -> Check {
    match &demand.outcome {
        Ok(summary) => Check::new(&demand.name, true, summary.clone()),
        Err(error) => Check::new(&demand.name, false, error.clone()),
    }
}

/// The lines of evidence for one failure.
fn example(title: String, operations: &[Operation]) -> Vec<String> {
    let mut lines = vec![title];
    lines.extend(operations.iter().map(|operation| format!("  {operation}")));
    lines
}

/// Checks one key at a time, since the checker starts a thread for each.
fn linearizable(noun: &str, keys: &ByKey) -> Check {
    let mut failures = 0;
    let mut evidence = Vec::new();
    for (key, operations) in keys {
        match ebb_checker::check(operations, TIMEOUT_PER_KEY) {
            Verdict::Linearizable => continue,
            Verdict::TimedOut => evidence.push(format!("{noun} {key}: the checker timed out")),
            Verdict::Violation(few) => evidence.extend(example(format!("{noun} {key}:"), &few)),
        }
        failures += 1;
        if failures == MOST_EXAMPLES {
            break;
        }
    }

    let operations: usize = keys.values().map(Vec::len).sum();
    let summary = format!("{operations} operations on {} keys", keys.len());
    Check { name: format!("{noun}s are linearizable"), passed: failures == 0, summary, evidence }
}

/// What is wrong with one key of the inserts, in the report's words, given whether the final listing shows it.
fn anomaly(key: u64, operations: &[Operation], is_listed: bool) -> Option<&'static str> {
    // A request that was never sent had no effect, just like one that failed.
    let outcome_of = |action| match operations.iter().find(|operation| operation.action == action) {
        Some(operation) => operation.outcome,
        None => Outcome::Failed,
    };
    let insert = outcome_of(Action::Write(Some(key)));
    let delete = outcome_of(Action::Write(None));
    let Outcome::Saw(content) = outcome_of(Action::Read) else { return Some("unread") };

    match content {
        None if insert == Outcome::Written && delete == Outcome::Failed => Some("lost"),
        Some(_) if delete == Outcome::Written => Some("revived"),
        Some(content) if insert == Outcome::Failed || content != key => Some("never written"),
        _ if content.is_some() != is_listed => Some("listed wrongly"),
        _ => None,
    }
}

/// The anomalies that have been found among the inserts.
#[derive(Default)]
struct Anomalies {
    /// How many there are of each kind.
    counts: BTreeMap<&'static str, usize>,
    /// The first few of each kind.
    evidence: Vec<String>,
}

impl Anomalies {
    fn note(&mut self, kind: &'static str, name: &str, operations: &[Operation]) {
        let count = self.counts.entry(kind).or_default();
        *count += 1;
        if *count <= MOST_EXAMPLES {
            self.evidence.extend(example(format!("{name}: {kind}"), operations));
        }
    }
}

/// Compares what became of each insert with the final read of its key and with the final listing.
fn inserts(history: &History) -> Check {
    const NAME: &str = "no insert is lost, revived or made up";
    let Some(listing) = &history.listing else {
        return Check::new(NAME, false, "there is no final listing".to_owned());
    };

    let mut anomalies = Anomalies::default();
    let mut unclaimed: BTreeSet<&String> = listing.iter().collect();
    for (&key, operations) in &history.inserts {
        let name = insert_name(key);
        let is_listed = unclaimed.remove(&name);
        if let Some(kind) = anomaly(key, operations, is_listed) {
            anomalies.note(kind, &name, operations);
        }
    }
    for name in unclaimed {
        anomalies.note("never written", name, &[]);
    }
    for pair in listing.windows(2) {
        if pair[0] >= pair[1] {
            anomalies.note("out of order", &pair[1], &[]);
        }
    }

    let counts: String = anomalies.counts.iter().map(|(kind, count)| format!(", {count} {kind}")).collect();
    let summary = format!("{} keys tried, {} listed{counts}", history.inserts.len(), listing.len());
    Check { name: NAME.to_owned(), passed: anomalies.counts.is_empty(), summary, evidence: anomalies.evidence }
}

/// A store that refuses everything is linearizable too, so a round must show that work got done.
fn enough_succeeded(plan: &Plan, history: &History) -> Check {
    let end_of_faults = history.outages.iter().map(|outage| outage.to).max().unwrap_or(0);
    let seconds = end_of_faults.max(1) as f64 / 1e6;
    let stall = most_seconds_without_a_write(history, seconds);
    let passed = stall <= MOST_SECONDS_WITHOUT_A_WRITE
        && has_enough_writes(history, seconds)
        && has_every_kind_of_reader(plan, history);

    let ok = history.operations().filter(|operation| operation.succeeded()).count();
    let failed = history.operations().filter(|operation| operation.outcome == Outcome::Failed).count();
    let unknown = history.operations().filter(|operation| operation.outcome == Outcome::Unknown).count();
    let summary = format!(
        "{ok} ok, {failed} failed and {unknown} unknown in {seconds:.0} s; at most {stall:.1} s without a write"
    );
    Check::new("enough operations succeed", passed, summary)
}

fn is_written(operation: &&Operation) -> bool {
    operation.outcome == Outcome::Written
}

/// The start of the round, and the end of its faults after this many `seconds`, count as writes.
fn most_seconds_without_a_write(history: &History, seconds: f64) -> f64 {
    let mut times: Vec<u64> = history.operations().filter(is_written).map(|operation| operation.returned).collect();
    times.extend([0, (seconds * 1e6) as u64]);
    times.sort_unstable();
    let longest = times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0);
    longest as f64 / 1e6
}

fn has_enough_writes(history: &History, seconds: f64) -> bool {
    let rate = |keys: &ByKey| keys.values().flatten().filter(is_written).count() as f64 / seconds;
    let has_enough_objects = seconds < 60.0 || rate(&history.objects) >= LEAST_OBJECT_RATE;
    has_enough_objects && rate(&history.registers) >= LEAST_WRITE_RATE && rate(&history.inserts) >= LEAST_WRITE_RATE
}

/// Whether each kind of node that can answer a read has answered one, and a stand-in has been asked.
fn has_every_kind_of_reader(plan: &Plan, history: &History) -> bool {
    let power_changes = history.outages.iter().filter(|outage| outage.fault == Fault::Power).count();
    if power_changes >= POWER_CHANGES_FOR_A_STAND_IN && !history.reads.contains_key(&Via::StandIn) {
        return false;
    }

    let mut must_answer = vec![Via::Library, Via::Leader, Via::Follower];
    if plan.faults.contains(&Fault::FastNode) {
        must_answer.push(Via::FastNode);
    }
    if plan.faults.contains(&Fault::Loans) {
        must_answer.push(Via::Borrower);
    }
    must_answer.iter().all(|via| history.reads.get(via).is_some_and(|reads| reads.answered > 0))
}

fn every_fault_ran(plan: &Plan, history: &History) -> Check {
    let runs = |fault| history.outages.iter().filter(|outage| outage.fault == fault && !was_refused(outage)).count();
    let counts: Vec<String> = plan.faults.iter().map(|&fault| format!("{} {fault}", runs(fault))).collect();
    let passed = history.is_whole && plan.faults.iter().all(|&fault| runs(fault) > 0);
    Check::new("the round ran to its end, with every fault", passed, counts.join(", "))
}

#[cfg(test)]
mod tests {
    use ebb_checker::Outcome::{Failed, Saw, Unknown, Written};

    use super::*;

    fn judge(insert: Outcome, delete: Outcome, seen: Option<u64>, is_listed: bool) -> Option<&'static str> {
        let steps = [(Action::Write(Some(7)), insert), (Action::Write(None), delete), (Action::Read, Saw(seen))];
        anomaly(7, &steps.map(|(action, outcome)| Operation { action, outcome, invoked: 0, returned: 0 }), is_listed)
    }

    #[test]
    fn each_anomaly_of_an_insert_is_told_from_the_others() {
        assert_eq!(judge(Written, Failed, None, false), Some("lost"));
        assert_eq!(judge(Written, Written, Some(7), true), Some("revived"));
        assert_eq!(judge(Failed, Failed, Some(7), true), Some("never written"));
        assert_eq!(judge(Written, Failed, Some(8), true), Some("never written"));
        assert_eq!(judge(Written, Failed, Some(7), false), Some("listed wrongly"));
        for seen in [None, Some(7)] {
            assert_eq!(judge(Unknown, Failed, seen, seen.is_some()), None);
            assert_eq!(judge(Written, Unknown, seen, seen.is_some()), None);
        }
    }

    #[test]
    fn a_listed_key_that_nobody_tried_fails() {
        let history = History { listing: Some(vec![insert_name(1)]), ..History::default() };
        assert_eq!(inserts(&history).evidence, ["insert/0000000001: never written"]);
    }

    #[test]
    fn a_run_in_which_nothing_happens_fails() {
        assert!(!enough_succeeded(&Plan::default(), &History::default()).passed);
    }
}
