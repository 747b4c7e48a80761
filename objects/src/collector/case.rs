//! Decides what is due for one upload, from what the collector has seen of it and when.
//!
//! Every wait here is measured on the node's monotonic clock, from the end of a read of the cluster. So it begins no
//! earlier than what that read found, and a collector that forgets a case can only make the wait longer.

use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::{Epoch, Settings, Time, Version};

use super::notices::Cause;
use super::retry::Retry;

/// The longest that a silent writer's partition must be seen to work before the writer is taken for dead. It is half
/// of `collect_after` if that is less.
const LONGEST_TRIAL: Duration = Duration::from_secs(150);

/// What a look at an upload's intent, and then at its object's key, has found. A version is that of the intent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Finding {
    /// The upload has no intent, or has an object that needs every chunk.
    NothingToDo,
    /// The object exists, and its parts are yet to be trimmed.
    Untrimmed,
    /// No manifest names the upload, and its one writer may still commit.
    Streaming(Version),
    /// No manifest names the multipart upload, and anyone may still commit.
    Open(Version),
    /// No manifest names the upload or ever will. One may have, so there may be readers.
    Unused(Version),
    /// The upload is marked as aborted, and no manifest names it.
    Aborted(Version),
}

/// One thing to do for an upload. A version is the one that its intent must still be at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Look,
    /// Add up the sizes of its chunks.
    Measure,
    Close(Version),
    Trim,
    Collect(Version),
}

/// What came of a step.
pub(super) enum Outcome {
    Found(Finding),
    Measured {
        bytes: u64,
    },
    /// The upload has been closed, trimmed or collected, or has turned out to have changed.
    Acted,
    Failed,
}

/// All that a decision depends on, apart from the upload's own history.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub now: Time,
    pub settings: Settings,
    /// How long chunks are kept for readers.
    pub grace: Duration,
    /// The generation of the upload's partition.
    pub generation: Epoch,
    /// How old the upload is by the wall clocks of its writer and this node, either of which may be wrong.
    pub wall_age: Duration,
}

/// What the collector knows of an upload that may be garbage, or may become so.
#[derive(Default)]
pub(super) struct Case {
    /// What the latest look found.
    seen: Option<Seen>,
    /// Whether the upload may have changed since that look began.
    needs_look: bool,
    /// Whether the node has stored a write of this upload, which is then taken to have just begun.
    is_new: bool,
    /// Whether the upload has had an object, and that has been replaced or deleted.
    was_replaced: bool,
    /// The size of its chunks, once it is known that they are unused.
    unused_bytes: Option<u64>,
    /// The last stretch of a writer's silence, once that has begun.
    trial: Option<Trial>,
    pub retry: Retry,
}

struct Seen {
    finding: Finding,
    /// When the first look ended that found this.
    since: Time,
    /// How old the upload was taken to be at that time.
    age_then: Duration,
}

/// A stretch of time in which a silent writer could have shown that it is alive, since its partition worked.
struct Trial {
    generation: Epoch,
    /// When the first look in this stretch ended.
    since: Time,
    /// When the latest one did.
    until: Time,
}

impl Case {
    pub fn notice(&mut self, cause: Cause) {
        self.needs_look = true;
        match cause {
            Cause::Written => self.is_new = true,
            Cause::Replaced { size } => {
                self.was_replaced = true;
                self.unused_bytes = Some(size);
            }
            Cause::Found => {}
        }
    }

    pub fn unused_bytes(&self) -> u64 {
        self.unused_bytes.unwrap_or(0)
    }

    /// Whether nothing is left to do, so that the case can be forgotten.
    pub fn is_over(&self) -> bool {
        !self.needs_look && self.seen.as_ref().is_some_and(|seen| seen.finding == Finding::NothingToDo)
    }

    /// The step that is due, if there is one.
    pub fn due(&self, moment: &Moment) -> Option<Step> {
        if !self.retry.is_due(moment.now) {
            return None;
        }
        let Some(seen) = self.seen.as_ref().filter(|_| !self.needs_look) else { return Some(Step::Look) };

        match seen.finding {
            Finding::NothingToDo => None,
            Finding::Untrimmed => Some(Step::Trim),
            // The upload has had its commit, so no writer is cut off.
            Finding::Streaming(version) | Finding::Open(version) if self.was_replaced => Some(Step::Close(version)),
            Finding::Streaming(version) => self.due_in_silence(seen, version, moment),
            Finding::Open(version) => seen.has_expired(moment).then(|| give_up(version)),
            Finding::Aborted(version) if !self.was_replaced => Some(Step::Collect(version)),
            Finding::Unused(version) | Finding::Aborted(version) => {
                if moment.now.since(seen.since) >= moment.grace {
                    return Some(Step::Collect(version));
                }
                self.unused_bytes.is_none().then_some(Step::Measure)
            }
        }
    }

    pub fn begin(&mut self, step: Step) {
        if step == Step::Look {
            self.needs_look = false;
        }
    }

    pub fn finish(&mut self, outcome: Outcome, moment: &Moment) {
        match outcome {
            Outcome::Found(finding) => self.take_finding(finding, moment),
            Outcome::Measured { bytes } => self.unused_bytes = Some(bytes),
            Outcome::Acted => {
                self.needs_look = true;
                self.retry = Retry::default();
            }
            Outcome::Failed => {
                self.needs_look = true;
                // What has failed for the collector may have failed for the writer too.
                self.trial = None;
                self.retry.put_off(moment.now);
            }
        }
    }

