//! Keys and values, and what makes them valid.

use std::borrow::Cow;

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::limits::{MAX_KEY_BYTES, MAX_LABEL_BYTES, MAX_NAME_BYTES, MAX_VALUE_BYTES};
use crate::{Token, Write};

/// Starts the names of the buckets that Ebbstore keeps its own records in.
pub(crate) const INTERNAL: char = '@';
/// A name there may hold a user's key, with its bucket and an upload's id.
const MAX_INTERNAL_KEY_BYTES: usize = MAX_KEY_BYTES + 256;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidInput {
    #[error("the key is empty")]
    EmptyKey,
    #[error("the key is too long: {0} bytes, and the limit is {MAX_KEY_BYTES}")]
    LongKey(usize),
    #[error("the value is too large: the limit is {MAX_VALUE_BYTES} bytes (4 MiB)")]
    LargeValue,
    #[error("the value does not match its CRC")]
    Crc,
    #[error("the attributes are too large: the limit is {MAX_LABEL_BYTES} bytes (8 KiB)")]
    LargeLabel,
    #[error("{0:?} is not a bucket name: use 1 to {MAX_NAME_BYTES} of a-z, 0-9, '.', '-' and '_'")]
    Bucket(String),
}

/// A key within its bucket. Keys sort by token first, which is the order they are stored in.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub struct Key {
    #[prost(message, required, tag = "1")]
    token: Token,
    #[prost(bytes = "bytes", required, tag = "2")]
    path: Bytes,
}

impl Key {
    pub fn new(bucket: &str, name: &str) -> Result<Key, InvalidInput> {
        if name.is_empty() {
            return Err(InvalidInput::EmptyKey);
        }
        Ok(Key::from_path(Key::path_of(bucket, name)?.into()))
    }

    /// Refuses the internal buckets too.
    pub fn check_bucket(bucket: &str) -> Result<(), InvalidInput> {
        let allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_');
        if !(1..=MAX_NAME_BYTES).contains(&bucket.len()) || !bucket.bytes().all(allowed) {
            return Err(InvalidInput::Bucket(bucket.chars().take(2 * MAX_NAME_BYTES).collect()));
        }
        Ok(())
    }

    /// The bucket, a zero byte and the name, which may be empty. Paths sort in listing order.
    pub fn path_of(bucket: &str, name: &str) -> Result<Vec<u8>, InvalidInput> {
        let internal = bucket.strip_prefix(INTERNAL);
        Key::check_bucket(internal.unwrap_or(bucket))?;
        if name.len() > internal.map_or(MAX_KEY_BYTES, |_| MAX_INTERNAL_KEY_BYTES) {
            return Err(InvalidInput::LongKey(name.len()));
        }
        Ok([bucket.as_bytes(), &[0], name.as_bytes()].concat())
    }

    pub fn from_path(path: Bytes) -> Key {
        Key { token: token_of(&path), path }
    }

    pub fn is_internal(&self) -> bool {
        self.path.first() == Some(&(INTERNAL as u8))
    }

    /// A copy that does not keep alive the network buffer that this key was decoded from.
    pub fn detached(&self) -> Key {
        Key { token: self.token, path: Bytes::copy_from_slice(&self.path) }
    }

    pub fn token(&self) -> Token {
        self.token
    }

    pub fn path(&self) -> &[u8] {
        &self.path
    }

    pub fn bucket(&self) -> Cow<'_, str> {
        self.part(0)
    }

    pub fn name(&self) -> Cow<'_, str> {
        self.part(1)
    }

    fn part(&self, index: usize) -> Cow<'_, str> {
        String::from_utf8_lossy(self.path.splitn(2, |&byte| byte == 0).nth(index).unwrap_or_default())
    }
}

/// An internal key that ends in `@` and a token lives at that token. Any other lives at its hash.
fn token_of(path: &[u8]) -> Token {
    let pinned = || {
        let (_, digits) = std::str::from_utf8(path.strip_prefix(&[INTERNAL as u8])?).ok()?.rsplit_once(INTERNAL)?;
        u64::from_str_radix(digits, 16).ok()
    };
    Token(pinned().unwrap_or_else(|| xxh3_64(path)))
}

/// A value with the CRC-32 that its writer computed. The two travel and are stored together.
#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Value {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bytes: Bytes,
    #[prost(fixed32, required, tag = "2")]
    pub crc: u32,
    #[prost(bytes = "bytes", tag = "3")]
    pub label: Bytes,
}

impl Value {
    pub fn new(bytes: Bytes) -> Result<Value, InvalidInput> {
        Value::labelled(bytes, Bytes::new())
    }

    pub fn labelled(bytes: Bytes, label: Bytes) -> Result<Value, InvalidInput> {
        let value = Value { bytes, crc: 0, label };
        Ok(Value { crc: value.checksum()?, ..value })
    }

    pub fn check(&self) -> Result<(), InvalidInput> {
        if self.checksum()? == self.crc { Ok(()) } else { Err(InvalidInput::Crc) }
    }

    fn checksum(&self) -> Result<u32, InvalidInput> {
        if self.bytes.len() > MAX_VALUE_BYTES {
            return Err(InvalidInput::LargeValue);
        } else if self.label.len() > MAX_LABEL_BYTES {
            return Err(InvalidInput::LargeLabel);
        }
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.bytes);
        hasher.update(&self.label);
        Ok(hasher.finalize())
    }
}

impl Write {
    /// The bytes of the key, the value and its label: what limits and the count of copied bytes go by.
    pub fn size(&self) -> usize {
        self.key.path.len() + self.value.as_ref().map_or(0, |value| value.bytes.len() + value.label.len())
    }

    pub fn is_intact(&self) -> bool {
        self.key.token == token_of(&self.key.path) && self.value.iter().all(|value| value.check().is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_checked_at_their_limits() {
        assert_eq!(Key::new("b", ""), Err(InvalidInput::EmptyKey));
        assert!(Key::new("b", &"k".repeat(1024)).is_ok());
        assert_eq!(Key::new("b", &"k".repeat(1025)), Err(InvalidInput::LongKey(1025)));
        for bucket in ["", "Upper", "a/b", "a\0b", &"b".repeat(64)] {
            assert!(matches!(Key::new(bucket, "k"), Err(InvalidInput::Bucket(_))), "{bucket:?}");
        }
    }

    #[test]
    fn a_name_may_hold_the_separator() {
        let key = Key::new("photos", "a\0b/é").unwrap();
        assert_eq!((&*key.bucket(), &*key.name()), ("photos", "a\0b/é"));
    }

    #[test]
    fn only_an_internal_key_can_name_its_token() {
        let token = |bucket| Key::new(bucket, "a@b@00000000000000ff").unwrap().token();
        assert_eq!(token("@chunks"), Token(255));
        assert_ne!(token("chunks"), Token(255));
        assert!(Key::check_bucket("@chunks").is_err());
    }

    #[test]
    fn a_flipped_bit_fails_the_crc() {
        let value = Value::new(Bytes::from_static(b"123456789")).unwrap();
        assert_eq!(value.crc, 0xcbf4_3926);
        let flipped = Value { bytes: Bytes::from_static(b"123456788"), ..value.clone() };
        assert_eq!(flipped.check(), Err(InvalidInput::Crc));
        assert_eq!(Value { label: Bytes::from_static(b"x"), ..value }.check(), Err(InvalidInput::Crc));
    }
}
