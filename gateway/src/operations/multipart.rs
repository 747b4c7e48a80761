//! The operations on a multipart upload, but for its completion, which is in `completion`.

use std::ops;

use ebb_common::limits::MAX_PARTS;
use ebb_objects::{Attributes, Batch, Error, Right, Stat, UploadId};
use ebb_router::{Bucket, Multipart};
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::reads::copy_of;
use super::writes::checksum_type;
use super::{Reply, etag, owner, reply};
use crate::attributes;
use crate::call::Call;
use crate::checksums::{self, Algorithm, with_checksums};
use crate::conditions::in_seconds;
use crate::errors::{self, ToS3};
use crate::folding::page_size;
use crate::head::Head;
use crate::payload::Payload;

/// The answer to a step of an upload that has failed. To S3, an upload that has ended does not exist.
fn upload_failure(error: Error) -> S3Error {
    match error {
        Error::Aborted => s3_error!(NoSuchUpload),
        other => errors::of_cluster(other),
    }
}

pub(super) fn parse_upload_id(id: &str) -> S3Result<UploadId> {
    UploadId::parse(id).ok_or_else(|| s3_error!(NoSuchUpload))
}

/// The open upload that a request names.
pub(super) async fn find_upload(bucket: &Bucket, key: &str, id: &str) -> S3Result<Multipart> {
    Multipart::find(bucket, key, parse_upload_id(id)?).await.map_err(upload_failure)
}

pub(super) fn check_part_number(number: i32) -> S3Result<u32> {
    match u32::try_from(number) {
        Ok(number) if (1..=MAX_PARTS).contains(&number) => Ok(number),
        _ => Err(s3_error!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}")),
    }
}

/// The algorithm that `x-amz-checksum-algorithm` names among these headers or attributes.
pub(super) fn named_algorithm(attributes: &Attributes) -> S3Result<Option<Algorithm>> {
    attributes.get(checksums::ALGORITHM).map(|name| Algorithm::parse(name)).transpose()
}

/// Opens an upload. It keeps the object's attributes and the choice of checksum until it is completed.
pub async fn create(call: &Call, request: S3Request<CreateMultipartUploadInput>) -> Reply<CreateMultipartUploadOutput> {
    let input = request.input;
    let mut attributes = attributes::of_request(&call.head)?;
    let asked_kind = call.head.header(checksums::TYPE);
    if let Some(algorithm) = named_algorithm(&call.head.headers)? {
        let kind = algorithm.multipart_kind(asked_kind)?;
        attributes.insert(checksums::ALGORITHM.to_owned(), algorithm.name().to_owned());
        attributes.insert(checksums::TYPE.to_owned(), kind.name().to_owned());
    } else if asked_kind.is_some() {
        return Err(s3_error!(InvalidRequest, "a type of checksum needs an algorithm"));
    }
    let checksum_type = checksum_type(&attributes);

    let bucket = call.existing_bucket(&input.bucket, Right::Write).await?;
    let id = Multipart::create(&bucket, &input.key, attributes).await.s3()?;
    reply(CreateMultipartUploadOutput {
        upload_id: Some(id.to_string()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        checksum_algorithm: input.checksum_algorithm,
        checksum_type,
        ..Default::default()
    })
}

/// Stores the body as a part, with the checksums that were computed for it.
async fn store_part(call: &Call, upload: &Multipart, number: i32, mut payload: Payload) -> S3Result<Stat> {
    let number = check_part_number(number)?;
    let part = upload.send_part(payload.reader(call)).await.s3()?;
    upload.add_part(number, part, payload.checksums).await.map_err(upload_failure)
}

pub async fn upload_part(call: &Call, request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
    let input = request.input;
    let bucket = call.bucket(&input.bucket)?;
    let upload = find_upload(&bucket, &input.key, &input.upload_id).await?;
    let checksum = named_algorithm(upload.attributes())?;
    let payload = Payload::of_request(call, input.body, request.trailing_headers, checksum)?;
    let stat = store_part(call, &upload, input.part_number, payload).await?;

    let output = UploadPartOutput { e_tag: etag(&stat.etag), ..Default::default() };
    reply(with_checksums!(output, stat.attributes))
}

pub async fn copy_part(call: &Call, request: S3Request<UploadPartCopyInput>) -> Reply<UploadPartCopyOutput> {
    let input = request.input;
    let bucket = call.bucket(&input.bucket)?;
    let upload = find_upload(&bucket, &input.key, &input.upload_id).await?;
    let source = call.open_source(&input.copy_source).await?;
    let bytes = bytes_to_copy(&call.head, source.stat().size)?;
    let payload = copy_of(&source, bytes, named_algorithm(upload.attributes())?)?;
    let stat = store_part(call, &upload, input.part_number, payload).await?;

    let result = CopyPartResult {
        e_tag: etag(&stat.etag),
        last_modified: Some(in_seconds(stat.modified)),
        ..Default::default()
    };
    reply(UploadPartCopyOutput {
        copy_part_result: Some(with_checksums!(result, stat.attributes)),
        ..Default::default()
    })
}

/// The bytes of the source that a copied part is to have.
fn bytes_to_copy(head: &Head, source_size: u64) -> S3Result<ops::Range<u64>> {
    let Some(range) = head.header("x-amz-copy-source-range") else { return Ok(0..source_size) };
    match Range::parse(range) {
        Ok(Range::Int { first, last: Some(last) }) if last < source_size => Ok(first..last + 1),
        _ => Err(s3_error!(InvalidArgument, "the range must be bytes=FIRST-LAST, within the source")),
    }
}

pub async fn list_parts(call: &Call, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
    let input = request.input;
    let bucket = call.bucket(&input.bucket)?;
    let upload = find_upload(&bucket, &input.key, &input.upload_id).await?;
    let size = page_size(input.max_parts)?;
    let after = input.part_number_marker.unwrap_or(0).max(0);
    let Batch { items: parts, has_more } =
        if size == 0 { Batch::default() } else { upload.list_parts(after as u32, size).await.s3()? };

    let algorithm = named_algorithm(upload.attributes())?;
    reply(ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        part_number_marker: Some(after),
        next_part_number_marker: parts.last().map(|(number, _)| *number as i32),
        max_parts: Some(size as i32),
        is_truncated: Some(has_more),
        parts: Some(parts.iter().map(|(number, stat)| describe_part(*number, stat)).collect()),
        checksum_algorithm: algorithm.map(|algorithm| ChecksumAlgorithm::from_static(algorithm.name())),
        checksum_type: checksum_type(upload.attributes()),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        owner: owner(),
        ..Default::default()
    })
}

fn describe_part(number: u64, stat: &Stat) -> Part {
    let part = Part {
        part_number: Some(number as i32),
        size: Some(stat.size as i64),
        last_modified: Some(in_seconds(stat.modified)),
        e_tag: etag(&stat.etag),
        ..Part::default()
    };
    with_checksums!(part, stat.attributes)
}

pub async fn abort(call: &Call, request: S3Request<AbortMultipartUploadInput>) -> Reply<AbortMultipartUploadOutput> {
    let input = request.input;
    let bucket = call.bucket(&input.bucket)?;
    let upload = find_upload(&bucket, &input.key, &input.upload_id).await?;
    upload.abort().await.map_err(upload_failure)?;
    reply(AbortMultipartUploadOutput::default())
}
