//! Puts, copies and deletes.

use ebb_objects::{Attributes, Condition, Right, Stat};
use ebb_router::Bucket;
use futures::StreamExt;
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::reads::copy_of;
use super::{Reply, etag, reply};
use crate::attributes;
use crate::call::Call;
use crate::checksums::{self, Algorithm, with_checksums};
use crate::conditions::{self, in_seconds};
use crate::errors::{self, ToS3};
use crate::payload::Payload;

const MAX_DELETES: usize = 1000;
const DELETES_AT_ONCE: usize = 32;

impl Call {
    /// Fails unless the request's conditions hold now.
    pub(super) async fn condition(&self, bucket: &Bucket, key: &str) -> S3Result<Option<Condition>> {
        if !conditions::is_conditional(&self.head) {
            return Ok(None);
        }
        conditions::for_write(&self.head, bucket.stat(key).await.s3()?.as_ref()).map(Some)
    }

    /// The key may have been written in a way that leaves the request's conditions true, and then S3 asks for a retry.
    pub(super) async fn write_failure(&self, bucket: &Bucket, key: &str, error: ebb_objects::Error) -> S3Error {
        match error {
            ebb_objects::Error::ConditionFailed { .. } => {
                self.condition(bucket, key).await.err().unwrap_or_else(|| s3_error!(ConditionalRequestConflict))
            }
            other => errors::of_cluster(other),
        }
    }

    async fn store(&self, bucket: &str, key: &str, mut payload: Payload, mut attributes: Attributes) -> S3Result<Stat> {
        let bucket = self.existing(bucket, Right::Write).await?;
        let condition = self.condition(&bucket, key).await?;
        let upload = bucket.upload(key, payload.reader(self)).await.s3()?;
        if !payload.checksums.is_empty() {
            attributes
                .extend(payload.checksums.into_iter().chain([(checksums::TYPE.into(), checksums::FULL_OBJECT.into())]));
        }
        match upload.with_attributes(attributes).commit(condition).await {
            Ok(stat) => Ok(stat),
            Err(error) => Err(self.write_failure(&bucket, key, error).await),
        }
    }
}

pub(super) fn checksum_type(attributes: &Attributes) -> Option<ChecksumType> {
    attributes.get(checksums::TYPE).cloned().map(Into::into)
}

pub async fn put(call: &Call, request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
    let payload = Payload::of_request(call, request.input.body, request.trailing_headers, None)?;
    let stat =
        call.store(&request.input.bucket, &request.input.key, payload, attributes::of_request(&call.head)?).await?;
    let output = PutObjectOutput {
        e_tag: etag(&stat.etag),
        checksum_type: checksum_type(&stat.attributes),
        ..Default::default()
    };
    reply(with_checksums!(output, stat.attributes))
}

pub async fn copy(call: &Call, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
    let input = request.input;
    let source = call.source(&input.copy_source).await?;
    let (stored, asked) =
        (&source.stat().attributes, call.head.header(checksums::ALGORITHM).map(Algorithm::parse).transpose()?);
    let replaces = call.head.header("x-amz-metadata-directive").is_some_and(|it| it.eq_ignore_ascii_case("replace"));
    let is_same = matches!(&input.copy_source, CopySource::Bucket { bucket, key, .. } if **bucket == input.bucket && **key == input.key);
    if is_same && !replaces && asked.is_none() {
        return Err(s3_error!(
            InvalidRequest,
            "a copy of an object to itself must change its metadata or its checksum"
        ));
    }
    let attributes = if replaces { attributes::of_request(&call.head)? } else { attributes::describing(stored) };
    let payload = copy_of(&source, 0..source.stat().size, asked.or(Algorithm::among(stored).unwrap_or(None)))?;
    let stat = call.store(&input.bucket, &input.key, payload, attributes).await?;
    let result = CopyObjectResult {
        e_tag: etag(&stat.etag),
        last_modified: Some(in_seconds(stat.modified)),
        checksum_type: checksum_type(&stat.attributes),
        ..Default::default()
    };
    reply(CopyObjectOutput { copy_object_result: Some(with_checksums!(result, stat.attributes)), ..Default::default() })
}

async fn delete_one(bucket: &Bucket, key: &str, if_match: Option<&str>) -> S3Result<()> {
    let Some(list) = if_match else { return bucket.delete(key).await.s3() };
    match bucket.stat(key).await.s3()? {
        Some(stat) if conditions::names(list, &stat.etag) => bucket.delete_if(key, stat.version).await.s3(),
        Some(_) => Err(s3_error!(PreconditionFailed)),
        None => Err(s3_error!(NoSuchKey)),
    }
}

pub async fn delete(call: &Call, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
    let bucket = call.existing(&request.input.bucket, Right::Write).await?;
    delete_one(&bucket, &request.input.key, call.head.header("if-match")).await?;
    reply(DeleteObjectOutput::default())
}

async fn delete_named(bucket: &Bucket, object: ObjectIdentifier) -> (String, S3Result<()>) {
    let ObjectIdentifier { key, e_tag, version_id, size, last_modified_time } = object;
    if version_id.is_some_and(|version| version != "null") || size.is_some() || last_modified_time.is_some() {
        return (key, Err(s3_error!(NotImplemented, "an object is named by its key, and by no more than its ETag")));
    }
    let outcome = delete_one(bucket, &key, e_tag.as_ref().map(ETag::value)).await;
    (key, outcome)
}

pub async fn delete_many(call: &Call, request: S3Request<DeleteObjectsInput>) -> Reply<DeleteObjectsOutput> {
    let Delete { objects, quiet } = request.input.delete;
    if !(1..=MAX_DELETES).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "one request deletes from 1 to {MAX_DELETES} objects"));
    }
    let bucket = call.existing(&request.input.bucket, Right::Write).await?;
    let mut outcomes =
        futures::stream::iter(objects).map(|object| delete_named(&bucket, object)).buffered(DELETES_AT_ONCE);
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    while let Some((key, outcome)) = outcomes.next().await {
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key: Some(key), ..Default::default() }),
            Err(error) => errors.push(Error {
                key: Some(key),
                code: Some(error.code().as_str().to_owned()),
                message: error.message().map(str::to_owned),
                version_id: None,
            }),
        }
    }
    reply(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), request_charged: None })
}
