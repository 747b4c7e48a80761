//! The headers that are stored with an object and given back with it.
//!
//! Each is kept as an attribute of the object, under the header's name in lower case.

use ebb_objects::Attributes;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};

use crate::checksums;
use crate::head::Head;

const CONTENT_HEADERS: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];
/// The start of the name of every header of user metadata.
const METADATA_PREFIX: &str = "x-amz-meta-";
/// S3's limit on the names and values of user metadata.
const MAX_METADATA_BYTES: usize = 2 << 10;
/// The limit on all that a request may store. It leaves room in the object's label for what the gateway adds.
const MAX_TOTAL_BYTES: usize = 6 << 10;
/// What each attribute counts for towards that limit, beyond its name and its value.
const OVERHEAD_BYTES: usize = 8;

/// Keeps, of these headers or attributes, only the content headers and the user metadata.
pub fn content_and_metadata(all: &Attributes) -> Attributes {
    let mut kept = Attributes::new();
    for (name, value) in all {
        if CONTENT_HEADERS.contains(&name.as_str()) || name.starts_with(METADATA_PREFIX) {
            kept.insert(name.clone(), value.clone());
        }
    }
    kept
}

/// The attributes to store with the object that this request writes.
pub fn of_request(head: &Head) -> S3Result<Attributes> {
    let mut attributes = content_and_metadata(&head.headers);
    remove_aws_chunked(&mut attributes);
    check_size(&attributes)?;
    if as_headers(&attributes).len() != attributes.len() {
        return Err(s3_error!(InvalidArgument, "some metadata could not be given back as a header"));
    }
    Ok(attributes)
}

/// The encoding `aws-chunked` says how the request was sent, and nothing about the object.
fn remove_aws_chunked(attributes: &mut Attributes) {
    let Some(encodings) = attributes.remove("content-encoding") else { return };
    let others: Vec<&str> = encodings.split(',').filter(|encoding| encoding.trim() != "aws-chunked").collect();
    let others = others.join(",");
    if !others.is_empty() {
        attributes.insert("content-encoding".to_owned(), others.trim().to_owned());
    }
}

fn check_size(attributes: &Attributes) -> S3Result<()> {
    let mut metadata_bytes = 0;
    let mut total_bytes = 0;
    for (name, value) in attributes {
        if let Some(own_name) = name.strip_prefix(METADATA_PREFIX) {
            metadata_bytes += own_name.len() + value.len();
        }
        total_bytes += name.len() + value.len() + OVERHEAD_BYTES;
    }

    if metadata_bytes > MAX_METADATA_BYTES || total_bytes > MAX_TOTAL_BYTES {
        return Err(s3_error!(
            MetadataTooLarge,
            "the limit is 2 KiB of user metadata, and 6 KiB with the content headers"
        ));
    }
    Ok(())
}

/// Turns attributes into headers. The library lets an attribute be any text, so one that cannot be a header is left
/// out.
pub fn as_headers(attributes: &Attributes) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in attributes {
        if let Ok(name) = HeaderName::try_from(name)
            && let Ok(value) = HeaderValue::try_from(value)
        {
            headers.append(name, value);
        }
    }
    headers
}

/// The headers of the reply to a get or a head. `is_whole` says that the reply is for all of the object.
pub fn of_response(stored: &Attributes, head: &Head, is_whole: bool) -> HeaderMap {
    let mut shown = content_and_metadata(stored);
    shown.entry("content-type".to_owned()).or_insert_with(|| "binary/octet-stream".to_owned());

    // The query may override any content header.
    for name in CONTENT_HEADERS {
        if let Some(value) = head.parameter(&format!("response-{name}")) {
            shown.insert(name.to_owned(), value.to_owned());
        }
    }

    // A checksum is of the whole object, so it does not go with a range.
    let wants_checksum = head.header("x-amz-checksum-mode").is_some_and(|mode| mode.eq_ignore_ascii_case("enabled"));
    if is_whole && wants_checksum {
        for (name, value) in stored {
            if name.starts_with(checksums::PREFIX) {
                shown.insert(name.clone(), value.clone());
            }
        }
    }
    as_headers(&shown)
}
