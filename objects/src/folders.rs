//! Says which folder a key is in, for listings with a delimiter.

/// The part of `key` up to and including the first `delimiter` after `prefix`, which the key must start with. Returns
/// `None` if the key has no such delimiter, or if the delimiter is empty.
pub fn folder_of<'k>(key: &'k str, prefix: &str, delimiter: &str) -> Option<&'k str> {
    if delimiter.is_empty() {
        return None;
    }
    let position = key.strip_prefix(prefix)?.find(delimiter)?;
    key.get(..prefix.len() + position + delimiter.len())
}
