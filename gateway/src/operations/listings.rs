//! The listings of objects and of open uploads.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ebb_objects::{Batch, Entry, Right, UploadId};
use ebb_router::Multipart;
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::buckets::timestamp;
use super::{Reply, etag, owner, reply};
use crate::call::Call;
use crate::errors::ToS3;
use crate::folding::{Folding, page_size};

/// What every listing takes from the query.
struct Asked<'a> {
    prefix: &'a str,
    delimiter: &'a str,
    is_encoded: bool,
}

impl<'a> Asked<'a> {
    fn of(call: &'a Call) -> Asked<'a> {
        let [prefix, delimiter] = ["prefix", "delimiter"].map(|name| call.head.parameter(name).unwrap_or_default());
        Asked { prefix, delimiter, is_encoded: call.head.parameter("encoding-type").is_some() }
    }

    fn shown(&self, text: &str) -> Option<String> {
        Some(if self.is_encoded { urlencoding::encode(text).replace("%2F", "/") } else { text.to_owned() })
    }

    fn shown_delimiter(&self) -> Option<String> {
        self.shown(self.delimiter).filter(|it| !it.is_empty())
    }

    fn common_prefixes<T>(&self, page: &Folding<T>) -> Option<Vec<CommonPrefix>> {
        Some(page.common_prefixes.iter().map(|prefix| CommonPrefix { prefix: self.shown(prefix) }).collect())
    }

    fn contents(&self, page: &Folding<Entry>, owner: Option<Owner>) -> Option<Vec<Object>> {
        let object = |entry: &Entry| Object {
            key: self.shown(&entry.key),
            size: Some(entry.size as i64),
            e_tag: etag(&entry.etag),
            last_modified: Some(crate::conditions::in_seconds(entry.modified)),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            owner: owner.clone(),
            ..Object::default()
        };
        Some(page.items.iter().map(object).collect())
    }

    async fn objects(&self, call: &Call, bucket: &str, marker: &str, size: usize) -> S3Result<Folding<'a, Entry>> {
        let bucket = call.existing(bucket, Right::Read).await?;
        let (mut page, mut next) = (Folding::new(self.prefix, self.delimiter, marker, size), Some(marker.to_owned()));
        while let Some(key) = next.filter(|_| size > 0 && !page.is_truncated) {
            let (after, limit) = page.resume(&key);
            let found = bucket.list_page(self.prefix, Some(&after), limit).await.s3()?;
            found.entries.into_iter().for_each(|entry| page.offer(&entry.key.clone(), entry));
            next = found.next;
        }
        Ok(page)
    }
}

pub async fn objects(call: &Call, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
    let (input, asked) = (request.input, Asked::of(call));
    let (marker, size) = (input.marker.unwrap_or_default(), page_size(input.max_keys)?);
    let page = asked.objects(call, &input.bucket, &marker, size).await?;
    reply(ListObjectsOutput {
        name: Some(input.bucket),
        prefix: asked.shown(asked.prefix),
        delimiter: asked.shown_delimiter(),
        marker: asked.shown(&marker),
        max_keys: Some(size as i32),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.is_truncated),
        next_marker: asked.shown(&page.last).filter(|_| page.is_truncated),
        contents: asked.contents(&page, owner()),
        common_prefixes: asked.common_prefixes(&page),
        request_charged: None,
    })
}

pub async fn objects_v2(call: &Call, request: S3Request<ListObjectsV2Input>) -> Reply<ListObjectsV2Output> {
    let (input, asked) = (request.input, Asked::of(call));
    let decode = |token| String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token).ok()?).ok();
    let marker = match input.continuation_token.as_ref().filter(|token| !token.is_empty()) {
        Some(token) => {
            decode(token).ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is malformed"))?
        }
        None => input.start_after.clone().unwrap_or_default(),
    };
    let size = page_size(input.max_keys)?;
    let page = asked.objects(call, &input.bucket, &marker, size).await?;
    reply(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: asked.shown(asked.prefix),
        delimiter: asked.shown_delimiter(),
        start_after: input.start_after.and_then(|key| asked.shown(&key)),
        continuation_token: input.continuation_token,
        max_keys: Some(size as i32),
        encoding_type: input.encoding_type,
        key_count: Some((page.items.len() + page.common_prefixes.len()) as i32),
        is_truncated: Some(page.is_truncated),
        next_continuation_token: page.is_truncated.then(|| BASE64_URL_SAFE_NO_PAD.encode(&page.last)),
        contents: asked.contents(&page, owner().filter(|_| input.fetch_owner == Some(true))),
        common_prefixes: asked.common_prefixes(&page),
        request_charged: None,
    })
}

pub async fn uploads(call: &Call, request: S3Request<ListMultipartUploadsInput>) -> Reply<ListMultipartUploadsOutput> {
    let (input, asked) = (request.input, Asked::of(call));
    let (marker, size) = (input.key_marker.unwrap_or_default(), page_size(input.max_uploads)?);
    let id = input.upload_id_marker.as_deref().filter(|id| !id.is_empty());
    let id =
        id.map(|id| UploadId::parse(id).ok_or_else(|| s3_error!(InvalidArgument, "upload-id-marker is malformed")));
    let bucket = call.existing(&input.bucket, Right::Read).await?;
    let (mut page, mut next) =
        (Folding::new(asked.prefix, asked.delimiter, &marker, size), Some((marker.clone(), id.transpose()?)));
    while let Some((key, id)) = next.filter(|_| size > 0 && !page.is_truncated) {
        let Batch { items: found, has_more } = Multipart::list(&bucket, asked.prefix, &key, id).await.s3()?;
        next = found.last().filter(|_| has_more).map(|(key, id)| (key.clone(), Some(*id)));
        found.into_iter().for_each(|(key, id)| page.offer(&key.clone(), (key, id)));
    }
    let last_id =
        page.items.last().filter(|(key, _)| *key == page.last && page.is_truncated).map(|(_, id)| id.to_string());
    let upload = |(key, id): &(String, UploadId)| MultipartUpload {
        key: asked.shown(key),
        upload_id: Some(id.to_string()),
        initiated: Some(timestamp(id.began_ms)),
        owner: owner(),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        ..MultipartUpload::default()
    };
    reply(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: asked.shown(asked.prefix),
        delimiter: asked.shown_delimiter(),
        key_marker: asked.shown(&marker),
        upload_id_marker: input.upload_id_marker,
        max_uploads: Some(size as i32),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.is_truncated),
        next_key_marker: asked.shown(&page.last).filter(|_| page.is_truncated),
        next_upload_id_marker: last_id,
        uploads: Some(page.items.iter().map(upload).collect()),
        common_prefixes: asked.common_prefixes(&page),
        request_charged: None,
    })
}
