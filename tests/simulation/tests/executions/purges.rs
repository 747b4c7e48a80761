//! Purges that take many steps.

use ebb_checker::Action::Write;
use ebb_simulation::key;

use crate::{Outcome, SECOND, fail, story};

#[test]
fn a_purge_that_a_crash_cuts_short_is_finished_after_the_restart() -> Outcome {
    story(|world, [a, _, c]| {
        fail(world, &[c])?;
        for number in 0..30 {
            world.insist(&key(&format!("k{number}")), Write(None))?;
        }
        world.run_for(SECOND)?;
        assert_eq!(world.disk(a).records.len(), 30, "a home is away, so every tombstone stays");

        // With a slow disk the raised floor is synced long before the last step.
        world.slow_down_disk(a, SECOND / 50);
        world.boot(c);
        world.run_until("the purge is half done", |world| world.disk(a).records.len() <= 14)?;
        world.crash(a);
        assert!((1..30).contains(&world.disk(a).records.len()));

        world.boot(a);
        world.run_until("the purge is done", |world| world.disk(a).records.is_empty())?;
        world.run_until("its mark is gone", |world| world.disk(a).states.values().all(|state| !state.is_purging))
    })
}
