//! S3's operations. By the time that one runs, `call` has checked the caller's right in the request's bucket, and that
//! `support` lists everything in the request.

mod buckets;
mod completion;
mod listings;
mod multipart;
mod reads;
mod writes;

use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

use crate::call::Call;

type Reply<T> = S3Result<S3Response<T>>;

/// Implements each method of `s3s`'s trait by calling its handler.
macro_rules! operations {
    ($($method:ident($input:ty) -> $output:ty = $handler:path;)*) => {
        #[async_trait::async_trait]
        impl S3 for Call {
            $(async fn $method(&self, request: S3Request<$input>) -> Reply<$output> {
                $handler(self, request).await
            })*
        }
    };
}

operations! {
    list_buckets(ListBucketsInput) -> ListBucketsOutput = buckets::list;
    create_bucket(CreateBucketInput) -> CreateBucketOutput = buckets::create;
    head_bucket(HeadBucketInput) -> HeadBucketOutput = buckets::head;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = buckets::delete;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = buckets::location;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = buckets::versioning;
    list_objects(ListObjectsInput) -> ListObjectsOutput = listings::objects;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = listings::objects_v2;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = listings::uploads;
    get_object(GetObjectInput) -> GetObjectOutput = reads::get;
    head_object(HeadObjectInput) -> HeadObjectOutput = reads::head;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = reads::tagging;
    put_object(PutObjectInput) -> PutObjectOutput = writes::put;
    copy_object(CopyObjectInput) -> CopyObjectOutput = writes::copy;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = writes::delete;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = writes::delete_many;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::create;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::upload_part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = multipart::copy_part;
    list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = completion::complete;
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort;
}

fn reply<T>(output: T) -> Reply<T> {
    Ok(S3Response::new(output))
}

/// An ETag as the field of an answer has it.
fn etag(text: &str) -> Option<ETag> {
    Some(ETag::Strong(text.to_owned()))
}

/// The owner that answers name. There are no accounts, so everything belongs to the cluster.
fn owner() -> Option<Owner> {
    Some(Owner { display_name: Some("ebbstore".to_owned()), id: Some("ebbstore".to_owned()) })
}
