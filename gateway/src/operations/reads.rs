//! Reads objects, for the caller or as the source of a copy.

use std::ops;

use ebb_objects::{Right, Stat};
use futures::{StreamExt, TryStreamExt};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};
use sync_wrapper::SyncStream;

use super::{Reply, etag, reply};
use crate::attributes::{self, as_headers};
use crate::call::Call;
use crate::checksums::{Algorithm, Verifier};
use crate::conditions::{self, in_seconds};
use crate::errors::{self, ToS3};
use crate::payload::Payload;

impl Call {
    /// Turns an absent key into the error that says whether its bucket is there.
    async fn found<T>(&self, bucket: &str, found: Option<T>) -> S3Result<T> {
        match found {
            Some(found) => Ok(found),
            None => self.existing(bucket, Right::Read).await.and(Err(s3_error!(NoSuchKey))),
        }
    }

    /// The bytes to give, and their `Content-Range` unless they are the whole object.
    fn select(&self, stat: &Stat, range: Option<Range>) -> S3Result<(ops::Range<u64>, Option<String>)> {
        if !conditions::check_read(&self.head, "", stat)? {
            let mut unchanged = s3_error!(NotModified);
            unchanged.set_headers(as_headers(&[("etag".to_owned(), format!("\"{}\"", stat.etag))].into()));
            return Err(unchanged);
        }
        let range = range.filter(|_| conditions::allows_range(&self.head, stat)).map(|range| range.check(stat.size));
        Ok(match range.transpose()?.filter(|range| !range.is_empty()) {
            Some(range) => (range.clone(), Some(format!("bytes {}-{}/{}", range.start, range.end - 1, stat.size))),
            None => (0..stat.size, None),
        })
    }

    /// The object that a copy names, if the caller may read it and its conditions hold.
    pub(super) async fn source(&self, source: &CopySource) -> S3Result<ebb_router::Object> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(s3_error!(NotImplemented, "access points are not supported"));
        };
        if version_id.as_deref().is_some_and(|version| version != "null") {
            return Err(s3_error!(NotImplemented, "versions are not supported"));
        }
        self.demand(Right::Read, bucket)?;
        let object = self.found(bucket, self.bucket(bucket)?.open(key).await.s3()?).await?;
        let is_wanted = conditions::check_read(&self.head, "x-amz-copy-source-", object.stat())?;
        if is_wanted { Ok(object) } else { Err(s3_error!(PreconditionFailed)) }
    }
}

pub(super) fn copy_of(
    object: &ebb_router::Object,
    range: ops::Range<u64>,
    checksum: Option<Algorithm>,
) -> S3Result<Payload> {
    let pieces = object.read(range.clone()).map_err(errors::of_cluster).boxed();
    Payload::new(pieces, range.end - range.start, Verifier::default().also(checksum), None).bounded()
}

pub async fn get(call: &Call, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
    let input = request.input;
    let object = call.found(&input.bucket, call.bucket(&input.bucket)?.open(&input.key).await.s3()?).await?;
    let stat = object.stat();
    let (range, content_range) = call.select(stat, input.range)?;
    // After the first piece a failure can only cut the connection, short of the promised length.
    let mut rest = object.read(range.clone());
    let pieces = futures::stream::iter(rest.try_next().await.s3()?.map(Ok)).chain(rest);
    let pieces = pieces.inspect_err(|error| tracing::warn!("a download is cut short: {error}"));
    let headers = attributes::of_response(&stat.attributes, &call.head, content_range.is_none());
    let output = GetObjectOutput {
        body: Some(StreamingBlob::wrap(SyncStream::new(pieces))),
        accept_ranges: Some("bytes".to_owned()),
        content_length: Some((range.end - range.start) as i64),
        content_range,
        e_tag: etag(&stat.etag),
        last_modified: Some(in_seconds(stat.modified)),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers))
}

pub async fn head(call: &Call, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
    let input = request.input;
    let stat = call.found(&input.bucket, call.bucket(&input.bucket)?.stat(&input.key).await.s3()?).await?;
    let (range, content_range) = call.select(&stat, input.range)?;
    let headers = attributes::of_response(&stat.attributes, &call.head, content_range.is_none());
    let output = HeadObjectOutput {
        accept_ranges: Some("bytes".to_owned()),
        content_length: Some((range.end - range.start) as i64),
        content_range,
        e_tag: etag(&stat.etag),
        last_modified: Some(in_seconds(stat.modified)),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers))
}

/// No object has tags. The AWS CLI asks before it copies a large one.
pub async fn tagging(call: &Call, request: S3Request<GetObjectTaggingInput>) -> Reply<GetObjectTaggingOutput> {
    let input = request.input;
    call.found(&input.bucket, call.bucket(&input.bucket)?.stat(&input.key).await.s3()?).await?;
    reply(GetObjectTaggingOutput { tag_set: Vec::new(), version_id: None })
}
