//! Stops a coordinator that meets a log entry or a state that its release does not know.
//!
//! Skipping it, or any field of it, would leave this coordinator with a different state than the others. The feature
//! level keeps such things out of the log until every coordinator knows them, so this is the last defence.

use std::fmt::Display;
use std::io;

use bytes::Bytes;
use ebb_common::command::Kind;
use ebb_common::wire::decode_whole;
use ebb_common::{ClusterMap, Command, Release, StateImage};
use ebb_proto::raft as pb;

/// What was met, in words for the operator. It never means damage, so the data directory must be kept.
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "this coordinator stops at {what}: {cause}; a later release than {} has most likely written it, so upgrade ebbd",
    Release::this().version
)]
pub struct Unknown {
    what: &'static str,
    cause: String,
}

impl Unknown {
    fn in_entry(cause: impl Display) -> Unknown {
        Unknown { what: "an entry of the Raft log", cause: cause.to_string() }
    }

    fn in_state(cause: impl Display) -> Unknown {
        Unknown { what: "the replicated state", cause: cause.to_string() }
    }
}

impl From<Unknown> for io::Error {
    fn from(unknown: Unknown) -> io::Error {
        io::Error::other(unknown)
    }
}

/// Decodes a log entry, unless any part of it is unknown.
pub(super) fn decode_entry(bytes: Bytes) -> Result<pb::Entry, Unknown> {
    let entry: pb::Entry = decode_whole(bytes).map_err(Unknown::in_entry)?;
    if let Some(pb::entry::Payload::Command(command)) = &entry.payload
        && !has_a_known_kind(command)
    {
        return Err(Unknown::in_entry("its command is of no kind that this release knows"));
    }
    Ok(entry)
}

fn has_a_known_kind(command: &Command) -> bool {
    match &command.kind {
        Some(Kind::Change(change)) => change.action.is_some(),
        kind => kind.is_some(),
    }
}

/// Decodes the state in a snapshot, unless any part of it is unknown.
pub(super) fn decode_image(bytes: Bytes) -> Result<StateImage, Unknown> {
    let image: StateImage = decode_whole(bytes).map_err(Unknown::in_state)?;
    check_level(&image.map)?;
    Ok(image)
}

/// Fails on a map of a higher feature level, whose changes may mean more than this release would make of them.
pub(super) fn check_level(map: &ClusterMap) -> Result<(), Unknown> {
    Release::this().supports(map.feature_level()).map_err(Unknown::in_state)
}

#[cfg(test)]
mod tests {
    use ebb_common::{Change, FeatureLevel, Nothing, Upgrade};
    use prost::Message;

    use super::*;

    fn entry(command: Command) -> Vec<u8> {
        pb::Entry { id: pb::LogId::default(), payload: Some(pb::entry::Payload::Command(command)) }.encode_to_vec()
    }

    #[test]
    fn an_entry_with_anything_unknown_is_refused() {
        let known = entry(Kind::Nothing(Nothing {}).into());
        assert!(decode_entry(known.clone().into()).is_ok());

        let empty_field_15 = [0x7a, 0];
        let without_a_kind = entry(Command::default());
        let without_an_action = entry(Kind::Change(Change::default()).into());
        for bytes in [[&known[..], &empty_field_15].concat(), without_a_kind, without_an_action] {
            let message = decode_entry(bytes.into()).unwrap_err().to_string();
            assert!(message.contains("stops at an entry of the Raft log") && message.ends_with("upgrade ebbd"));
        }
    }

    #[test]
    fn a_state_of_a_higher_level_is_refused() {
        let image_at = |feature_level| {
            let upgrade = Some(Upgrade { feature_level, ..Upgrade::default() });
            StateImage { map: ClusterMap { upgrade, ..ClusterMap::default() }, ..StateImage::default() }.encode_to_vec()
        };
        assert!(decode_image(image_at(FeatureLevel::CURRENT).into()).is_ok());
        let message = decode_image(image_at(FeatureLevel(99)).into()).unwrap_err().to_string();
        assert!(message.contains("the cluster uses level 99"), "{message}");
    }
}
