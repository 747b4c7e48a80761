//! Multipart uploads.

use ebb_common::limits::MAX_PARTS;
use ebb_objects::{Attributes, Batch, Error, Right, Stat, StoredPart, UploadId};
use ebb_router::{Bucket, Multipart};
use md5::{Digest, Md5};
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

/// S3's least size for every part but the last.
const MIN_PART_BYTES: u64 = 5 << 20;

fn failure(error: Error) -> S3Error {
    if error == Error::Aborted { s3_error!(NoSuchUpload) } else { errors::of_cluster(error) }
}

fn parse_id(id: &str) -> S3Result<UploadId> {
    UploadId::parse(id).ok_or_else(|| s3_error!(NoSuchUpload))
}

async fn find(bucket: &Bucket, key: &str, id: &str) -> S3Result<Multipart> {
    Multipart::find(bucket, key, parse_id(id)?).await.map_err(failure)
}

fn part_number(number: i32) -> S3Result<u32> {
    let number = u32::try_from(number).ok().filter(|number| (1..=MAX_PARTS).contains(number));
    number.ok_or_else(|| s3_error!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}"))
}

fn algorithm(attributes: &Attributes) -> S3Result<Option<Algorithm>> {
    attributes.get(checksums::ALGORITHM).map(|name| Algorithm::parse(name)).transpose()
}

pub async fn create(call: &Call, request: S3Request<CreateMultipartUploadInput>) -> Reply<CreateMultipartUploadOutput> {
    let (input, mut attributes) = (request.input, attributes::of_request(&call.head)?);
    match (algorithm(&call.head.headers)?, call.head.header(checksums::TYPE)) {
        (Some(algorithm), kind) => {
            attributes.insert(checksums::ALGORITHM.to_owned(), algorithm.name().to_owned());
            attributes.insert(checksums::TYPE.to_owned(), algorithm.kind(kind)?.to_owned());
        }
        (None, Some(_)) => return Err(s3_error!(InvalidRequest, "a type of checksum needs an algorithm")),
        (None, None) => {}
    }
    let (bucket, checksum_type) = (call.existing(&input.bucket, Right::Write).await?, checksum_type(&attributes));
    reply(CreateMultipartUploadOutput {
        upload_id: Some(Multipart::create(&bucket, &input.key, attributes).await.s3()?.to_string()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        checksum_algorithm: input.checksum_algorithm,
        checksum_type,
        ..Default::default()
    })
}

async fn store_part(call: &Call, upload: &Multipart, number: i32, mut payload: Payload) -> S3Result<Stat> {
    let number = part_number(number)?;
    let part = upload.send_part(payload.reader(call)).await.s3()?;
    upload.add_part(number, part, payload.checksums).await.map_err(failure)
}

pub async fn upload_part(call: &Call, request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
    let input = request.input;
    let upload = find(&call.bucket(&input.bucket)?, &input.key, &input.upload_id).await?;
    let payload = Payload::of_request(call, input.body, request.trailing_headers, algorithm(upload.attributes())?)?;
    let stat = store_part(call, &upload, input.part_number, payload).await?;
    reply(with_checksums!(UploadPartOutput { e_tag: etag(&stat.etag), ..Default::default() }, stat.attributes))
}

pub async fn copy_part(call: &Call, request: S3Request<UploadPartCopyInput>) -> Reply<UploadPartCopyOutput> {
    let input = request.input;
    let upload = find(&call.bucket(&input.bucket)?, &input.key, &input.upload_id).await?;
    let source = call.source(&input.copy_source).await?;
    let range = match call.head.header("x-amz-copy-source-range").map(Range::parse) {
        None => 0..source.stat().size,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < source.stat().size => first..last + 1,
        Some(_) => return Err(s3_error!(InvalidArgument, "the range must be bytes=FIRST-LAST, within the source")),
    };
    let stat =
        store_part(call, &upload, input.part_number, copy_of(&source, range, algorithm(upload.attributes())?)?).await?;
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

pub async fn list_parts(call: &Call, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
    let input = request.input;
    let (upload, size) =
        (find(&call.bucket(&input.bucket)?, &input.key, &input.upload_id).await?, page_size(input.max_parts)?);
    let after = input.part_number_marker.unwrap_or(0).max(0);
    let Batch { items: parts, has_more } =
        if size == 0 { Default::default() } else { upload.list_parts(after as u32, size).await.s3()? };
    let part = |(number, stat): &(u64, Stat)| {
        let (part_number, size, last_modified) =
            (Some(*number as i32), Some(stat.size as i64), Some(in_seconds(stat.modified)));
        with_checksums!(
            Part { part_number, size, last_modified, e_tag: etag(&stat.etag), ..Part::default() },
            stat.attributes
        )
    };
    reply(ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        part_number_marker: Some(after),
        next_part_number_marker: parts.last().map(|(number, _)| *number as i32),
        max_parts: Some(size as i32),
        is_truncated: Some(has_more),
        parts: Some(parts.iter().map(part).collect()),
        checksum_algorithm: algorithm(upload.attributes())?.map(|it| ChecksumAlgorithm::from_static(it.name())),
        checksum_type: checksum_type(upload.attributes()),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        owner: owner(),
        ..Default::default()
    })
}

fn listed(input: &CompleteMultipartUploadInput) -> &[CompletedPart] {
    input.multipart_upload.as_ref().and_then(|it| it.parts.as_deref()).unwrap_or_default()
}

fn etag_of(parts: &[CompletedPart]) -> String {
    let digests = parts.iter().filter_map(|part| hex::decode(part.e_tag.as_ref()?.value()).ok());
    format!("{}-{}", hex::encode(Md5::digest(Vec::from_iter(digests.flatten()))), parts.len())
}

/// The stored parts that a completion names, if they are as it says.
async fn named_parts(upload: &Multipart, named: &[CompletedPart]) -> S3Result<Vec<StoredPart>> {
    let numbers = named.iter().map(|it| part_number(it.part_number.unwrap_or(0))).collect::<S3Result<Vec<_>>>()?;
    if numbers.is_empty() {
        return Err(s3_error!(MalformedXML, "the list has no part"));
    } else if !numbers.is_sorted_by(|one, next| one < next) {
        return Err(s3_error!(InvalidPartOrder));
    }
    let is_as_named = |it: &CompletedPart, stat: &Stat| {
        let sums =
            [&it.checksum_crc32, &it.checksum_crc32c, &it.checksum_crc64nvme, &it.checksum_sha1, &it.checksum_sha256];
        it.e_tag.as_ref().is_some_and(|etag| etag.value() == stat.etag)
            && Algorithm::ALL
                .iter()
                .zip(sums)
                .all(|(it, sum)| sum.is_none() || sum.as_ref() == stat.attributes.get(&it.header()))
    };
    let stored = upload.parts(numbers).await.s3()?;
    let parts = stored.into_iter().zip(named).map(|(stored, named)| {
        let number = named.part_number.unwrap_or(0);
        let part = stored.filter(|part| is_as_named(named, &part.stat));
        part.ok_or_else(|| s3_error!(InvalidPart, "part {number} is missing, or has another ETag or checksum"))
    });
    let parts = parts.collect::<S3Result<Vec<_>>>()?;
    if parts.iter().rev().skip(1).any(|part| part.stat.size < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "every part but the last has at least 5 MiB"));
    }
    Ok(parts)
}

