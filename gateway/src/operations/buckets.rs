//! The operations on buckets.
//!
//! A bucket exists if it has a record in the catalog, or any key. `ecadmin` and the library write keys without making
//! a record.

use std::time::{Duration, SystemTime};

use ebb_objects::{Error, Right, Updated, UploadId};
use ebb_router::{Bucket, Catalog, Multipart};
use s3s::dto::{self, *};
use s3s::{S3Request, S3Result, s3_error};

use super::{Reply, owner, reply};
use crate::Config;
use crate::call::Call;
use crate::errors::ToS3;

/// The last moment that S3's dates can express.
const LATEST_MS: u64 = 253_402_300_799_000;

/// A moment as S3's dates have it. One that is too late for them becomes the last that they can express.
pub(super) fn timestamp(unix_ms: u64) -> Timestamp {
    (SystemTime::UNIX_EPOCH + Duration::from_millis(unix_ms.min(LATEST_MS))).into()
}

impl Call {
    fn catalog(&self) -> Catalog {
        Catalog::new(&self.client)
    }

    /// A handle on the bucket, whether or not it exists.
    pub(super) fn bucket(&self, name: &str) -> S3Result<Bucket> {
        self.client.bucket(name).s3()
    }

    /// A handle on a bucket that must exist. `purpose` says whether the caller is about to write to it.
    pub(super) async fn existing_bucket(&self, name: &str, purpose: Right) -> S3Result<Bucket> {
        let catalog = self.catalog();
        if catalog.record(name).await.s3()?.is_some() {
            return self.bucket(name);
        }

        if catalog.is_empty(name).await.s3()? {
            return Err(s3_error!(NoSuchBucket, "there is no bucket {name}"));
        }

        // A bucket that exists only by its keys gets a record before a write, so that it outlasts its last key. A
        // failure is ignored, since deletes must go on in a cluster that is full.
        if purpose == Right::Write {
            catalog.update(name, |_| ()).await.ok();
        }
        self.bucket(name)
    }
}

/// Lists the buckets that the caller may read.
pub async fn list(call: &Call, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
    let ListBucketsInput { bucket_region, continuation_token, max_buckets, prefix } = request.input;
    let limit = match usize::try_from(max_buckets.unwrap_or(i32::MAX)) {
        Ok(limit) if limit > 0 => limit,
        _ => return Err(s3_error!(InvalidArgument, "max-buckets must be at least 1")),
    };
    let region = &call.gateway.region;
    let is_own_region = bucket_region.is_none_or(|asked| asked == *region);

    let mut matching = call.catalog().list().await.s3()?;
    matching.retain(|name, _| {
        let has_prefix = prefix.as_deref().is_none_or(|prefix| name.starts_with(prefix));
        let is_past_last_page = continuation_token.as_ref().is_none_or(|last_listed| name > last_listed);
        is_own_region && has_prefix && is_past_last_page && call.has_right(Right::Read, name)
    });

    // The next page goes on after the last name of this one.
    let continuation_token = if matching.len() > limit { matching.keys().nth(limit - 1).cloned() } else { None };
    let buckets = matching.into_iter().take(limit).map(|(name, record)| dto::Bucket {
        name: Some(name),
        creation_date: Some(timestamp(record.created_ms)),
        bucket_region: Some(region.clone()),
    });
    reply(ListBucketsOutput { buckets: Some(buckets.collect()), continuation_token, owner: owner(), prefix })
}

pub async fn create(call: &Call, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
    let name = request.input.bucket;
    if !s3s::path::check_bucket_name(&name) {
        return Err(s3_error!(InvalidBucketName));
    }

    let configuration = request.input.create_bucket_configuration.unwrap_or_default();
    if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(s3_error!(NotImplemented, "directory buckets are not supported"));
    }

    let region = call.gateway.region.as_str();
    let asked_region = configuration.location_constraint.as_ref().map_or("", |asked| asked.as_str());
    if !asked_region.is_empty() && asked_region != region {
        return Err(s3_error!(InvalidLocationConstraint, "this gateway's region is {region}"));
    }

    // S3 lets a bucket be made again in its default region, and only there.
    let updated = call.catalog().update(&name, |_| ()).await.s3()?;
    if updated == Updated::Existed && region != Config::REGION {
        return Err(s3_error!(BucketAlreadyOwnedByYou));
    }
    reply(CreateBucketOutput { location: Some(format!("/{name}")) })
}

pub async fn head(call: &Call, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
    call.existing_bucket(&request.input.bucket, Right::Read).await?;
    reply(HeadBucketOutput { bucket_region: Some(call.gateway.region.clone()), ..Default::default() })
}

/// Deletes a bucket that has no key, and with it any multipart uploads that are still open.
pub async fn delete(call: &Call, request: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
    let name = request.input.bucket;
    let bucket = call.existing_bucket(&name, Right::Read).await?;
    if !call.catalog().is_empty(&name).await.s3()? {
        return Err(s3_error!(BucketNotEmpty));
    }

    abort_all_uploads(&bucket).await.s3()?;
    call.catalog().forget(&name).await.s3()?;
    reply(DeleteBucketOutput {})
}

async fn abort_all_uploads(bucket: &Bucket) -> Result<(), Error> {
    let mut after_key = String::new();
    let mut after_id = None;
    loop {
        let batch = Multipart::list(bucket, "", &after_key, after_id).await?;
        for (key, id) in &batch.items {
            match abort_upload(bucket, key, *id).await {
                // An upload that has ended since it was listed needs nothing more.
                Ok(()) | Err(Error::Aborted) => {}
                Err(error) => return Err(error),
            }
        }

        match batch.items.last() {
            Some((key, id)) if batch.has_more => {
                after_key = key.clone();
                after_id = Some(*id);
            }
            _ => return Ok(()),
        }
    }
}

async fn abort_upload(bucket: &Bucket, key: &str, id: UploadId) -> Result<(), Error> {
    Multipart::find(bucket, key, id).await?.abort().await
}

pub async fn location(call: &Call, request: S3Request<GetBucketLocationInput>) -> Reply<GetBucketLocationOutput> {
    call.existing_bucket(&request.input.bucket, Right::Read).await?;
    let region = &call.gateway.region;
    let location_constraint = if region == Config::REGION { None } else { Some(region.clone().into()) };
    reply(GetBucketLocationOutput { location_constraint })
}

/// Answers that the bucket has never had versions. Tools ask before they empty one.
pub async fn versioning(call: &Call, request: S3Request<GetBucketVersioningInput>) -> Reply<GetBucketVersioningOutput> {
    call.existing_bucket(&request.input.bucket, Right::Read).await?;
    reply(GetBucketVersioningOutput::default())
}
