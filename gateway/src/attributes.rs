//! The headers that are stored with an object and given back with it.

use ebb_objects::Attributes;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};

use crate::checksums;
use crate::head::Head;

const CONTENT: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];
const METADATA: &str = "x-amz-meta-";
/// S3's limit on the names and values of user metadata.
const MAX_METADATA_BYTES: usize = 2 << 10;
/// Leaves room in a label for what the gateway adds.
const MAX_BYTES: usize = 6 << 10;

/// Those of these headers or attributes that describe an object.
pub fn describing(all: &Attributes) -> Attributes {
    let kept = all.iter().filter(|(name, _)| CONTENT.contains(&name.as_str()) || name.starts_with(METADATA));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

pub fn of_request(head: &Head) -> S3Result<Attributes> {
    let mut attributes = describing(&head.headers);
    if let Some(encodings) = attributes.remove("content-encoding") {
        let kept = encodings.split(',').filter(|it| it.trim() != "aws-chunked").collect::<Vec<_>>().join(",");
        attributes.extend((!kept.is_empty()).then(|| ("content-encoding".to_owned(), kept.trim().to_owned())));
    }
    let metadata = attributes.iter().filter_map(|(name, value)| Some(name.strip_prefix(METADATA)?.len() + value.len()));
    let all = attributes.iter().map(|(name, value)| name.len() + value.len() + 8);
    if metadata.sum::<usize>() > MAX_METADATA_BYTES || all.sum::<usize>() > MAX_BYTES {
        return Err(s3_error!(
            MetadataTooLarge,
            "the limit is 2 KiB of user metadata, and 6 KiB with the content headers"
        ));
    } else if as_headers(&attributes).len() != attributes.len() {
        return Err(s3_error!(InvalidArgument, "some metadata could not be given back as a header"));
    }
    Ok(attributes)
}

/// The library lets an attribute be any text, so one that cannot be a header is left out.
pub fn as_headers(attributes: &Attributes) -> HeaderMap {
    let header = |(name, value): (&String, &String)| {
        Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?))
    };
    attributes.iter().filter_map(header).collect()
}

/// For a get or a head. A checksum is of the whole object, so it does not go with a range.
pub fn of_response(stored: &Attributes, head: &Head, is_whole: bool) -> HeaderMap {
    let mut shown = describing(stored);
    shown.entry("content-type".to_owned()).or_insert_with(|| "binary/octet-stream".to_owned());
    shown.extend(
        CONTENT.iter().filter_map(|&it| Some((it.to_owned(), head.parameter(&format!("response-{it}"))?.to_owned()))),
    );
    if is_whole && head.header("x-amz-checksum-mode").is_some_and(|mode| mode.eq_ignore_ascii_case("enabled")) {
        shown.extend(stored.clone().into_iter().filter(|(name, _)| name.starts_with(checksums::PREFIX)));
    }
    as_headers(&shown)
}
