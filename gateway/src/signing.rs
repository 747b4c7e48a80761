//! What must hold of a signature, beyond its being right, which `s3s` checks.

use std::collections::BTreeSet;

use s3s::{S3Result, s3_error};

use crate::head::{AMZ, Head};

const LONGEST_VALIDITY_SECONDS: u64 = 7 * 24 * 3600;
const V4_PARAMETERS: [&str; 6] =
    ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature"];
const V2_PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];

/// Takes the signature's own parameters out of the query, and moves the headers that a presigned URL
/// carries to the other headers.
pub fn screen(head: &mut Head, now_seconds: u64) -> S3Result<()> {
    match (head.header("authorization"), head.parameter("X-Amz-Signature"), head.parameter("Signature")) {
        (None, None, None) => Err(s3_error!(AccessDenied, "the request is not signed")),
        (Some(authorization), None, None) => {
            let fields = authorization.strip_prefix("AWS4-HMAC-SHA256 ");
            let fields = fields.ok_or_else(|| s3_error!(InvalidRequest, "sign with AWS4-HMAC-SHA256"))?;
            match fields.split("SignedHeaders=").collect::<Vec<_>>()[..] {
                [_, rest] => check_signed_headers(head, rest.split(',').next().unwrap_or_default()),
                _ => Err(s3_error!(AuthorizationHeaderMalformed)),
            }
        }
        (None, Some(_), None) => {
            check_validity(head.parameter("X-Amz-Expires").and_then(|seconds| seconds.parse().ok()))?;
            check_signed_headers(head, head.parameter("X-Amz-SignedHeaders").unwrap_or_default())?;
            head.query.retain(|name, _| !V4_PARAMETERS.contains(&name.as_str()));
            // The JavaScript SDK presigns an upload with the checksum of no bytes, before it has seen any.
            if head.parameter("x-amz-checksum-crc32") == Some("AAAAAA==") {
                head.query.retain(|name, _| {
                    !["x-amz-checksum-crc32", "x-amz-sdk-checksum-algorithm"].contains(&name.as_str())
                });
            }
            let carried = head.query.extract_if(.., |name, _| name.to_ascii_lowercase().starts_with(AMZ));
            for (name, value) in carried {
                if head.headers.insert(name.to_ascii_lowercase(), value.clone()).is_some_and(|other| other != value) {
                    return Err(s3_error!(InvalidArgument, "{name:?} differs between the query and the headers"));
                }
            }
            Ok(())
        }
        // boto3 presigns in this older way by default. It covers every x-amz header, and repeats them in the query.
        (None, None, Some(_)) => {
            let expires = head.parameter("Expires").and_then(|expires| expires.parse::<u64>().ok());
            check_validity(expires.map(|expires| expires.saturating_sub(now_seconds)))?;
            head.query.retain(|name, _| !V2_PARAMETERS.contains(&name.as_str()) && !head.headers.contains_key(name));
            Ok(())
        }
        _ => Err(s3_error!(InvalidArgument, "the request is signed in more than one way")),
    }
}

fn check_validity(seconds: Option<u64>) -> S3Result<()> {
    match seconds {
        Some(..=LONGEST_VALIDITY_SECONDS) => Ok(()),
        _ => Err(s3_error!(AuthorizationQueryParametersError, "a presigned URL must expire within a week")),
    }
}

/// Whoever holds a presigned upload could otherwise add a header that makes it a copy.
fn check_signed_headers(head: &Head, list: &str) -> S3Result<()> {
    // `s3s` would copy a header once for each time that it is named.
    let signed: BTreeSet<&str> = list.split(';').collect();
    if signed.len() != list.split(';').count() {
        return Err(s3_error!(AuthorizationHeaderMalformed, "a header is signed twice"));
    }
    let matters = |name: &&String| *name == "host" || name.starts_with(AMZ) && *name != "x-amz-content-sha256";
    match head.headers.keys().filter(matters).find(|name| !signed.contains(name.as_str())) {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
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
