//! What each operation needs and understands. Anything else is refused, so nothing is silently ignored.
//! See "What is supported" in `docs/s3.md`.
//!
//! A list in this file is a string of items with spaces between them. An item is one of:
//!
//! - `name`, which allows that name with any value;
//! - `name=value`, which allows it with that value only;
//! - `prefix*`, which allows every name that starts so.

use ebb_objects::Right::{self, Read, Write};
use s3s::{S3Error, S3Result, s3_error};

use crate::head::{AMZ, Head};

/// One of S3's operations that the gateway supports.
pub struct Operation {
    /// S3's name for it.
    pub name: &'static str,
    /// The right that the caller needs in the request's bucket, if the request names one.
    pub right: Right,
    /// The list of the query's parameters that it understands.
    parameters: &'static str,
    /// The lists of the headers that it understands, beyond those of [`ANYWHERE`].
    headers: &'static [&'static str],
}

/// The headers that every operation allows.
const ANYWHERE: &str =
    "x-amz-date x-amz-content-sha256 x-amz-user-agent x-amz-api-version x-amz-te x-amz-checksum-mode";
/// The only ACLs that are allowed, since they give nobody else any access.
const PRIVATE: &str = "x-amz-acl=private x-amz-acl=bucket-owner-full-control";
const ATTRIBUTES: &str = "x-amz-meta-* x-amz-storage-class=STANDARD";
const BODY: &str = "content-md5 x-amz-decoded-content-length x-amz-trailer x-amz-sdk-checksum-algorithm";
const CHECKSUMS: &str =
    "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme x-amz-checksum-sha1 x-amz-checksum-sha256";
const READ_IF: &str = "range if-range if-match if-none-match if-modified-since if-unmodified-since";
const WRITE_IF: &str = "if-match if-none-match=*";
const SOURCE: &str = "x-amz-copy-source x-amz-copy-source-if-*";
/// The parameters of a get and of a head.
const READING: &str = "versionId=null response-cache-control response-content-disposition response-content-encoding \
                       response-content-language response-content-type response-expires";

const fn operation(
    name: &'static str,
    right: Right,
    parameters: &'static str,
    headers: &'static [&'static str],
) -> Operation {
    Operation { name, right, parameters, headers }
}

const OPERATIONS: [Operation; 22] = [
    operation("ListBuckets", Read, "prefix max-buckets continuation-token bucket-region", &[]),
    operation(
        "CreateBucket",
        Write,
        "",
        &[PRIVATE, "x-amz-object-ownership=BucketOwnerEnforced x-amz-bucket-object-lock-enabled=false"],
    ),
    operation("HeadBucket", Read, "", &[]),
    operation("DeleteBucket", Write, "", &[]),
    operation("GetBucketLocation", Read, "location", &[]),
    operation("GetBucketVersioning", Read, "versioning", &[]),
    operation("ListObjects", Read, "prefix delimiter marker max-keys encoding-type=url", &[]),
    operation(
        "ListObjectsV2",
        Read,
        "list-type prefix delimiter start-after continuation-token max-keys encoding-type=url fetch-owner",
        &[],
    ),
    operation("PutObject", Write, "", &[PRIVATE, ATTRIBUTES, BODY, CHECKSUMS, WRITE_IF]),
    operation("GetObject", Read, READING, &[READ_IF]),
    operation("HeadObject", Read, READING, &[READ_IF]),
    operation("GetObjectTagging", Read, "tagging versionId=null", &[]),
    operation(
        "CopyObject",
        Write,
        "",
        &[
            PRIVATE,
            ATTRIBUTES,
            SOURCE,
            WRITE_IF,
            "x-amz-metadata-directive=COPY x-amz-metadata-directive=REPLACE x-amz-tagging-directive x-amz-checksum-algorithm",
        ],
    ),
    operation("DeleteObject", Write, "versionId=null", &["if-match"]),
    operation("DeleteObjects", Write, "delete", &[BODY, CHECKSUMS]),
    operation(
        "CreateMultipartUpload",
        Write,
        "uploads",
        &[PRIVATE, ATTRIBUTES, "x-amz-checksum-algorithm x-amz-checksum-type"],
    ),
    operation("UploadPart", Write, "uploadId partNumber", &[BODY, CHECKSUMS]),
    operation("UploadPartCopy", Write, "uploadId partNumber", &[SOURCE, "x-amz-copy-source-range"]),
    operation("ListParts", Read, "uploadId max-parts part-number-marker", &[]),
    operation(
        "ListMultipartUploads",
        Read,
        "uploads prefix delimiter key-marker upload-id-marker max-uploads encoding-type=url",
        &[],
    ),
    operation(
        "CompleteMultipartUpload",
        Write,
        "uploadId",
        &[CHECKSUMS, WRITE_IF, "content-md5 x-amz-checksum-type x-amz-mp-object-size"],
    ),
    operation("AbortMultipartUpload", Write, "uploadId", &[]),
];

/// Whether a list allows this name with this value.
fn is_listed(list: &str, name: &str, value: &str) -> bool {
    list.split(' ').any(|item| {
        if let Some((listed_name, only_value)) = item.split_once('=') {
            name == listed_name && value.eq_ignore_ascii_case(only_value)
        } else if let Some(prefix) = item.strip_suffix('*') {
            name.starts_with(prefix)
        } else {
            name == item
        }
    })
}

/// Whether a caller that sends this header relies on its being acted on.
fn is_binding(name: &str) -> bool {
    name.starts_with(AMZ) || name.starts_with("if-") || ["range", "content-range", "content-md5"].contains(&name)
}

impl Operation {
    /// Finds an operation, and refuses one that is not supported.
    pub fn named(name: &str) -> S3Result<&'static Operation> {
        let operation = OPERATIONS.iter().find(|operation| operation.name == name);
        operation.ok_or_else(|| s3_error!(NotImplemented, "{name} is not supported"))
    }

    /// Refuses a request that has a header or a parameter that this operation would not act on.
    pub fn check(&self, head: &Head) -> S3Result<()> {
        for (name, value) in &head.headers {
            if is_binding(name) && !self.understands_header(name, value) {
                return Err(self.refusal_of(name));
            }
        }

        for (name, value) in &head.query {
            // Some SDKs repeat the operation's name as `x-id`.
            if name != "x-id" && !is_listed(self.parameters, name, value) {
                return Err(self.refusal_of(name));
            }
        }
        Ok(())
    }

    fn understands_header(&self, name: &str, value: &str) -> bool {
        self.headers.iter().any(|list| is_listed(list, name, value)) || is_listed(ANYWHERE, name, value)
    }

    /// Only the name is quoted, since a value may be a secret, such as a key to encrypt with.
    fn refusal_of(&self, name: &str) -> S3Error {
        s3_error!(NotImplemented, "{} does not support {name:?} with this value", self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_listed_passes() {
        let passes = |query, header| {
            Operation::named("PutObject").unwrap().check(&Head::from_text(query, &[header]).unwrap()).is_ok()
        };
        for header in [("x-amz-meta-a", "b"), ("x-amz-acl", "private"), ("if-none-match", "*"), ("user-agent", "a")] {
            assert!(passes("x-id=PutObject", header), "{header:?}");
        }
        for header in
            [("x-amz-tagging", "a=b"), ("x-amz-acl", "public-read"), ("if-none-match", "a"), ("content-range", "a")]
        {
            assert!(!passes("", header), "{header:?}");
        }
        assert!(!passes("renameObject", ("accept", "a")));
    }
}
