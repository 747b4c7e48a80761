//! Remembers the disks whose nodes say that they cannot run. See "A disk that is not there" in `docs/machines.md`.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::limits::MAX_NODES;
use ebb_common::map::is_name;
use ebb_common::{Time, UnusableDisk};

/// How long a complaint stands. Its node repeats it far more often, with a pause whenever it tries to start again.
const REMEMBERED_FOR: Duration = Duration::from_secs(3);
/// The most characters that are kept of a cause.
const MOST_CHARS: usize = 300;

/// The latest complaint of each node, by the node's name.
#[derive(Default)]
pub(crate) struct UnusableDisks {
    complaints: BTreeMap<String, Complaint>,
}

struct Complaint {
    cause: String,
    heard_at: Time,
}

impl Complaint {
    fn stands(&self, now: Time) -> bool {
        now < self.heard_at + REMEMBERED_FOR
    }
}

impl UnusableDisks {
    pub fn record(&mut self, disk: UnusableDisk, now: Time) {
        self.complaints.retain(|name, complaint| complaint.stands(now) && *name != disk.name);
        if is_name(&disk.name) && self.complaints.len() < MAX_NODES {
            let cause = disk.cause.chars().take(MOST_CHARS).collect();
            self.complaints.insert(disk.name, Complaint { cause, heard_at: now });
        }
    }

    /// Why the node with this name cannot run, if it has just said so.
    pub fn cause(&self, name: &str, now: Time) -> Option<&str> {
        let complaint = self.complaints.get(name)?;
        complaint.stands(now).then_some(&complaint.cause)
    }

    /// The names of all nodes that have just said that they cannot run, whether they are members or not.
    pub fn names(&self, now: Time) -> impl Iterator<Item = &str> {
        self.complaints.iter().filter(move |(_, complaint)| complaint.stands(now)).map(|(name, _)| name.as_str())
    }
}
