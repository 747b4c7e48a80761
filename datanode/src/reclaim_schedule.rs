//! Decides in which round of the upkeep to free space. The store decides what is worth doing then.
//!
//! Work that begins amid a run of deletes has to be repeated after it, so it waits for the deletes to ebb. Other writes
//! do not hold it up. Nothing here does I/O.

use std::collections::VecDeque;

use ebb_store::{Need, Survey};

/// The deletes are watched over this many rounds, which is a second.
const WATCHED_ROUNDS: usize = 10;
/// The deletes have ebbed once less than one part in this many of the garbage has died within the watched rounds.
const EBB: u64 = 16;
/// Work waits for at most this many rounds.
const MOST_ROUNDS: usize = 100;

/// What one round finds.
#[derive(Clone, Copy)]
pub(crate) struct Prospect {
    need: Need,
    /// Whether a merge of tables is worth its cost.
    calls_for_merge: bool,
    /// Whether some blob files may be worth rewriting. Only a look at each file can tell.
    has_dead_blobs: bool,
    reclaimable_bytes: u64,
    /// The bytes of the records that have died since the start.
    died_bytes: u64,
}

impl Prospect {
    pub fn of(survey: &Survey, need: Need) -> Prospect {
        Prospect {
            need,
            calls_for_merge: survey.calls_for_merge(need),
            has_dead_blobs: survey.has_dead_blobs(need),
            reclaimable_bytes: survey.reclaimable_bytes(),
            died_bytes: survey.died_bytes,
        }
    }
}

/// Follows the rounds in which no work is under way.
#[derive(Default)]
pub(crate) struct ReclaimSchedule {
    /// The `died_bytes` of the latest rounds since the last work, oldest first.
    died: VecDeque<u64>,
    /// For how many rounds in a row there may have been work to do.
    rounds_waited: usize,
}

impl ReclaimSchedule {
    /// Takes note of a round, and says whether to begin the work in it.
    pub fn is_due(&mut self, prospect: Prospect) -> bool {
        self.died.push_back(prospect.died_bytes);
        let watched_from = if self.died.len() > WATCHED_ROUNDS { self.died.pop_front() } else { None };

        if !prospect.calls_for_merge && !prospect.has_dead_blobs {
            self.rounds_waited = 0;
            return false;
        }
        self.rounds_waited += 1;

        // Even urgent work rests for the watched rounds after each try, since it may be failing for lack of room.
        let Some(watched_from) = watched_from else { return false };
        let has_ebbed = prospect.died_bytes - watched_from <= prospect.reclaimable_bytes / EBB;
        let is_due = prospect.need == Need::Urgent
            || (prospect.calls_for_merge && has_ebbed)
            || self.rounds_waited >= MOST_ROUNDS;
        if is_due {
            *self = ReclaimSchedule::default();
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For how many rounds a merge waits after a quiet time, if `dying` bytes die in each besides the first 100 MB.
    fn rounds_until_due(need: Need, dying: u64) -> Option<u64> {
        let mut schedule = ReclaimSchedule::default();
        let quiet =
            Prospect { need, calls_for_merge: false, has_dead_blobs: false, reclaimable_bytes: 0, died_bytes: 0 };
        assert!((0..1000).all(|_| !schedule.is_due(quiet)));
        (0..1000).find(|round| {
            let died_bytes = 100_000_000 + round * dying;
            schedule.is_due(Prospect { calls_for_merge: true, reclaimable_bytes: 100_000_000, died_bytes, ..quiet })
        })
    }

    #[test]
    fn work_waits_for_deletes_to_ebb_but_not_for_ever_and_not_on_a_full_node() {
        assert_eq!(rounds_until_due(Need::Usual, 1000), Some(10));
        assert_eq!(rounds_until_due(Need::Usual, 10_000_000), Some(99));
        assert_eq!(rounds_until_due(Need::Urgent, 10_000_000), Some(0));
    }
}