    /// A writer is taken for dead after `collect_after` of silence, of which the last part is a [`Trial`].
    fn due_in_silence(&self, seen: &Seen, version: Version, moment: &Moment) -> Option<Step> {
        if !seen.is_time_for_trial(moment) {
            return None;
        }
        let Some(trial) = self.trial.as_ref().filter(|trial| trial.generation == moment.generation) else {
            return Some(Step::Look);
        };

        let length = trial_length(&moment.settings);
        if trial.until.since(trial.since) >= length {
            return Some(give_up(version));
        }
        (moment.now.since(trial.since) >= length).then_some(Step::Look)
    }

    fn take_finding(&mut self, finding: Finding, moment: &Moment) {
        let Moment { now, generation, .. } = *moment;
        match (&mut self.seen, finding) {
            // The upload was unused before it was marked, so the readers' wait goes on.
            (Some(seen @ Seen { finding: Finding::Unused(_), .. }), Finding::Aborted(_)) => seen.finding = finding,
            (Some(seen), Finding::Streaming(_)) if seen.finding == finding && seen.is_time_for_trial(moment) => {
                match &mut self.trial {
                    Some(trial) if trial.generation == generation => trial.until = now,
                    _ => self.trial = Some(Trial { generation, since: now, until: now }),
                }
            }
            (Some(seen), _) if seen.finding == finding => {}
            _ => {
                let age_then = if self.is_new { Duration::ZERO } else { moment.wall_age };
                self.seen = Some(Seen { finding, since: now, age_then });
                self.trial = None;
                self.retry = Retry::default();
            }
        }
    }
}

impl Seen {
    fn is_time_for_trial(&self, moment: &Moment) -> bool {
        let collect_after = Duration::from_millis(moment.settings.collect_after_ms);
        moment.now.since(self.since) + trial_length(&moment.settings) >= collect_after
    }

    /// Whether an open multipart upload is `multipart_expiry` old. The wall clock counts only for the time before the
    /// collector first saw it, and only if it still says the same `collect_after` later.
    fn has_expired(&self, moment: &Moment) -> bool {
        let expiry = Duration::from_millis(moment.settings.multipart_expiry_ms);
        let watched = moment.now.since(self.since);
        if watched >= expiry {
            return true;
        }
        let age = moment.wall_age.min(self.age_then.saturating_add(watched));
        age >= expiry && watched >= Duration::from_millis(moment.settings.collect_after_ms)
    }
}

fn trial_length(settings: &Settings) -> Duration {
    LONGEST_TRIAL.min(Duration::from_millis(settings.collect_after_ms) / 2)
}

/// The step that ends an upload whose commit has not come in time.
fn give_up(version: Version) -> Step {
    if Bug::CollectWithoutClosing.is_planted() { Step::Collect(version) } else { Step::Close(version) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);
    const HOUR: u32 = 60;
    const VERSION: Version = Version::ZERO;

    /// `collect_after` is 5 minutes, and `multipart_expiry` is 10 hours.
    fn at(minutes: u32) -> Moment {
        let settings = Settings { collect_after_ms: 300_000, multipart_expiry_ms: 36_000_000, ..Settings::default() };
        let now = Time::from_origin(MINUTE * minutes);
        Moment { now, settings, grace: 5 * MINUTE, generation: Epoch(1), wall_age: MINUTE * minutes }
    }

    fn look(case: &mut Case, finding: Finding, moment: Moment) {
        assert_eq!(case.due(&moment), Some(Step::Look));
        case.begin(Step::Look);
        case.finish(Outcome::Found(finding), &moment);
    }

    #[test]
    fn a_silent_writer_is_given_up_only_after_a_stretch_in_one_generation() {
        let silent = Finding::Streaming(VERSION);
        let mut case = Case::default();
        look(&mut case, silent, at(0));
        assert_eq!(case.due(&at(2)), None);
        look(&mut case, silent, at(3));

        let later = |minutes| Moment { generation: Epoch(2), ..at(minutes) };
        look(&mut case, silent, later(6));
        assert_eq!(case.due(&later(8)), None);
        look(&mut case, silent, later(9));
        assert_eq!(case.due(&later(9)), Some(Step::Close(VERSION)));
    }

    #[test]
    fn an_upload_that_was_open_at_a_restart_expires_when_two_readings_of_the_wall_clock_agree() {
        let aged = |minutes, wall_minutes| Moment { wall_age: MINUTE * wall_minutes, ..at(minutes) };
        let found_at_age = |wall_minutes| {
            let mut case = Case::default();
            case.notice(Cause::Found);
            look(&mut case, Finding::Open(VERSION), aged(0, wall_minutes));
            case
        };
        let close = Some(Step::Close(VERSION));

        assert_eq!(found_at_age(9 * HOUR).due(&aged(HOUR, 10 * HOUR)), close);
        assert_eq!(found_at_age(HOUR).due(&aged(HOUR, 99 * HOUR)), None, "the clock has stepped forward");
        assert_eq!(found_at_age(99 * HOUR).due(&aged(1, 99 * HOUR)), None, "the clock may be set right yet");
        assert_eq!(found_at_age(99 * HOUR).due(&aged(6, HOUR)), None, "the clock has been set right");
        assert_eq!(found_at_age(0).due(&aged(10 * HOUR, 0)), close, "the clock is far behind");
    }
}
