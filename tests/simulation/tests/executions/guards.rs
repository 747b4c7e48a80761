//! Writes that depend on another key, as a commit depends on its intent.

use std::time::Duration;

use ebb_checker::Action::Write;
use ebb_checker::Outcome::Written;
use ebb_common::Key;
use ebb_replication::Input;

use crate::{Outcome, SECOND, story};

fn pinned(name: &str) -> Key {
    Key::from_path(format!("@test\0{name}@7").into())
}

#[test]
fn a_guarded_write_never_commits_after_its_guard_has_changed() -> Outcome {
    story(|world, [a, _, _]| {
        let mut races = Vec::new();
        for race in 0..60_u64 {
            let intent = pinned(&format!("intent{race}"));
            let object = pinned(&format!("object{race}"));
            world.insist(&intent, Write(Some(4 * race)))?;
            let seen = world.committed_versions(&intent).last().copied();
            // Either key is in the log, on its way out of it, or only in the store.
            world.run_for(Duration::from_millis(race % 5 * 40))?;
            let leader = world.partition().leader;
            let mut commits_first = race % 2 == 0;
            for _ in 0..2 {
                match std::mem::replace(&mut commits_first, race % 2 != 0) {
                    true => {
                        world.submit_guarded(leader, &object, Write(Some(4 * race + 1)), Some((intent.clone(), seen)))
                    }
                    false => world.submit(leader, &intent, Write(Some(4 * race + 2))),
                };
                world.run_for(Duration::from_micros(race * race * 20))?;
            }
            if race == 30 {
                world.crash(a);
            }
            races.push((intent, seen, object));
        }
        world.run_for(SECOND)?;
        let mut commits = 0;
        for (intent, seen, object) in &races {
            for commit in world.committed_versions(object) {
                assert_eq!(world.committed_versions(intent).into_iter().rfind(|&it| it < commit), *seen);
                commits += 1;
            }
        }
        assert!((10..=30).contains(&commits), "{commits} of 60 commits won");
        Ok(())
    })
}

#[test]
fn a_full_node_lets_an_intent_be_replaced() -> Outcome {
    story(|world, [a, b, _]| {
        world.insist(&pinned("intent"), Write(Some(1)))?;
        world.tell(b, Input::LowOnSpace(true))?;
        world.run_for(SECOND)?;
        assert_ne!(world.ask(a, &pinned("another"), Write(Some(2)))?, Written);
        let swap = ebb_checker::Action::Swap { expected: Some(1), new: Some(3) };
        assert_eq!(world.ask(a, &pinned("intent"), swap)?, Written);
        Ok(())
    })
}
