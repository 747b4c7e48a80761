//! HTTP's conditions on reads and writes.

use std::time::{Duration, SystemTime};

use ebb_objects::{Condition, Stat};
use s3s::dto::{Timestamp, TimestampFormat};
use s3s::{S3Result, s3_error};

use crate::head::Head;

/// `list` is `*`, or ETags with or without their quotes.
pub fn names(list: &str, etag: &str) -> bool {
    list.split(',').map(str::trim).any(|it| it == "*" || it.trim_matches('"') == etag)
}

/// A date in a header has no more than seconds, and a listing must give the same date.
pub fn in_seconds(time: SystemTime) -> Timestamp {
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs());
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).into()
}

fn date(text: &str) -> Option<Timestamp> {
    Timestamp::parse(TimestampFormat::HttpDate, text).ok()
}

/// Returns whether the object is news to the caller. `prefix` comes before each condition's name.
pub fn check_read(head: &Head, prefix: &str, stat: &Stat) -> S3Result<bool> {
    let header = |name| head.header(&format!("{prefix}{name}"));
    let is_newer_than = |name| header(name).and_then(date).map(|date| in_seconds(stat.modified) > date);
    if header("if-match").map(|list| !names(list, &stat.etag)).or(is_newer_than("if-unmodified-since")) == Some(true) {
        return Err(s3_error!(PreconditionFailed));
    }
    let differs = header("if-none-match").map(|list| !names(&list.replace("W/", ""), &stat.etag));
    Ok(differs.or(is_newer_than("if-modified-since")).unwrap_or(true))
}

/// Whether a range is to be served, and not the whole of an object that has changed.
pub fn allows_range(head: &Head, stat: &Stat) -> bool {
    head.header("if-range").is_none_or(|seen| names(seen, &stat.etag) || date(seen) == Some(in_seconds(stat.modified)))
}

pub fn is_conditional(head: &Head) -> bool {
    head.header("if-match").or(head.header("if-none-match")).is_some()
}

/// What must still be true of the key when the write happens, given what is true now.
pub fn for_write(head: &Head, current: Option<&Stat>) -> S3Result<Condition> {
    match (current, head.header("if-match"), head.header("if-none-match")) {
        (None, None, _) => Ok(Condition::Absent),
        (None, Some(_), _) => Err(s3_error!(NoSuchKey)),
        (Some(stat), Some(list), None) if names(list, &stat.etag) => Ok(Condition::Version(stat.version)),
        (Some(_), _, _) => Err(s3_error!(PreconditionFailed)),
    }
}
