//! HTTP's conditions on reads and writes, such as `If-Match`. `docs/s3.md` lists those that are supported.

use std::time::{Duration, SystemTime};

use ebb_objects::{Condition, Stat};
use s3s::dto::{Timestamp, TimestampFormat};
use s3s::{S3Result, s3_error};

use crate::head::Head;

/// Whether the caller of a read has the object already, according to its conditions.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// The caller lacks this version of the object, or has set no such condition.
    Modified,
    NotModified,
}

/// Whether a condition's list matches this ETag. The list is `*`, or ETags with or without their quotes.
pub fn matches_etag(list: &str, etag: &str) -> bool {
    list.split(',').map(str::trim).any(|listed| listed == "*" || listed.trim_matches('"') == etag)
}

/// Drops the fraction of a second. A date in a header has none, and a listing must give the same date.
pub fn in_seconds(time: SystemTime) -> Timestamp {
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs());
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).into()
}

fn parse_date(text: &str) -> Option<Timestamp> {
    Timestamp::parse(TimestampFormat::HttpDate, text).ok()
}

/// Applies the four conditions of a read, whose headers' names start with `prefix`. As in HTTP, a condition on the
/// ETag overrides the like one on the date, and a date that cannot be parsed is no condition.
pub fn check_read(head: &Head, prefix: &str, stat: &Stat) -> S3Result<Freshness> {
    let header = |name: &str| head.header(&format!("{prefix}{name}"));
    let date = |name: &str| header(name).and_then(parse_date);

    let is_as_expected = match header("if-match") {
        Some(list) => matches_etag(list, &stat.etag),
        None => date("if-unmodified-since").is_none_or(|since| in_seconds(stat.modified) <= since),
    };
    if !is_as_expected {
        return Err(s3_error!(PreconditionFailed));
    }

    let caller_has_it = match header("if-none-match") {
        // This condition takes a weak ETag for the strong one.
        Some(list) => matches_etag(&list.replace("W/", ""), &stat.etag),
        None => date("if-modified-since").is_some_and(|since| in_seconds(stat.modified) <= since),
    };
    Ok(if caller_has_it { Freshness::NotModified } else { Freshness::Modified })
}

/// Whether a range is to be served. If `If-Range` shows that the object has changed, the whole of it is served instead.
pub fn allows_range(head: &Head, stat: &Stat) -> bool {
    let Some(seen) = head.header("if-range") else { return true };
    matches_etag(seen, &stat.etag) || parse_date(seen) == Some(in_seconds(stat.modified))
}

/// Whether a write has any condition.
pub fn is_conditional(head: &Head) -> bool {
    head.header("if-match").is_some() || head.header("if-none-match").is_some()
}

/// Checks a conditional write against what the key holds now, and returns what must still be true of the key when the
/// write happens. On a write, the only `If-None-Match` that gets this far is `*`.
pub fn for_write(head: &Head, current: Option<&Stat>) -> S3Result<Condition> {
    let if_match = head.header("if-match");
    let Some(current) = current else {
        return match if_match {
            Some(_) => Err(s3_error!(NoSuchKey)),
            None => Ok(Condition::Absent),
        };
    };

    let must_be_absent = head.header("if-none-match").is_some();
    let is_matched = if_match.is_some_and(|list| matches_etag(list, &current.etag));
    if must_be_absent || !is_matched {
        return Err(s3_error!(PreconditionFailed));
    }
    Ok(Condition::Version(current.version))
}
