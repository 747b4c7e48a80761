//! Reads objects, for the caller or as the source of a copy.

use std::ops;

use ebb_objects::{Attributes, Right, Stat};
use futures::{StreamExt, TryStreamExt};
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Response, S3Result, s3_error};
use sync_wrapper::SyncStream;

use super::{Reply, etag, reply};
use crate::attributes::{self, as_headers};
use crate::call::Call;
use crate::checksums::Algorithm;
use crate::conditions::{self, Freshness, in_seconds};
use crate::errors::{self, ToS3};
use crate::head::Head;
use crate::payload::Payload;
use crate::verifier::Verifier;

/// The bytes of an object that a get or a head is answered for.
struct Selection {
    bytes: ops::Range<u64>,
    /// The answer's `Content-Range`. It is `None` if the whole object is given and not a range.
    content_range: Option<String>,
}

impl Selection {
    /// Applies the request's conditions and its range to the object.
    fn of(head: &Head, stat: &Stat, range: Option<Range>) -> S3Result<Selection> {
        if conditions::check_read(head, "", stat)? == Freshness::NotModified {
            return Err(not_modified(stat));
        }

        let whole = Selection { bytes: 0..stat.size, content_range: None };
        let Some(range) = range else { return Ok(whole) };
        if !conditions::allows_range(head, stat) {
            return Ok(whole);
        }

        let bytes = range.check(stat.size)?;
        if bytes.is_empty() {
            return Ok(whole);
        }
        let content_range = format!("bytes {}-{}/{}", bytes.start, bytes.end - 1, stat.size);
        Ok(Selection { bytes, content_range: Some(content_range) })
    }

    fn is_whole(&self) -> bool {
        self.content_range.is_none()
    }

    fn content_length(&self) -> i64 {
        (self.bytes.end - self.bytes.start) as i64
    }
}

/// The answer 304, which `s3s` treats as an error. It has the object's ETag.
fn not_modified(stat: &Stat) -> S3Error {
    let headers = Attributes::from([("etag".to_owned(), format!("\"{}\"", stat.etag))]);
    let mut answer = s3_error!(NotModified);
    answer.set_headers(as_headers(&headers));
    answer
}

impl Call {
    /// Opens an object that must exist.
    async fn open_object(&self, bucket: &str, key: &str) -> S3Result<ebb_router::Object> {
        let found = self.bucket(bucket)?.open(key).await.s3()?;
        match found {
            Some(object) => Ok(object),
            None => Err(self.not_found(bucket).await),
        }
    }

    /// Describes an object that must exist.
    async fn stat_object(&self, bucket: &str, key: &str) -> S3Result<Stat> {
        let found = self.bucket(bucket)?.stat(key).await.s3()?;
        match found {
            Some(stat) => Ok(stat),
            None => Err(self.not_found(bucket).await),
        }
    }

    /// The error for a key that is absent, which depends on whether its bucket is there.
    async fn not_found(&self, bucket: &str) -> S3Error {
        match self.existing_bucket(bucket, Right::Read).await {
            Ok(_) => s3_error!(NoSuchKey),
            Err(error) => error,
        }
    }

    /// Opens the object that a copy names, if the caller may read it and its conditions hold.
    pub(super) async fn open_source(&self, source: &CopySource) -> S3Result<ebb_router::Object> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(s3_error!(NotImplemented, "access points are not supported"));
        };
        if version_id.as_deref().is_some_and(|version| version != "null") {
            return Err(s3_error!(NotImplemented, "versions are not supported"));
        }
        self.require_right(Right::Read, bucket)?;

        let object = self.open_object(bucket, key).await?;
        match conditions::check_read(&self.head, "x-amz-copy-source-", object.stat())? {
            Freshness::Modified => Ok(object),
            Freshness::NotModified => Err(s3_error!(PreconditionFailed)),
        }
    }
}

/// These bytes of an object as the body of a copy. `checksum` is one to compute on the way.
pub(super) fn copy_of(
    object: &ebb_router::Object,
    bytes: ops::Range<u64>,
    checksum: Option<Algorithm>,
) -> S3Result<Payload> {
    let length = bytes.end - bytes.start;
    let pieces = object.read(bytes).map_err(errors::of_cluster).boxed();
    let verifier = Verifier::default().also_computing(checksum);
    Payload::new(pieces, length, verifier, None).within_size_limit()
}

pub async fn get(call: &Call, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
    let input = request.input;
    let object = call.open_object(&input.bucket, &input.key).await?;
    let stat = object.stat();
    let selection = Selection::of(&call.head, stat, input.range)?;

    // The first piece is read before the answer starts, so that its failure can be told as an error. After that a
    // failure can only cut the connection, short of the promised length.
    let mut rest = object.read(selection.bytes.clone());
    let first = rest.try_next().await.s3()?;
    let id = call.id;
    let pieces = futures::stream::iter(first.map(Ok))
        .chain(rest)
        .inspect_err(move |error| tracing::warn!(request = %id, "a download is cut short: {error}"));

    let headers = attributes::of_response(&stat.attributes, &call.head, selection.is_whole());
    let output = GetObjectOutput {
        body: Some(StreamingBlob::wrap(SyncStream::new(pieces))),
        accept_ranges: Some("bytes".to_owned()),
        content_length: Some(selection.content_length()),
        content_range: selection.content_range,
        e_tag: etag(&stat.etag),
        last_modified: Some(in_seconds(stat.modified)),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers))
}

pub async fn head(call: &Call, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
    let input = request.input;
    let stat = call.stat_object(&input.bucket, &input.key).await?;
    let selection = Selection::of(&call.head, &stat, input.range)?;

    let headers = attributes::of_response(&stat.attributes, &call.head, selection.is_whole());
    let output = HeadObjectOutput {
        accept_ranges: Some("bytes".to_owned()),
        content_length: Some(selection.content_length()),
        content_range: selection.content_range,
        e_tag: etag(&stat.etag),
        last_modified: Some(in_seconds(stat.modified)),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers))
}

/// Answers that the object has no tags. The AWS CLI asks before it copies a large one.
pub async fn tagging(call: &Call, request: S3Request<GetObjectTaggingInput>) -> Reply<GetObjectTaggingOutput> {
    call.stat_object(&request.input.bucket, &request.input.key).await?;
    reply(GetObjectTaggingOutput { tag_set: Vec::new(), version_id: None })
}
