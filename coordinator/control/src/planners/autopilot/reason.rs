//! The autopilot's reasons for a level, and the words in which an operator is told them.

use std::fmt;

/// Why the autopilot picked a level. It displays as the sentence that `status` and `epochs` show.
#[derive(Clone, Debug, PartialEq)]
pub struct Reason {
    pub(super) cause: Cause,
    /// This is set if the level is higher than the need.
    pub(super) kept_on: Option<KeptOn>,
}

/// What the need of the moment comes from.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cause {
    /// The node with this name has too little room to go on standing in.
    ShortOfSpace { node: String },
    /// The dirty table has not been empty for `dirty_max_age`.
    OldBacklog,
    /// The first step has not ended yet.
    NotMeasured,
    /// The demand of the last step and the one to come, both in nodes' worth.
    Load { present: f64, expected: f64, decided_by: DecidedBy },
}

/// Which of the three lower bounds on the level is the highest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DecidedBy {
    Schedule { level: u32 },
    Floor,
    Forecast { level: u32 },
}

/// Why nodes stay on that are not needed at the moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum KeptOn {
    /// A node is down or catching up.
    Degraded,
    /// This rank has had all the wake-ups that a day allows.
    OutOfWakeUps { rank: u32, wake_ups: u32 },
    /// This level was needed less than `sleep_delay` ago.
    SleepDelay { level: u32 },
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kept_on {
            Some(kept_on) => write!(f, "{}, but {kept_on}", self.cause),
            None => write!(f, "{}", self.cause),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Cause::ShortOfSpace { node } => {
                write!(f, "{node} is short of space for standing in, so every node is needed")
            }
            Cause::OldBacklog => f.write_str("the dirty backlog is older than dirty_max_age, so every node is needed"),
            Cause::NotMeasured => f.write_str("the load is being measured"),
            Cause::Load { present, expected, decided_by } => {
                write!(f, "the load is {present:.1} nodes' worth and {expected:.1} is expected, ")?;
                match decided_by {
                    DecidedBy::Schedule { level } => write!(f, "and the schedule asks for {level}"),
                    DecidedBy::Floor => f.write_str("which the floor covers"),
                    DecidedBy::Forecast { level } => write!(f, "which with headroom takes {level}"),
                }
            }
        }
    }
}

impl fmt::Display for KeptOn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            KeptOn::Degraded => f.write_str("nothing sleeps while a node is down or catching up"),
            KeptOn::OutOfWakeUps { rank, wake_ups } => {
                write!(f, "rank {rank} has been woken {wake_ups} times in a day")
            }
            KeptOn::SleepDelay { level } => write!(f, "{level} stay on until sleep_delay has passed"),
        }
    }
}
