//! The short form of the harness. It needs `ebbd` and `ecadmin`, so test the whole workspace.

#![cfg(test)]

use std::fs;
use std::process::Command;
use std::sync::{Mutex, PoisonError};

use tempfile::TempDir;

/// A round is nine servers, so they take turns.
static TURN: Mutex<()> = Mutex::new(());

/// Returns whether it passed, and what it printed.
fn jepsen(arguments: &[&str], planted_bug: &str) -> (bool, String) {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let output = Command::new(env!("CARGO_BIN_EXE_ebb-jepsen"))
        .args(arguments)
        .env("EBB_PLANTED_BUG", planted_bug)
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{printed}");
    (output.status.success(), printed)
}

/// The round's directory stays, for whoever has to look into a failure.
fn run(flags: &str, planted_bug: &str) -> (bool, String) {
    let out = concat!(env!("CARGO_TARGET_TMPDIR"), "/jepsen");
    jepsen(&["run", "--out", out].into_iter().chain(flags.split(' ')).collect::<Vec<_>>(), planted_bug)
}

/// Power loss needs root. Without it, all that can be checked is that the harness says so.
fn ran_a_blackout(printed: &str) -> bool {
    let was_left_out = printed.contains("left out: blackout, which needs root");
    let is_due = std::env::var_os("EBB_NEEDS_POWER_LOSS").is_some()
        || std::env::var_os("CI").is_some() && rustix::process::geteuid().is_root();
    assert!(!(was_left_out && is_due), "this run must test power loss");
    !was_left_out
}

#[test]
fn two_minutes_of_every_fault_are_clean() {
    assert!(run("--seed 1 --duration 2m", "").0);
}

#[test]
fn cutting_power_to_every_server_at_once_loses_no_acknowledged_write() {
    let (is_clean, printed) = run("--seed 2 --duration 25s --faults blackout", "");
    assert_eq!(is_clean, ran_a_blackout(&printed));
}

/// A release build has no planted bugs.
#[cfg(debug_assertions)]
#[test]
fn the_planted_bug_of_answering_before_syncing_is_caught_by_power_loss() {
    let bug = ebb_common::planted::Bug::AnswerBeforeSyncing.name();
    let (is_clean, printed) = run("--seed 2 --duration 1s --faults blackout", bug);
    assert!(!is_clean);
    assert_eq!(printed.contains(": lost"), ran_a_blackout(&printed));
}

#[test]
fn without_root_it_says_what_it_left_out_and_its_history_can_be_checked_again() {
    let (is_clean, printed) =
        run("--seed 3 --duration 1s --nodes 4 --unprivileged --faults kill,pause,halves,clock,power", "");
    assert!(is_clean && printed.contains("left out: halves") && printed.contains("1 kill, 1 pause, 1 clock, 1 power"));

    let stored = std::path::Path::new(printed.lines().find_map(|line| line.split_once("running in ")).unwrap().1);
    let copy = TempDir::new().unwrap();
    fs::copy(stored.join("plan.json"), copy.path().join("plan.json")).unwrap();
    let history = fs::read_to_string(stored.join("history.jsonl")).unwrap();
    let check = |history: String| {
        fs::write(copy.path().join("history.jsonl"), history).unwrap();
        let (is_clean, printed) = jepsen(&["check", copy.path().to_str().unwrap()], "");
        (is_clean, printed, fs::read_to_string(copy.path().join("report.html")).unwrap())
    };
    assert!(check(history.clone()).0);

    let read = r#"{"action":"read","outcome":{"saw":987654321},"invoked":1,"returned":2}"#;
    let (is_clean, _, report) =
        check(format!("{history}{{\"register\":{{\"key\":0,\"via\":\"leader\",\"operation\":{read}}}}}\n"));
    assert!(!is_clean && report.contains("Read -&gt; Saw(Some(987654321))"));

    // Many examples of one anomaly must not hide the next kind.
    let insert = |key: u64, action: &str, outcome: &str| {
        let operation = format!(r#"{{"action":{action},"outcome":{outcome},"invoked":1,"returned":2}}"#);
        format!("{{\"insert\":{{\"key\":{key},\"operation\":{operation}}}}}\n")
    };
    let write = |key, value: &str| insert(key, &format!(r#"{{"write":{value}}}"#), r#""written""#);
    let read = |key, value: &str| insert(key, r#""read""#, &format!(r#"{{"saw":{value}}}"#));
    let revived = |key: u64| [write(key, &key.to_string()), write(key, "null"), read(key, &key.to_string())].concat();
    let lost = [write(900_009, "900009"), read(900_009, "null")].concat();
    let (is_clean, printed, _) = check([history, (900_000..900_009).map(revived).collect(), lost].concat());
    assert!(!is_clean && printed.contains("900000: revived") && printed.contains("900009: lost"));
}
