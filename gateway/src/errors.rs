//! Turns the cluster's errors into S3's. See "Where it differs from S3" in `docs/s3.md`.

use ebb_objects::Error;
use http::StatusCode;
use s3s::{Body, HttpResponse, S3Error, S3ErrorCode, S3Result};

/// An error with a code that `s3s` does not have.
fn custom(code: &'static str, status: StatusCode, message: impl Into<String>) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message.into());
    error.set_status_code(status);
    error
}

/// The refusal of a body that does not have the SHA-256 that was signed for it.
pub fn content_mismatch() -> S3Error {
    custom("XAmzContentSHA256Mismatch", StatusCode::BAD_REQUEST, "the body does not match its x-amz-content-sha256")
}

/// The S3 error that stands for one of the cluster's.
pub fn of_cluster(error: Error) -> S3Error {
    let code = match error {
        Error::Invalid(_) => S3ErrorCode::InvalidArgument,
        Error::ConditionFailed { .. } => S3ErrorCode::PreconditionFailed,
        Error::Unavailable(_) => S3ErrorCode::ServiceUnavailable,
        Error::Full(cause) => return custom("InsufficientStorage", StatusCode::INSUFFICIENT_STORAGE, cause),
        Error::Source(_) => S3ErrorCode::IncompleteBody,
        _ => S3ErrorCode::InternalError,
    };
    S3Error::with_message(code, error.to_string())
}

/// Lets a call to the cluster end in `.s3()?`, which applies [`of_cluster`] to its error.
pub trait ToS3<T> {
    fn s3(self) -> S3Result<T>;
}

impl<T> ToS3<T> for Result<T, Error> {
    fn s3(self) -> S3Result<T> {
        self.map_err(of_cluster)
    }
}

/// The reply for an error. One that cannot be encoded becomes a bare 500.
pub fn response(error: S3Error) -> HttpResponse {
    error.to_http_response().unwrap_or_else(|_| {
        let mut bare = HttpResponse::new(Body::empty());
        *bare.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        bare
    })
}
