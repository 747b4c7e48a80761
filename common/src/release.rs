//! Releases and feature levels, which let a cluster be upgraded one server at a time.
//!
//! A release that adds a command, a record or a message between servers also adds a feature level, and uses the
//! addition only once the whole cluster has reached that level. `docs/upgrades.md` has the rules.

use std::fmt;

use prost::Message;

use crate::Release;

/// Counts the additions to what servers say to each other and replicate. Each level includes the ones below it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub struct FeatureLevel(#[prost(uint32, required, tag = "1")] pub u32);

impl FeatureLevel {
    /// The level of release 0.1.0, which does not report one.
    pub const FIRST: FeatureLevel = FeatureLevel(1);
    /// The map records each server's release, and the cluster's feature level.
    pub const RECORDED_RELEASES: FeatureLevel = FeatureLevel(2);
    /// A node may be one disk of a machine, and power may go by disk.
    pub const MACHINES: FeatureLevel = FeatureLevel(2);
    /// The highest level that this release knows.
    pub const CURRENT: FeatureLevel = FeatureLevel::RECORDED_RELEASES;
}

impl fmt::Display for FeatureLevel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl Release {
    /// The release that this program was built from.
    pub fn this() -> Release {
        Release { version: env!("CARGO_PKG_VERSION").to_owned(), feature_level: FeatureLevel::CURRENT }
    }

    /// The release of a server, from what it has reported. Only the first release reports nothing.
    pub fn reported(report: Option<&Release>) -> Release {
        let Some(release) = report else {
            return Release { version: "0.1.0".to_owned(), feature_level: FeatureLevel::FIRST };
        };
        // The text ends up in the map and on operators' screens, so it must be short and plain.
        let version = if crate::map::is_name(&release.version) { &release.version } else { "unknown" };
        Release { version: version.to_owned(), feature_level: release.feature_level }
    }

    /// Fails if a server of this release cannot take part in a cluster that uses the `needed` level.
    pub fn supports(&self, needed: FeatureLevel) -> Result<(), TooOld> {
        if self.feature_level < needed {
            return Err(TooOld { release: self.clone(), needed });
        }
        Ok(())
    }
}

/// A server's release does not know the feature level that its cluster uses.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "release {} knows feature level {}, but the cluster uses level {needed}; upgrade that server",
    release.version,
    release.feature_level
)]
pub struct TooOld {
    pub release: Release,
    pub needed: FeatureLevel,
}
