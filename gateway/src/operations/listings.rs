//! The listings of objects and of open uploads.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ebb_objects::{Entry, Right, UploadId};
use ebb_router::{Bucket, Multipart};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::buckets::timestamp;
use super::{Reply, etag, owner, reply};
use crate::call::Call;
use crate::conditions::in_seconds;
use crate::errors::ToS3;
use crate::folding::{Page, page_size};

/// What every listing takes from the query.
struct Listing<'a> {
    prefix: &'a str,
    /// It is empty if keys are not to be folded.
    delimiter: &'a str,
    /// Whether the answer is to have its keys and prefixes URL-encoded.
    is_encoded: bool,
}

/// A multipart upload in a listing.
struct OpenUpload {
    key: String,
    id: UploadId,
}

impl<'a> Listing<'a> {
    fn of(call: &'a Call) -> Listing<'a> {
        Listing {
            prefix: call.head.parameter("prefix").unwrap_or_default(),
            delimiter: call.head.parameter("delimiter").unwrap_or_default(),
            is_encoded: call.head.parameter("encoding-type").is_some(),
        }
    }

    /// A key or a prefix as the answer is to have it.
    fn encode(&self, text: &str) -> String {
        if self.is_encoded { urlencoding::encode(text).replace("%2F", "/") } else { text.to_owned() }
    }

    fn encoded_delimiter(&self) -> Option<String> {
        if self.delimiter.is_empty() { None } else { Some(self.encode(self.delimiter)) }
    }

    /// The marker that the next page starts after, if there is a next page.
    fn next_marker<T>(&self, page: &Page<T>) -> Option<String> {
        page.is_truncated.then(|| self.encode(&page.last))
    }

    fn common_prefixes<T>(&self, page: &Page<T>) -> Vec<CommonPrefix> {
        page.common_prefixes.iter().map(|prefix| CommonPrefix { prefix: Some(self.encode(prefix)) }).collect()
    }

    fn contents(&self, page: &Page<Entry>, owner: Option<Owner>) -> Vec<Object> {
        let object = |entry: &Entry| Object {
            key: Some(self.encode(&entry.key)),
            size: Some(entry.size as i64),
            e_tag: etag(&entry.etag),
            last_modified: Some(in_seconds(entry.modified)),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            owner: owner.clone(),
            ..Object::default()
        };
        page.items.iter().map(object).collect()
    }

    /// Fills a page with the objects that come after `marker`.
    async fn page_of_objects(&self, bucket: &Bucket, marker: &str, size: usize) -> S3Result<Page<'a, Entry>> {
        let mut page = Page::new(self.prefix, self.delimiter, marker, size);
        if size == 0 {
            return Ok(page);
        }

        let found = bucket.list_folded(self.prefix, self.delimiter, marker, size).await.s3()?;
        for entry in found.entries {
            let key = entry.key.clone();
            page.offer(&key, entry);
        }
        page.is_truncated = found.next.is_some();
        Ok(page)
    }

    /// Fills a page with the uploads that come after the two markers.
    async fn page_of_uploads(
        &self,
        bucket: &Bucket,
        key_marker: &str,
        id_marker: Option<UploadId>,
        size: usize,
    ) -> S3Result<Page<'a, OpenUpload>> {
        let mut page = Page::new(self.prefix, self.delimiter, key_marker, size);
        if size == 0 {
            return Ok(page);
        }

        let mut after_key = key_marker.to_owned();
        let mut after_id = id_marker;
        while !page.is_truncated {
            let batch = Multipart::list(bucket, self.prefix, &after_key, after_id).await.s3()?;
            for (key, id) in &batch.items {
                page.offer(key, OpenUpload { key: key.clone(), id: *id });
            }

            match batch.items.last() {
                Some((key, id)) if batch.has_more => {
                    after_key = key.clone();
                    after_id = Some(*id);
                }
                _ => break,
            }
        }
        Ok(page)
    }
}

