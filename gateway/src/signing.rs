//! Checks what a signature covers and how long it lasts. That it is right is checked by `s3s`. See "Access keys" in
//! `docs/s3.md`.

use std::collections::BTreeSet;

use s3s::{S3Result, s3_error};

use crate::head::{AMZ, Head};

const LONGEST_VALIDITY_SECONDS: u64 = 7 * 24 * 3600;
/// The parameters that make up the signature of a presigned URL, in each of the two versions.
const V4_PARAMETERS: [&str; 6] =
    ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature"];
const V2_PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];

/// The CRC32 of no bytes, in base64.
const EMPTY_CRC32: &str = "AAAAAA==";

/// Refuses a request that is not signed in exactly one way, or whose signature allows too much.
///
/// It leaves `head` as if the request were signed in its headers: it takes the signature's own parameters out of the
/// query, and moves the headers that a presigned URL carries to the other headers.
pub fn screen(head: &mut Head, now_seconds: u64) -> S3Result<()> {
    match (head.header("authorization"), head.parameter("X-Amz-Signature"), head.parameter("Signature")) {
        (None, None, None) => Err(s3_error!(AccessDenied, "the request is not signed")),
        (Some(authorization), None, None) => screen_authorization(head, authorization),
        (None, Some(_), None) => screen_v4_url(head),
        (None, None, Some(_)) => screen_v2_url(head, now_seconds),
        _ => Err(s3_error!(InvalidArgument, "the request is signed in more than one way")),
    }
}

fn screen_authorization(head: &Head, authorization: &str) -> S3Result<()> {
    let Some(fields) = authorization.strip_prefix("AWS4-HMAC-SHA256 ") else {
        return Err(s3_error!(InvalidRequest, "sign with AWS4-HMAC-SHA256"));
    };

    // With two lists, `s3s` might go by another than the one that is checked here.
    let pieces: Vec<&str> = fields.split("SignedHeaders=").collect();
    let [_before, from_list] = pieces[..] else {
        return Err(s3_error!(AuthorizationHeaderMalformed));
    };
    let list = from_list.split(',').next().unwrap_or_default();
    check_signed_headers(head, list)
}

fn screen_v4_url(head: &mut Head) -> S3Result<()> {
    check_validity(head.parameter("X-Amz-Expires").and_then(|seconds| seconds.parse().ok()))?;
    check_signed_headers(head, head.parameter("X-Amz-SignedHeaders").unwrap_or_default())?;
    for name in V4_PARAMETERS {
        head.query.remove(name);
    }

    // The JavaScript SDK presigns an upload with the checksum of no bytes, before it has seen any.
    if head.parameter("x-amz-checksum-crc32") == Some(EMPTY_CRC32) {
        head.query.remove("x-amz-checksum-crc32");
        head.query.remove("x-amz-sdk-checksum-algorithm");
    }

    let carried_headers = head.query.extract_if(.., |name, _| name.to_ascii_lowercase().starts_with(AMZ));
    for (name, value) in carried_headers {
        let sent_as_header = head.headers.insert(name.to_ascii_lowercase(), value.clone());
        if sent_as_header.is_some_and(|other| other != value) {
            return Err(s3_error!(InvalidArgument, "{name:?} differs between the query and the headers"));
        }
    }
    Ok(())
}

/// boto3 presigns in this older way by default. It covers every x-amz header, and repeats them in the query.
fn screen_v2_url(head: &mut Head, now_seconds: u64) -> S3Result<()> {
    let expires_at = head.parameter("Expires").and_then(|seconds| seconds.parse::<u64>().ok());
    check_validity(expires_at.map(|expires_at| expires_at.saturating_sub(now_seconds)))?;
    for name in V2_PARAMETERS {
        head.query.remove(name);
    }
    head.query.retain(|name, _| !head.headers.contains_key(name));
    Ok(())
}

/// Refuses a URL that lasts too long, or does not say how long.
fn check_validity(seconds: Option<u64>) -> S3Result<()> {
    match seconds {
        Some(seconds) if seconds <= LONGEST_VALIDITY_SECONDS => Ok(()),
        _ => Err(s3_error!(AuthorizationQueryParametersError, "a presigned URL must expire within a week")),
    }
}

/// Refuses a header that matters and is not in the signature's list. Whoever holds a presigned upload could otherwise
/// add a header that makes it a copy.
fn check_signed_headers(head: &Head, list: &str) -> S3Result<()> {
    // `s3s` would copy a header once for each time that it is named.
    let signed: BTreeSet<&str> = list.split(';').collect();
    if signed.len() != list.split(';').count() {
        return Err(s3_error!(AuthorizationHeaderMalformed, "a header is signed twice"));
    }

    for name in head.headers.keys() {
        if must_be_signed(name) && !signed.contains(name.as_str()) {
            return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
        }
    }
    Ok(())
}

fn must_be_signed(header: &str) -> bool {
    header == "host" || (header.starts_with(AMZ) && header != "x-amz-content-sha256")
}

#[cfg(test)]
mod tests {
    use super::*;

    const URL: &str = "X-Amz-Signature=0&X-Amz-SignedHeaders=host";

    fn refusal(query: &str, headers: &[(&str, &str)]) -> Option<String> {
        let outcome = Head::from_text(query, headers).and_then(|mut head| screen(&mut head, 1000));
        outcome.err().map(|error| error.code().as_str().to_owned())
    }

    #[test]
    fn a_header_that_is_not_signed_is_refused() {
        let copy = ("x-amz-copy-source", "a/b");
        let signing = |list| format!("AWS4-HMAC-SHA256 Credential=a, SignedHeaders={list}, Signature=0");
        assert_eq!(refusal("", &[("authorization", &signing("host;x-amz-copy-source")), copy]), None);
        assert_eq!(refusal("", &[("authorization", &signing("host")), copy]).unwrap(), "AccessDenied");
        assert_eq!(refusal("", &[("authorization", &signing("host;a;a"))]).unwrap(), "AuthorizationHeaderMalformed");
        assert!(refusal("", &[("authorization", &signing("x-amz-copy-source, SignedHeaders=host")), copy]).is_some());
        assert_eq!(refusal(&format!("{URL}&X-Amz-Expires=9"), &[copy]).unwrap(), "AccessDenied");
        assert!(refusal(&format!("{URL}&X-Amz-Expires=9&X-Amz-SignedHeaders=x-amz-copy-source"), &[copy]).is_some());
    }

    #[test]
    fn a_url_lasts_a_week_at_most() {
        assert_eq!(refusal(&format!("{URL}&X-Amz-Expires=604800"), &[]), None);
        assert_eq!(refusal("Signature=0&Expires=605800", &[]), None);
        for query in [&format!("{URL}&X-Amz-Expires=604801"), URL, "Signature=0&Expires=605801"] {
            assert_eq!(refusal(query, &[]).unwrap(), "AuthorizationQueryParametersError");
        }
    }
}
