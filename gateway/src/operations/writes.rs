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
use crate::checksums::{self, Algorithm, Kind, with_checksums};
use crate::conditions::{self, in_seconds};
use crate::errors::{self, ToS3};
use crate::payload::Payload;

/// S3's limit on the objects of one batch delete.
const MAX_DELETES: usize = 1000;
/// How many deletes of one batch are under way at a time.
const DELETES_AT_ONCE: usize = 32;

impl Call {
    /// Fails unless the request's conditions hold now. It returns the condition for the cluster to check when it
    /// commits the write, if the request has any.
    pub(super) async fn write_condition(&self, bucket: &Bucket, key: &str) -> S3Result<Option<Condition>> {
        if !conditions::is_conditional(&self.head) {
            return Ok(None);
        }
        let current = bucket.stat(key).await.s3()?;
        conditions::for_write(&self.head, current.as_ref()).map(Some)
    }

    /// The answer to a write that the cluster did not commit.
    pub(super) async fn write_failure(&self, bucket: &Bucket, key: &str, error: ebb_objects::Error) -> S3Error {
        if !matches!(error, ebb_objects::Error::ConditionFailed { .. }) {
            return errors::of_cluster(error);
        }

        match self.write_condition(bucket, key).await {
            Err(refusal) => refusal,
            // The key was written in a way that leaves the request's conditions true, and then S3 asks for a retry.
            Ok(_) => s3_error!(ConditionalRequestConflict),
        }
    }

    /// Stores the body of a put or of a copy, with these attributes and the checksums that were computed for it.
    async fn store(&self, bucket: &str, key: &str, mut payload: Payload, mut attributes: Attributes) -> S3Result<Stat> {
        let bucket = self.existing_bucket(bucket, Right::Write).await?;
        let condition = self.write_condition(&bucket, key).await?;
        let upload = bucket.upload(key, payload.reader(self)).await.s3()?;
        if !payload.checksums.is_empty() {
            attributes.extend(payload.checksums);
            attributes.insert(checksums::TYPE.to_owned(), Kind::FullObject.name().to_owned());
        }

        match upload.with_attributes(attributes).commit(condition).await {
            Ok(stat) => Ok(stat),
            Err(error) => Err(self.write_failure(&bucket, key, error).await),
        }
    }
}

/// The type of the checksum among these attributes, as the field of an answer has it.
pub(super) fn checksum_type(attributes: &Attributes) -> Option<ChecksumType> {
    attributes.get(checksums::TYPE).cloned().map(Into::into)
}

pub async fn put(call: &Call, request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
    let input = request.input;
    let payload = Payload::of_request(call, input.body, request.trailing_headers, None)?;
    let attributes = attributes::of_request(&call.head)?;
    let stat = call.store(&input.bucket, &input.key, payload, attributes).await?;
    let output = PutObjectOutput {
        e_tag: etag(&stat.etag),
        checksum_type: checksum_type(&stat.attributes),
        ..Default::default()
    };
    reply(with_checksums!(output, stat.attributes))
}

pub async fn copy(call: &Call, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
    let input = request.input;
    let source = call.open_source(&input.copy_source).await?;
    let source_attributes = &source.stat().attributes;
    let asked_checksum = call.head.header(checksums::ALGORITHM).map(Algorithm::parse).transpose()?;
    let directive = call.head.header("x-amz-metadata-directive");
    let replaces_metadata = directive.is_some_and(|directive| directive.eq_ignore_ascii_case("replace"));
    if is_onto_itself(&input) && !replaces_metadata && asked_checksum.is_none() {
        return Err(s3_error!(
            InvalidRequest,
            "a copy of an object to itself must change its metadata or its checksum"
        ));
    }

    let attributes = if replaces_metadata {
        attributes::of_request(&call.head)?
    } else {
        attributes::content_and_metadata(source_attributes)
    };
    // Unless another is asked for, the copy gets a checksum of the source's algorithm, if the source has just one.
    let source_checksum = Algorithm::among(source_attributes).unwrap_or(None);
    let payload = copy_of(&source, 0..source.stat().size, asked_checksum.or(source_checksum))?;
    let stat = call.store(&input.bucket, &input.key, payload, attributes).await?;
    let result = CopyObjectResult {
        e_tag: etag(&stat.etag),
        last_modified: Some(in_seconds(stat.modified)),
        checksum_type: checksum_type(&stat.attributes),
        ..Default::default()
    };
    reply(CopyObjectOutput { copy_object_result: Some(with_checksums!(result, stat.attributes)), ..Default::default() })
}

fn is_onto_itself(input: &CopyObjectInput) -> bool {
    match &input.copy_source {
        CopySource::Bucket { bucket, key, .. } => **bucket == input.bucket && **key == input.key,
        _ => false,
    }
}

/// Deletes a key. With `if_match`, a list of ETags, it does so only if the key has one of them.
async fn delete_one(bucket: &Bucket, key: &str, if_match: Option<&str>) -> S3Result<()> {
    let Some(list) = if_match else { return bucket.delete(key).await.s3() };
    match bucket.stat(key).await.s3()? {
        Some(stat) if conditions::matches_etag(list, &stat.etag) => bucket.delete_if(key, stat.version).await.s3(),
        Some(_) => Err(s3_error!(PreconditionFailed)),
        None => Err(s3_error!(NoSuchKey)),
    }
}

pub async fn delete(call: &Call, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
    let bucket = call.existing_bucket(&request.input.bucket, Right::Write).await?;
    delete_one(&bucket, &request.input.key, call.head.header("if-match")).await?;
    reply(DeleteObjectOutput::default())
}

/// Deletes one object of a batch, and returns its key with the outcome.
async fn delete_in_batch(bucket: &Bucket, object: ObjectIdentifier) -> (String, S3Result<()>) {
    let ObjectIdentifier { key, e_tag, version_id, size, last_modified_time } = object;
    let names_a_version = version_id.is_some_and(|version| version != "null");
    if names_a_version || size.is_some() || last_modified_time.is_some() {
        return (key, Err(s3_error!(NotImplemented, "an object is named by its key, and by no more than its ETag")));
    }
    let outcome = delete_one(bucket, &key, e_tag.as_ref().map(ETag::value)).await;
    (key, outcome)
}

/// Deletes a batch of objects, each of which succeeds or fails by itself.
pub async fn delete_many(call: &Call, request: S3Request<DeleteObjectsInput>) -> Reply<DeleteObjectsOutput> {
    let Delete { objects, quiet } = request.input.delete;
    if !(1..=MAX_DELETES).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "one request deletes from 1 to {MAX_DELETES} objects"));
    }
    let bucket = call.existing_bucket(&request.input.bucket, Right::Write).await?;

    let mut outcomes =
        futures::stream::iter(objects).map(|object| delete_in_batch(&bucket, object)).buffered(DELETES_AT_ONCE);
    let mut deleted = Vec::new();
    let mut errors = Vec::new();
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
