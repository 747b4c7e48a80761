//! Decides whether the copies of one key are sound, and agree with each other.

use anyhow::Result;
use ebb_common::{Key, Version};
use ebb_proto::internal::Inspected;
use futures::future::try_join_all;

use super::replica::Replica;

/// A key that differs in the same way in this many further reads is not just being written.
const RECHECKS: usize = 3;

/// What one replica had for a key when its page was read.
pub struct Sample<'a> {
    pub replica: &'a Replica<'a>,
    /// `None` if the replica had no value for the key.
    pub record: Option<Inspected>,
}

impl Sample<'_> {
    fn version(&self) -> Option<Version> {
        self.record.as_ref()?.version
    }

    /// Whether this sample is intact, and has other bytes than `record` under the same version.
    fn contradicts(&self, record: &Inspected) -> bool {
        self.record.as_ref().is_some_and(|own| own.intact && own.version == record.version && own.crc != record.crc)
    }
}

/// Says what is wrong with a key, if anything is.
pub async fn find_fault(key: &Key, samples: &[Sample<'_>]) -> Result<Option<String>> {
    if let Some(fault) = find_wrong_bytes(samples) {
        return Ok(Some(fault));
    }

    // Only the current copies must have the latest version.
    let current: Vec<&Sample> = samples.iter().filter(|sample| sample.replica.is_current).collect();
    let versions: Vec<Option<Version>> = current.iter().map(|sample| sample.version()).collect();
    if all_equal(&versions) {
        return Ok(None);
    }

    let replicas: Vec<&Replica> = current.iter().map(|sample| sample.replica).collect();
    find_lasting_difference(key, &replicas).await
}

/// Looks for the faults that no write in progress can explain: damage, and two values under one version.
fn find_wrong_bytes(samples: &[Sample<'_>]) -> Option<String> {
    for sample in samples {
        let Some(record) = &sample.record else { continue };
        let name = &sample.replica.node_name;

        if !record.intact {
            return Some(format!("damaged on {name}"));
        }

        if let Some(other) = samples.iter().find(|other| other.contradicts(record)) {
            return Some(format!("{name} and {} have different bytes for one version", other.replica.node_name));
        }
    }
    None
}

/// The pages were read at different moments, so a write may explain a difference between them. This reads the
/// key again, and reports a difference only if it stays exactly the same.
async fn find_lasting_difference(key: &Key, replicas: &[&Replica<'_>]) -> Result<Option<String>> {
    let read_versions = || try_join_all(replicas.iter().map(|replica| replica.read_version(key)));

    let versions = read_versions().await?;
    if all_equal(&versions) {
        return Ok(None);
    }

    for _ in 0..RECHECKS {
        if read_versions().await? != versions {
            return Ok(None);
        }
    }

    let mut parts = Vec::new();
    for (replica, version) in replicas.iter().zip(versions) {
        parts.push(match version {
            Some(version) => format!("{} has version {version}", replica.node_name),
            None => format!("{} has nothing", replica.node_name),
        });
    }
    Ok(Some(parts.join(", ")))
}

fn all_equal(versions: &[Option<Version>]) -> bool {
    versions.windows(2).all(|pair| pair[0] == pair[1])
}