/// The attributes of the finished object, with its checksum if it is to have one.
fn final_attributes(head: &Head, opened_with: &Attributes, parts: &[&Stat]) -> S3Result<Attributes> {
    let (mut attributes, claimed) = (attributes::describing(opened_with), Algorithm::among(&head.headers)?);
    let Some(algorithm) = claimed.or(algorithm(opened_with)?) else { return Ok(attributes) };
    let (name, asked) = (algorithm.header(), head.header(checksums::TYPE));
    let kind = algorithm
        .kind(opened_with.get(checksums::TYPE).map(String::as_str).or(asked).or(Some(checksums::FULL_OBJECT)))?;
    let sum = algorithm.of_parts(kind, parts)?;
    let is_wrong = |claim: &str| claim.split('-').next() != sum.split('-').next();
    if asked.is_some_and(|asked| asked != kind) || head.header(&name).is_some_and(is_wrong) {
        return Err(s3_error!(BadDigest, "the object does not match its {name}, or the type of that"));
    }
    attributes.extend([(name, sum), (checksums::TYPE.to_owned(), kind.to_owned())]);
    Ok(attributes)
}

async fn assemble(
    call: &Call,
    bucket: &Bucket,
    upload: Multipart,
    input: &CompleteMultipartUploadInput,
) -> S3Result<Stat> {
    let (parts, etag) = (named_parts(&upload, listed(input)).await?, etag_of(listed(input)));
    let stats: Vec<&Stat> = parts.iter().map(|part| &part.stat).collect();
    let size: u64 = stats.iter().map(|stat| stat.size).sum();
    if call.head.header("x-amz-mp-object-size").is_some_and(|claimed| claimed.parse() != Ok(size)) {
        return Err(s3_error!(InvalidRequest, "the parts do not add up to x-amz-mp-object-size"));
    }
    let attributes = final_attributes(&call.head, upload.attributes(), &stats)?;
    match upload.complete(parts, etag, attributes, call.condition(bucket, &input.key).await?).await {
        Ok(stat) => Ok(stat),
        Err(Error::Aborted) => Err(s3_error!(NoSuchUpload)),
        Err(error) => Err(call.write_failure(bucket, &input.key, error).await),
    }
}

pub async fn complete(
    call: &Call,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Reply<CompleteMultipartUploadOutput> {
    let input = request.input;
    let (bucket, id) = (call.bucket(&input.bucket)?, parse_id(&input.upload_id)?);
    let stat = match async { assemble(call, &bucket, find(&bucket, &input.key, &input.upload_id).await?, &input).await }
        .await
    {
        Ok(stat) => stat,
        // A caller that missed the answer asks again, and must get the same.
        Err(error) => {
            let earlier = Multipart::outcome(&bucket, &input.key, id).await.unwrap_or(None);
            earlier.filter(|stat| stat.etag == etag_of(listed(&input))).ok_or(error)?
        }
    };
    let output = CompleteMultipartUploadOutput {
        location: Some(request.uri.path().to_owned()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        e_tag: etag(&stat.etag),
        checksum_type: checksum_type(&stat.attributes),
        ..Default::default()
    };
    reply(with_checksums!(output, stat.attributes))
}

pub async fn abort(call: &Call, request: S3Request<AbortMultipartUploadInput>) -> Reply<AbortMultipartUploadOutput> {
    let input = request.input;
    find(&call.bucket(&input.bucket)?, &input.key, &input.upload_id).await?.abort().await.map_err(failure)?;
    reply(AbortMultipartUploadOutput::default())
}
