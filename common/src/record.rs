//! Keys and values, and what makes them valid.

use std::borrow::Cow;

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::limits::{MAX_KEY_BYTES, MAX_LABEL_BYTES, MAX_NAME_BYTES, MAX_VALUE_BYTES};
use crate::{LostValue, Token, Write};

/// Starts the names of the buckets that Ebbstore keeps its own records in.
pub(crate) const INTERNAL: char = '@';
/// A name there may hold a user's key, with its bucket and an upload's id.
const MAX_INTERNAL_KEY_BYTES: usize = MAX_KEY_BYTES + 256;

/// Why a key or a value is refused. `docs/limits.md` lists the limits.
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
    /// Where the key lies in the hash space. It follows from the path.
    #[prost(message, required, tag = "1")]
    token: Token,
    /// The bucket, a zero byte and the name.
    #[prost(bytes = "bytes", required, tag = "2")]
    path: Bytes,
}

impl Key {
    /// Makes a key in a user's bucket or in an internal one, if both names are valid.
    pub fn new(bucket: &str, name: &str) -> Result<Key, InvalidInput> {
        if name.is_empty() {
            return Err(InvalidInput::EmptyKey);
        }
        Ok(Key::from_path(Key::path_of(bucket, name)?.into()))
    }

    /// Checks the name of a user's bucket. The name of an internal bucket does not pass.
    pub fn check_bucket(bucket: &str) -> Result<(), InvalidInput> {
        let allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_');
        if !(1..=MAX_NAME_BYTES).contains(&bucket.len()) || !bucket.bytes().all(allowed) {
            // The error quotes the name, so it keeps only the start of a very long one.
            return Err(InvalidInput::Bucket(bucket.chars().take(2 * MAX_NAME_BYTES).collect()));
        }
        Ok(())
    }

    /// Joins a bucket and a name with a zero byte. Paths sort in the order of a listing, and the name may be empty so
    /// that a listing can start from one.
    pub fn path_of(bucket: &str, name: &str) -> Result<Vec<u8>, InvalidInput> {
        let internal = bucket.strip_prefix(INTERNAL);
        Key::check_bucket(internal.unwrap_or(bucket))?;
        let longest = if internal.is_some() { MAX_INTERNAL_KEY_BYTES } else { MAX_KEY_BYTES };
        if name.len() > longest {
            return Err(InvalidInput::LongKey(name.len()));
        }
        Ok([bucket.as_bytes(), &[0], name.as_bytes()].concat())
    }

    /// Makes the key for a path that [`Key::path_of`] has made, without checking it again.
    pub fn from_path(path: Bytes) -> Key {
        Key { token: token_of(&path), path }
    }

    /// A bound for searching sorted keys. It is no valid key, and comes just before every key with this token.
    pub fn before_all_at(token: Token) -> Key {
        Key { token, path: Bytes::new() }
    }

    /// Whether the key is in one of the buckets that Ebbstore keeps its own records in.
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
        String::from_utf8_lossy(self.part_of_path(0))
    }

    pub fn name(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.part_of_path(1))
    }

    /// Part 0 is the bucket, and part 1 is the name, which may have zero bytes of its own.
    fn part_of_path(&self, index: usize) -> &[u8] {
        self.path.splitn(2, |&byte| byte == 0).nth(index).unwrap_or_default()
    }
}

/// A key lives at the hash of its path, unless the path names a token.
fn token_of(path: &[u8]) -> Token {
    named_token(path).unwrap_or_else(|| Token(xxh3_64(path)))
}

/// An internal key may choose where it lives, by ending in `@` and a token in hexadecimal.
fn named_token(path: &[u8]) -> Option<Token> {
    let internal_path = path.strip_prefix(&[INTERNAL as u8])?;
    let (_, digits) = std::str::from_utf8(internal_path).ok()?.rsplit_once(INTERNAL)?;
    u64::from_str_radix(digits, 16).ok().map(Token)
}

/// A value with the CRC-32 that its writer computed. The two travel and are stored together.
#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Value {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bytes: Bytes,
    /// The CRC-32 of the bytes followed by the label.
    #[prost(fixed32, required, tag = "2")]
    pub crc: u32,
    /// An encoded `Label`, or empty. Data nodes keep it in their index, so a listing has it without reading the value.
    #[prost(bytes = "bytes", tag = "3")]
    pub label: Bytes,
}

impl Value {
    /// Makes a value without a label, if it is not too large.
    pub fn new(bytes: Bytes) -> Result<Value, InvalidInput> {
        Value::labelled(bytes, Bytes::new())
    }

    /// Makes a value with a label, if neither is too large.
    pub fn labelled(bytes: Bytes, label: Bytes) -> Result<Value, InvalidInput> {
        check_sizes(&bytes, &label)?;
        Ok(Value { crc: checksum(&bytes, &label), bytes, label })
    }

    /// Checks the sizes and the CRC of a value that has come from the network or a disk.
    pub fn check(&self) -> Result<(), InvalidInput> {
        check_sizes(&self.bytes, &self.label)?;
        if checksum(&self.bytes, &self.label) != self.crc {
            return Err(InvalidInput::Crc);
        }
        Ok(())
    }
}

fn check_sizes(bytes: &[u8], label: &[u8]) -> Result<(), InvalidInput> {
    if bytes.len() > MAX_VALUE_BYTES {
        return Err(InvalidInput::LargeValue);
    }
    if label.len() > MAX_LABEL_BYTES {
        return Err(InvalidInput::LargeLabel);
    }
    Ok(())
}

fn checksum(bytes: &[u8], label: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(bytes);
    hasher.update(label);
    hasher.finalize()
}

impl Write {
    /// The bytes of the key, the value and its label together. Limits and the count of copied bytes go by this size.
    pub fn size(&self) -> usize {
        let value_size = self.value.as_ref().map_or(0, |value| value.bytes.len() + value.label.len());
        self.key.path.len() + value_size
    }

    /// Whether the key's token matches its path, and the value, if there is one, passes its check.
    pub fn is_intact(&self) -> bool {
        self.key.token == token_of(&self.key.path) && self.value.as_ref().is_none_or(|value| value.check().is_ok())
    }
}

impl LostValue {
    /// What is left of a write without the bytes of its value. A delete has no value to lose.
    pub fn of(write: &Write) -> Option<LostValue> {
        let value = write.value.as_ref()?;
        let size = value.bytes.len() as u64;
        Some(LostValue { key: write.key.clone(), version: write.version, size, label: value.label.clone() })
    }

    /// Whether the key's token matches its path, and the sizes are those of a valid value.
    pub fn is_intact(&self) -> bool {
        let is_within_limits = self.size <= MAX_VALUE_BYTES as u64 && self.label.len() <= MAX_LABEL_BYTES;
        is_within_limits && self.key.token == token_of(&self.key.path)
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
