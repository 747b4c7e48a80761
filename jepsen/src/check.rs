//! Judges a history. Nothing here needs the cluster, so a stored one can be judged again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_checker::{Action, Operation, Outcome, Verdict};

use crate::history::{History, Plan, Via};
use crate::nemesis::{Fault, REFUSED};
use crate::workload::insert_name;

const TIMEOUT_PER_KEY: Duration = Duration::from_secs(60);
/// Fewer successful writes a second than this, to the registers or as inserts, prove too little.
const LEAST_WRITE_RATE: f64 = 10.0;
/// In a round of a minute or more.
const LEAST_OBJECT_RATE: f64 = 0.1;
/// No mix of faults lasts half as long, so writes must get through between them.
const LONGEST_DROUGHT_SECONDS: f64 = 40.0;
const MOST_EXAMPLES: usize = 5;

pub struct Check {
    pub name: String,
    pub passed: bool,
    pub summary: String,
    pub evidence: Vec<String>,
}

fn check(name: &str, passed: bool, summary: String) -> Check {
    Check { name: name.to_owned(), passed, summary, evidence: Vec::new() }
}

pub fn all(plan: &Plan, history: &History) -> Vec<Check> {
    let demands = history.demands.iter().map(|demand| match &demand.outcome {
        Ok(summary) | Err(summary) => check(&demand.name, demand.outcome.is_ok(), summary.clone()),
    });
    [
        linearizable("register", &history.registers),
        linearizable("large object", &history.objects),
        inserts(history),
        enough(plan, history),
        faults(plan, history),
    ]
    .into_iter()
    .chain(demands)
    .collect()
}

fn shown(title: String, operations: &[Operation]) -> impl Iterator<Item = String> {
    std::iter::once(title).chain(operations.iter().map(|operation| format!("  {operation}")))
}

/// One key at a time, since the checker starts a thread for each.
fn linearizable(noun: &str, keys: &BTreeMap<u64, Vec<Operation>>) -> Check {
    let (mut failures, mut evidence) = (0, Vec::new());
    for (key, operations) in keys {
        match ebb_checker::check(operations, TIMEOUT_PER_KEY) {
            Verdict::Linearizable => continue,
            Verdict::TimedOut => evidence.push(format!("{noun} {key}: the checker timed out")),
            Verdict::Violation(few) => evidence.extend(shown(format!("{noun} {key}:"), &few)),
        }
        failures += 1;
        if failures == MOST_EXAMPLES {
            break;
        }
    }
    let operations: usize = keys.values().map(Vec::len).sum();
    let summary = format!("{operations} operations on {} keys", keys.len());
    Check { evidence, ..check(&format!("{noun}s are linearizable"), failures == 0, summary) }
}

/// What is wrong with one key of the inserts, given whether the final listing shows it.
fn anomaly(key: u64, operations: &[Operation], is_listed: bool) -> Option<&'static str> {
    let outcome = |action| operations.iter().find(|it| it.action == action).map_or(Outcome::Failed, |it| it.outcome);
    let (insert, delete) = (outcome(Action::Write(Some(key))), outcome(Action::Write(None)));
    let Outcome::Saw(content) = outcome(Action::Read) else { return Some("unread") };
    match content {
        None if insert == Outcome::Written && delete == Outcome::Failed => Some("lost"),
        Some(_) if delete == Outcome::Written => Some("revived"),
        Some(content) if insert == Outcome::Failed || content != key => Some("never written"),
        _ if content.is_some() != is_listed => Some("listed wrongly"),
        _ => None,
    }
}

fn inserts(history: &History) -> Check {
    const NAME: &str = "no insert is lost, revived or made up";
    let Some(listing) = &history.listing else { return check(NAME, false, "there is no final listing".to_owned()) };
    let mut listed: BTreeSet<&String> = listing.iter().collect();
    let (mut counts, mut evidence) = (BTreeMap::<&str, usize>::new(), Vec::new());
    let mut note = |kind, name: &str, operations: &[Operation]| {
        let count = counts.entry(kind).or_default();
        *count += 1;
        if *count <= MOST_EXAMPLES {
            evidence.extend(shown(format!("{name}: {kind}"), operations));
        }
    };
    for (&key, operations) in &history.inserts {
        let name = insert_name(key);
        anomaly(key, operations, listed.remove(&name)).into_iter().for_each(|kind| note(kind, &name, operations));
    }
    listed.into_iter().for_each(|name| note("never written", name, &[]));
    listing.windows(2).filter(|pair| pair[0] >= pair[1]).for_each(|pair| note("out of order", &pair[1], &[]));

    let anomalies: String = counts.iter().map(|(kind, count)| format!(", {count} {kind}")).collect();
    let summary = format!("{} keys tried, {} listed{anomalies}", history.inserts.len(), listing.len());
    Check { evidence, ..check(NAME, counts.is_empty(), summary) }
}

fn enough(plan: &Plan, history: &History) -> Check {
    let seconds = history.outages.iter().map(|outage| outage.to).max().unwrap_or(0).max(1) as f64 / 1e6;
    let rate = |keys: &BTreeMap<u64, Vec<Operation>>| {
        keys.values().flatten().filter(|operation| operation.outcome == Outcome::Written).count() as f64 / seconds
    };
    let answers = |via| history.reads.get(&via).is_some_and(|&(_, answered)| answered > 0);
    let written = history.operations().filter(|operation| operation.outcome == Outcome::Written);
    let times: BTreeSet<u64> = written.map(|operation| operation.returned).chain([0, (seconds * 1e6) as u64]).collect();
    let drought = times.iter().zip(times.iter().skip(1)).map(|(one, next)| next - one).max().unwrap_or(0) as f64 / 1e6;
    // A round with few power changes may never have a stand-in to ask.
    let asked_stand_ins = history.outages.iter().filter(|it| it.fault == Fault::Power).count() < 8
        || history.reads.contains_key(&Via::StandIn);
    let passed = drought <= LONGEST_DROUGHT_SECONDS
        && asked_stand_ins
        && (seconds < 60.0 || rate(&history.objects) >= LEAST_OBJECT_RATE)
        && rate(&history.registers).min(rate(&history.inserts)) >= LEAST_WRITE_RATE
        && [(Fault::FastNode, Via::FastNode), (Fault::Loans, Via::Borrower)]
            .into_iter()
            .all(|(fault, via)| answers(via) || !plan.faults.contains(&fault))
        && [Via::Library, Via::Leader, Via::Follower].into_iter().all(answers);
    let count = |of: fn(&Operation) -> bool| history.operations().filter(|operation| of(operation)).count();
    let (ok, unknown) = (count(Operation::succeeded), count(|it| it.outcome == Outcome::Unknown));
    let failed = count(|it| it.outcome == Outcome::Failed);
    check(
        "enough operations succeed",
        passed,
        format!(
            "{ok} ok, {failed} failed and {unknown} unknown in {seconds:.0} s; at most {drought:.1} s without a write"
        ),
    )
}

fn faults(plan: &Plan, history: &History) -> Check {
    let count =
        |fault| history.outages.iter().filter(|outage| outage.fault == fault && !outage.what.contains(REFUSED)).count();
    let counts: Vec<String> = plan.faults.iter().map(|&fault| format!("{} {fault}", count(fault))).collect();
    let passed = history.is_whole && plan.faults.iter().all(|&fault| count(fault) > 0);
    check("the round ran to its end, with every fault", passed, counts.join(", "))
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
        assert!(!enough(&Plan::default(), &History::default()).passed);
    }
}
