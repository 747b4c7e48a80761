//! The operations on buckets.

use std::time::{Duration, SystemTime};

use ebb_objects::{Batch, Error, Right, Updated};
use ebb_router::{Bucket, Catalog, Multipart};
use s3s::dto::{self, *};
use s3s::{S3Request, S3Result, s3_error};

use super::{Reply, owner, reply};
use crate::Config;
use crate::call::Call;
use crate::errors::ToS3;

/// The last moment that S3's dates can express.
const LATEST_MS: u64 = 253_402_300_799_000;

pub(super) fn timestamp(unix_ms: u64) -> Timestamp {
    (SystemTime::UNIX_EPOCH + Duration::from_millis(unix_ms.min(LATEST_MS))).into()
}

impl Call {
    fn catalog(&self) -> Catalog {
        Catalog::new(&self.gateway.client)
    }

    /// Whether or not it exists.
    pub(super) fn bucket(&self, name: &str) -> S3Result<Bucket> {
        self.gateway.client.bucket(name).s3()
    }

    /// One that exists only by its keys gets a record before a write, so that it outlasts its last key.
    pub(super) async fn existing(&self, name: &str, right: Right) -> S3Result<Bucket> {
        if self.catalog().record(name).await.s3()?.is_none() {
            if self.catalog().is_empty(name).await.s3()? {
                return Err(s3_error!(NoSuchBucket, "there is no bucket {name}"));
            } else if right == Right::Write {
                // Deletes must go on in a cluster that is full.
                self.catalog().update(name, |_| ()).await.ok();
            }
        }
        self.bucket(name)
    }
}

pub async fn list(call: &Call, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
    let (ListBucketsInput { bucket_region, continuation_token, max_buckets, prefix }, region) =
        (request.input, &call.gateway.region);
    let limit = usize::try_from(max_buckets.unwrap_or(i32::MAX)).ok().filter(|&limit| limit > 0);
    let limit = limit.ok_or_else(|| s3_error!(InvalidArgument, "max-buckets must be at least 1"))?;
    let mut all = call.catalog().list().await.s3()?;
    all.retain(|name, _| {
        call.demand(Right::Read, name).is_ok()
            && name.starts_with(prefix.as_deref().unwrap_or_default())
            && Some(name) > continuation_token.as_ref()
            && bucket_region.as_ref().is_none_or(|asked| asked == region)
    });
    let continuation_token = all.keys().nth(limit - 1).filter(|_| all.len() > limit).cloned();
    let buckets = all.into_iter().take(limit).map(|(name, record)| dto::Bucket {
        name: Some(name),
        creation_date: Some(timestamp(record.created_ms)),
        bucket_region: Some(region.clone()),
    });
    reply(ListBucketsOutput { buckets: Some(buckets.collect()), continuation_token, owner: owner(), prefix })
}

pub async fn create(call: &Call, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
    let (name, region) = (request.input.bucket, &call.gateway.region);
    let configuration = request.input.create_bucket_configuration.unwrap_or_default();
    if !s3s::path::check_bucket_name(&name) {
        return Err(s3_error!(InvalidBucketName));
    } else if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(s3_error!(NotImplemented, "directory buckets are not supported"));
    } else if configuration.location_constraint.is_some_and(|asked| !["", region].contains(&asked.as_str())) {
        return Err(s3_error!(InvalidLocationConstraint, "this gateway's region is {region}"));
    }
    // S3 lets a bucket be made again in its first region, and only there.
    if call.catalog().update(&name, |_| ()).await.s3()? == Updated::Existed && region != Config::REGION {
        return Err(s3_error!(BucketAlreadyOwnedByYou));
    }
    reply(CreateBucketOutput { location: Some(format!("/{name}")) })
}

pub async fn head(call: &Call, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
    call.existing(&request.input.bucket, Right::Read).await?;
    reply(HeadBucketOutput { bucket_region: Some(call.gateway.region.clone()), ..Default::default() })
}

pub async fn delete(call: &Call, request: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
    let name = request.input.bucket;
    let bucket = call.existing(&name, Right::Read).await?;
    if !call.catalog().is_empty(&name).await.s3()? {
        return Err(s3_error!(BucketNotEmpty));
    }
    let mut next = Some((String::new(), None));
    while let Some((key, id)) = next {
        let Batch { items: uploads, has_more } = Multipart::list(&bucket, "", &key, id).await.s3()?;
        for (key, id) in &uploads {
            match async { Multipart::find(&bucket, key, *id).await?.abort().await }.await {
                Err(Error::Aborted) => {}
                outcome => outcome.s3()?,
            }
        }
        next = uploads.last().filter(|_| has_more).map(|(key, id)| (key.clone(), Some(*id)));
    }
    call.catalog().forget(&name).await.s3()?;
    reply(DeleteBucketOutput {})
}

pub async fn location(call: &Call, request: S3Request<GetBucketLocationInput>) -> Reply<GetBucketLocationOutput> {
    call.existing(&request.input.bucket, Right::Read).await?;
    let region = Some(call.gateway.region.clone()).filter(|region| region != Config::REGION);
    reply(GetBucketLocationOutput { location_constraint: region.map(Into::into) })
}

/// No bucket has ever had versions. Tools ask before they empty one.
pub async fn versioning(call: &Call, request: S3Request<GetBucketVersioningInput>) -> Reply<GetBucketVersioningOutput> {
    call.existing(&request.input.bucket, Right::Read).await?;
    reply(GetBucketVersioningOutput::default())
}
