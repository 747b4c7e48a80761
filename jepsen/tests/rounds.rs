//! The short form of the harness. It needs `ebbd` and `ecadmin`, so test the whole workspace.

#![cfg(test)]

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::{Mutex, PoisonError};

use serde_json::{Value, json};
use tempfile::TempDir;

/// A round is nine servers, so they take turns.
static TURN: Mutex<()> = Mutex::new(());

/// How one call of the harness ended.
struct Run {
    is_clean: bool,
    /// Its standard output, and then its standard error.
    printed: String,
}

fn jepsen(arguments: &[&str], planted_bug: &str) -> Run {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let output = Command::new(env!("CARGO_BIN_EXE_ebb-jepsen"))
        .args(arguments)
        .env("EBB_PLANTED_BUG", planted_bug)
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{printed}");
    Run { is_clean: output.status.success(), printed }
}

/// Runs a round. Its directory stays, for whoever has to look into a failure.
fn run(flags: &str, planted_bug: &str) -> Run {
    let mut arguments = vec!["run", "--out", concat!(env!("CARGO_TARGET_TMPDIR"), "/jepsen")];
    arguments.extend(flags.split(' '));
    jepsen(&arguments, planted_bug)
}

/// Power loss needs root. Without it, all that can be checked is that the harness says so.
fn ran_a_blackout(printed: &str) -> bool {
    let was_left_out = printed.contains("left out: blackout, which needs root");
    let is_root_in_ci = std::env::var_os("CI").is_some() && rustix::process::geteuid().is_root();
    let is_due = std::env::var_os("EBB_NEEDS_POWER_LOSS").is_some() || is_root_in_ci;
    assert!(!(was_left_out && is_due), "this run must test power loss");
    !was_left_out
}

/// `make test` runs nothing beside these.
mod whole_machine {
    use super::*;

    #[test]
    fn two_minutes_of_every_fault_are_clean() {
        assert!(run("--seed 1 --duration 2m", "").is_clean);
    }

    #[test]
    fn machines_of_two_disks_are_killed_and_switched_off_cleanly() {
        assert!(run("--seed 3 --duration 8s --nodes 8 --disks 2 --faults kill-machine,power", "").is_clean);
    }

    #[test]
    fn cutting_power_to_every_server_at_once_loses_no_acknowledged_write() {
        let Run { is_clean, printed } = run("--seed 2 --duration 25s --faults blackout", "");
        assert_eq!(is_clean, ran_a_blackout(&printed));
    }

    /// A release build has no planted bugs.
    #[cfg(debug_assertions)]
    #[test]
    fn the_planted_bug_of_answering_before_syncing_is_caught_by_power_loss() {
        let bug = ebb_common::planted::Bug::AnswerBeforeSyncing.name();
        let Run { is_clean, printed } = run("--seed 2 --duration 1s --faults blackout", bug);
        assert!(!is_clean);
        assert_eq!(printed.contains(": lost"), ran_a_blackout(&printed));
    }

    #[test]
    fn without_root_it_says_what_it_left_out_and_its_history_can_be_checked_again() {
        let Run { is_clean, printed } =
            run("--seed 3 --duration 1s --nodes 4 --unprivileged --faults kill,pause,halves,clock,power", "");
        assert!(
            is_clean && printed.contains("left out: halves") && printed.contains("1 kill, 1 pause, 1 clock, 1 power")
        );

        let (_, stored) = printed.lines().find_map(|line| line.split_once("running in ")).unwrap();
        let stored = Path::new(stored);
        let copy = TempDir::new().unwrap();
        fs::copy(stored.join("plan.json"), copy.path().join("plan.json")).unwrap();
        let history = fs::read_to_string(stored.join("history.jsonl")).unwrap();
        let check_with = |added_lines: &str| {
            fs::write(copy.path().join("history.jsonl"), format!("{history}{added_lines}")).unwrap();
            let run = jepsen(&["check", copy.path().to_str().unwrap()], "");
            let report = fs::read_to_string(copy.path().join("report.html")).unwrap();
            (run, report)
        };
        let (unchanged, _) = check_with("");
        assert!(unchanged.is_clean);

        let read = operation(json!("read"), json!({ "saw": 987_654_321 }));
        let entry = json!({ "register": { "key": 0, "via": "leader", "operation": read } });
        let (wrong_read, report) = check_with(&format!("{entry}\n"));
        assert!(!wrong_read.is_clean);
        assert!(report.contains("Read -&gt; Saw(Some(987654321))"));

        // Many examples of one anomaly must not hide the next kind.
        let mut lines = String::new();
        for revived in 900_000..900_009 {
            lines += &insert_written(revived, Some(revived));
            lines += &insert_written(revived, None);
            lines += &insert_read(revived, Some(revived));
        }
        let lost = 900_009;
        lines += &insert_written(lost, Some(lost));
        lines += &insert_read(lost, None);
        let (Run { is_clean, printed }, _) = check_with(&lines);
        assert!(!is_clean);
        assert!(printed.contains("900000: revived") && printed.contains("900009: lost"));
    }
}

fn operation(action: Value, outcome: Value) -> Value {
    json!({ "action": action, "outcome": outcome, "invoked": 1, "returned": 2 })
}

/// The line of a history for an acknowledged write of an insert's key.
fn insert_written(key: u64, content: Option<u64>) -> String {
    insert_line(key, operation(json!({ "write": content }), json!("written")))
}

/// The line of a history for a read of an insert's key.
fn insert_read(key: u64, content: Option<u64>) -> String {
    insert_line(key, operation(json!("read"), json!({ "saw": content })))
}

fn insert_line(key: u64, operation: Value) -> String {
    format!("{}\n", json!({ "insert": { "key": key, "operation": operation } }))
}