pub async fn objects(call: &Call, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
    let input = request.input;
    let listing = Listing::of(call);
    let marker = input.marker.unwrap_or_default();
    let size = page_size(input.max_keys)?;
    let bucket = call.existing_bucket(&input.bucket, Right::Read).await?;
    let page = listing.page_of_objects(&bucket, &marker, size).await?;
    reply(ListObjectsOutput {
        name: Some(input.bucket),
        prefix: Some(listing.encode(listing.prefix)),
        delimiter: listing.encoded_delimiter(),
        marker: Some(listing.encode(&marker)),
        max_keys: Some(size as i32),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.is_truncated),
        next_marker: listing.next_marker(&page),
        contents: Some(listing.contents(&page, owner())),
        common_prefixes: Some(listing.common_prefixes(&page)),
        request_charged: None,
    })
}

pub async fn objects_v2(call: &Call, request: S3Request<ListObjectsV2Input>) -> Reply<ListObjectsV2Output> {
    let input = request.input;
    let listing = Listing::of(call);
    let marker = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(continuation) => decode_continuation(continuation)?,
    };
    let size = page_size(input.max_keys)?;
    let bucket = call.existing_bucket(&input.bucket, Right::Read).await?;
    let page = listing.page_of_objects(&bucket, &marker, size).await?;

    let owner = if input.fetch_owner == Some(true) { owner() } else { None };
    reply(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: Some(listing.encode(listing.prefix)),
        delimiter: listing.encoded_delimiter(),
        start_after: input.start_after.map(|key| listing.encode(&key)),
        continuation_token: input.continuation_token,
        max_keys: Some(size as i32),
        encoding_type: input.encoding_type,
        key_count: Some((page.items.len() + page.common_prefixes.len()) as i32),
        is_truncated: Some(page.is_truncated),
        next_continuation_token: page.is_truncated.then(|| BASE64_URL_SAFE_NO_PAD.encode(&page.last)),
        contents: Some(listing.contents(&page, owner)),
        common_prefixes: Some(listing.common_prefixes(&page)),
        request_charged: None,
    })
}

/// S3's continuation token is here the last key or common prefix of the page before, in base64.
fn decode_continuation(continuation: &str) -> S3Result<String> {
    if let Ok(bytes) = BASE64_URL_SAFE_NO_PAD.decode(continuation)
        && let Ok(marker) = String::from_utf8(bytes)
    {
        return Ok(marker);
    }
    Err(s3_error!(InvalidArgument, "the continuation token is malformed"))
}

pub async fn uploads(call: &Call, request: S3Request<ListMultipartUploadsInput>) -> Reply<ListMultipartUploadsOutput> {
    let input = request.input;
    let listing = Listing::of(call);
    let key_marker = input.key_marker.unwrap_or_default();
    let size = page_size(input.max_uploads)?;
    let bucket = call.existing_bucket(&input.bucket, Right::Read).await?;
    let id_marker = match input.upload_id_marker.as_deref() {
        None | Some("") => None,
        Some(id) => {
            Some(UploadId::parse(id).ok_or_else(|| s3_error!(InvalidArgument, "upload-id-marker is malformed"))?)
        }
    };
    let page = listing.page_of_uploads(&bucket, &key_marker, id_marker, size).await?;

    // The next page needs an id only if this one ends with an upload, and not with a common prefix.
    let next_upload_id_marker = match page.items.last() {
        Some(upload) if page.is_truncated && upload.key == page.last => Some(upload.id.to_string()),
        _ => None,
    };
    let describe = |upload: &OpenUpload| MultipartUpload {
        key: Some(listing.encode(&upload.key)),
        upload_id: Some(upload.id.to_string()),
        initiated: Some(timestamp(upload.id.began_ms)),
        owner: owner(),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        ..MultipartUpload::default()
    };
    reply(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: Some(listing.encode(listing.prefix)),
        delimiter: listing.encoded_delimiter(),
        key_marker: Some(listing.encode(&key_marker)),
        upload_id_marker: input.upload_id_marker,
        max_uploads: Some(size as i32),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.is_truncated),
        next_key_marker: listing.next_marker(&page),
        next_upload_id_marker,
        uploads: Some(page.items.iter().map(describe).collect()),
        common_prefixes: Some(listing.common_prefixes(&page)),
        request_charged: None,
    })
}
