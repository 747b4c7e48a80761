//! Completes a multipart upload: checks the parts that the request lists, and commits them as one object.

use ebb_objects::{Attributes, Error, Stat, StoredPart};
use ebb_router::{Bucket, Multipart};
use md5::{Digest, Md5};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::multipart::{check_part_number, find_upload, named_algorithm, parse_upload_id};
use super::writes::checksum_type;
use super::{Reply, etag, reply};
use crate::attributes;
use crate::call::Call;
use crate::checksums::{self, Algorithm, Kind, with_checksums};
use crate::errors::ToS3;
use crate::head::Head;

/// S3's least size for every part but the last.
const MIN_PART_BYTES: u64 = 5 << 20;

pub async fn complete(
    call: &Call,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Reply<CompleteMultipartUploadOutput> {
    let input = request.input;
    let bucket = call.bucket(&input.bucket)?;
    let id = parse_upload_id(&input.upload_id)?;
    let stat = match assemble(call, &bucket, &input).await {
        Ok(stat) => stat,
        // A caller that missed the answer asks again, and must get the same.
        Err(error) => match Multipart::outcome(&bucket, &input.key, id).await {
            Ok(Some(earlier)) if earlier.etag == etag_of_object(listed_parts(&input)) => earlier,
            _ => return Err(error),
        },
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

/// Makes the object from an upload that is still open.
async fn assemble(call: &Call, bucket: &Bucket, input: &CompleteMultipartUploadInput) -> S3Result<Stat> {
    let upload = find_upload(bucket, &input.key, &input.upload_id).await?;
    let listed = listed_parts(input);
    let parts = fetch_parts(&upload, listed).await?;

    let stats: Vec<&Stat> = parts.iter().map(|part| &part.stat).collect();
    let size: u64 = stats.iter().map(|stat| stat.size).sum();
    if call.head.header("x-amz-mp-object-size").is_some_and(|claimed| claimed.parse() != Ok(size)) {
        return Err(s3_error!(InvalidRequest, "the parts do not add up to x-amz-mp-object-size"));
    }

    let attributes = attributes_of_object(&call.head, upload.attributes(), &stats)?;
    let condition = call.write_condition(bucket, &input.key).await?;
    match upload.complete(parts, etag_of_object(listed), attributes, condition).await {
        Ok(stat) => Ok(stat),
        Err(Error::Aborted) => Err(s3_error!(NoSuchUpload)),
        Err(error) => Err(call.write_failure(bucket, &input.key, error).await),
    }
}

fn listed_parts(input: &CompleteMultipartUploadInput) -> &[CompletedPart] {
    input.multipart_upload.as_ref().and_then(|upload| upload.parts.as_deref()).unwrap_or_default()
}

/// The stored parts that a completion lists, if they are as it says and within S3's rules.
async fn fetch_parts(upload: &Multipart, listed: &[CompletedPart]) -> S3Result<Vec<StoredPart>> {
    let mut numbers = Vec::new();
    for part in listed {
        numbers.push(check_part_number(part.part_number.unwrap_or(0))?);
    }
    if numbers.is_empty() {
        return Err(s3_error!(MalformedXML, "the list has no part"));
    }
    if !numbers.is_sorted_by(|one, next| one < next) {
        return Err(s3_error!(InvalidPartOrder));
    }

    let found = upload.parts(numbers).await.s3()?;
    let mut parts = Vec::new();
    for (stored, claimed) in found.into_iter().zip(listed) {
        match stored {
            Some(stored) if is_as_claimed(&stored.stat, claimed) => parts.push(stored),
            _ => {
                let number = claimed.part_number.unwrap_or(0);
                return Err(s3_error!(InvalidPart, "part {number} is missing, or has another ETag or checksum"));
            }
        }
    }

    if let Some((_last, others)) = parts.split_last()
        && others.iter().any(|part| part.stat.size < MIN_PART_BYTES)
    {
        return Err(s3_error!(EntityTooSmall, "every part but the last has at least 5 MiB"));
    }
    Ok(parts)
}

/// Whether a stored part has the ETag that the list gives for it, and every checksum that the list gives.
fn is_as_claimed(stored: &Stat, claimed: &CompletedPart) -> bool {
    if claimed.e_tag.as_ref().map(ETag::value) != Some(stored.etag.as_str()) {
        return false;
    }

    for (algorithm, checksum) in [
        (Algorithm::Crc32, &claimed.checksum_crc32),
        (Algorithm::Crc32c, &claimed.checksum_crc32c),
        (Algorithm::Crc64Nvme, &claimed.checksum_crc64nvme),
        (Algorithm::Sha1, &claimed.checksum_sha1),
        (Algorithm::Sha256, &claimed.checksum_sha256),
    ] {
        if checksum.is_some() && checksum.as_ref() != algorithm.value_in(&stored.attributes) {
            return false;
        }
    }
    true
}

/// As in S3, this is the MD5 of the parts' MD5s, followed by a dash and the number of parts.
fn etag_of_object(parts: &[CompletedPart]) -> String {
    let mut md5 = Md5::new();
    for part in parts {
        if let Some(etag) = &part.e_tag
            && let Ok(digest) = hex::decode(etag.value())
        {
            md5.update(&digest);
        }
    }
    format!("{}-{}", hex::encode(md5.finalize()), parts.len())
}

/// The attributes of the finished object, with its checksum if it is to have one. `opened_with` has those that the
/// upload was created with.
fn attributes_of_object(head: &Head, opened_with: &Attributes, parts: &[&Stat]) -> S3Result<Attributes> {
    let mut attributes = attributes::content_and_metadata(opened_with);
    let claimed_algorithm = Algorithm::among(&head.headers)?;
    let opened_algorithm = named_algorithm(opened_with)?;
    let Some(algorithm) = claimed_algorithm.or(opened_algorithm) else { return Ok(attributes) };

    let claimed_kind = head.header(checksums::TYPE);
    let opened_kind = opened_with.get(checksums::TYPE).map(String::as_str);
    let kind_name = opened_kind.or(claimed_kind).unwrap_or(Kind::FullObject.name());
    let kind = algorithm.multipart_kind(Some(kind_name))?;
    let checksum = algorithm.of_parts(kind, parts)?;

    let name = algorithm.header();
    let is_kind_wrong = claimed_kind.is_some_and(|claimed| claimed != kind.name());
    let is_checksum_wrong =
        head.header(&name).is_some_and(|claimed| without_part_count(claimed) != without_part_count(&checksum));
    if is_kind_wrong || is_checksum_wrong {
        return Err(s3_error!(BadDigest, "the object does not match its {name}, or the type of that"));
    }

    attributes.insert(name, checksum);
    attributes.insert(checksums::TYPE.to_owned(), kind.name().to_owned());
    Ok(attributes)
}

/// A caller may give a composite checksum with or without the dash and the number of parts.
fn without_part_count(checksum: &str) -> &str {
    checksum.split_once('-').map_or(checksum, |(digest, _count)| digest)
}
