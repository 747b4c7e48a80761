//! The short form of the seeded simulation, and the proof that it can fail.

use std::process::Command;

use ebb_simulation::random;

/// Returns whether the run was clean, and what it printed.
fn simulate(flags: &[&str], planted_bug: &str) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ebb-simulation"));
    let output = command.args(["--count", "1000"]).args(flags).env("EBB_PLANTED_BUG", planted_bug).output();
    output.map_or_else(
        |error| (false, error.to_string()),
        |it| (it.status.success(), String::from_utf8_lossy(&it.stdout).into()),
    )
}

#[test]
fn a_seed_replays_exactly() {
    // Seed 8 has objects, and seed 7 has none.
    let runs = [7, 7, 8, 8].map(|seed| random::run(seed).unwrap());
    assert_eq!(runs[0], runs[1]);
    assert_eq!(runs[2], runs[3]);
    assert_ne!(runs[0], runs[2]);
}

/// In this seed a chunk's partition fills up after a send whose outcome is unknown.
#[test]
fn a_chunk_is_never_left_at_two_of_its_candidates() {
    random::run(2048).unwrap();
}

/// `make test` runs these beside the scenarios.
mod many_seeds {
    use super::*;

    #[test]
    fn a_thousand_seeds_are_clean_and_reach_every_rare_path() {
        let (is_clean, report) = simulate(&[], "");
        assert!(is_clean, "{report}");
    }

    /// A release build has no planted bugs.
    #[cfg(debug_assertions)]
    #[test]
    fn every_planted_bug_is_caught() {
        use ebb_common::planted::Bug;
        for bug in Bug::ALL {
            let symptoms: &[&str] = match bug {
                Bug::AnswerBeforeSyncing => &["copies synced"],
                Bug::ReadWithoutLease => &["not linearizable"],
                Bug::ReaderBeforeCatchUp => &["is a reader but lacks", "a home, had them"],
                Bug::DropDirtyEntry => &["claims to cover"],
                Bug::SkipFence => &["claims to cover", "not linearizable"],
                Bug::PurgeTombstoneEarly => &["a home, had them"],
                Bug::PromoteOverAWrite => &["claims to cover", "not linearizable"],
                Bug::ForgetExtraReaders => &["not linearizable"],
                Bug::CollectWithoutClosing => &["lacks its chunk"],
                Bug::DropCopyBeforeHealing => &["the last good copy"],
            };
            // The same seeds that are clean without the bug, and one thread so that the first to fail is the same.
            let (is_clean, report) = simulate(&["--threads", "1"], bug.name());
            println!("{}: {report}", bug.name());
            assert!(
                !is_clean && symptoms.iter().any(|symptom| report.contains(symptom)),
                "{} went unnoticed",
                bug.name()
            );
        }
    }
}
