//! Requests for small values through the client library, and the values that they store.

use ebb_checker::{Action, Content, Outcome};
use ebbstore::{Bucket, Condition, Error, Version};

use super::{GARBAGE, Reply};

/// The value that stands for `content`: its eight bytes, repeated. Most values are small, a few are large enough for
/// RocksDB's blob files, and fewer for files of their own.
pub(super) fn encode(content: u64) -> Vec<u8> {
    let repeats = match content % 500 {
        0 => 1 << 17,
        rest if rest.is_multiple_of(100) => 4000,
        rest => 1 + rest as usize % 20,
    };
    content.to_le_bytes().repeat(repeats)
}

/// The content that a stored value stands for. Every byte is checked.
pub(super) fn decode(value: &[u8]) -> Content {
    let content = value.first_chunk().map(|&bytes| u64::from_le_bytes(bytes));
    match content {
        Some(content) if encode(content) == value => Some(content),
        _ => Some(GARBAGE),
    }
}

/// Sends one request. `version` is that of the content that a swap expects.
pub(super) async fn send(bucket: &Bucket, name: &str, action: Action, version: Option<Version>) -> Reply {
    let written = match action {
        Action::Read => return read(bucket, name).await,
        Action::Write(Some(new)) => bucket.put(name, encode(new)).await.map(Some),
        Action::Write(None) => bucket.delete(name).await.map(|()| None),
        Action::Swap { new: Some(new), .. } => {
            let condition = version.map_or(Condition::Absent, Condition::Version);
            bucket.put_if(name, encode(new), condition).await.map(Some)
        }
        Action::Swap { new: None, .. } => {
            // The library cannot delete a key on the condition that it is absent, so then nothing is sent.
            let Some(version) = version else { return Outcome::Failed.into() };
            bucket.delete_if(name, version).await.map(|()| None)
        }
    };
    reply_to_write(written)
}

async fn read(bucket: &Bucket, name: &str) -> Reply {
    match bucket.get(name).await {
        Ok(Some(record)) => Reply { outcome: Outcome::Saw(decode(&record.value)), version: Some(record.version) },
        Ok(None) => Outcome::Saw(None).into(),
        Err(_) => Outcome::Failed.into(),
    }
}

/// Takes the library at its word: an error means that the write had no effect, unless it says otherwise.
pub(super) fn reply_to_write(written: Result<Option<Version>, Error>) -> Reply {
    match written {
        Ok(version) => Reply { outcome: Outcome::Written, version },
        Err(Error::ConditionFailed { .. }) => Outcome::ConditionFailed.into(),
        Err(Error::OutcomeUnknown(_)) => Outcome::Unknown.into(),
        Err(_) => Outcome::Failed.into(),
    }
}
