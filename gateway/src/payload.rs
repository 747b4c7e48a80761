//! A body that ends in an error unless it has the length and the checksums that were claimed for it.
//!
//! Nothing is committed before its source has ended, so a bad body is never stored.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use ebb_objects::Attributes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use s3s::dto::StreamingBlob;
use s3s::{S3Error, S3Result, StdError, TrailingHeaders, s3_error};
use tokio::io::AsyncRead;
use tokio_util::io::StreamReader;

use crate::call::Call;
use crate::checksums::Algorithm;
use crate::errors;
use crate::verifier::Verifier;

/// S3's limit on one request.
const MAX_BYTES: u64 = 5 << 30;

/// A stream of a body's pieces that checks them as they pass.
pub struct Payload {
    pieces: BoxStream<'static, S3Result<Bytes>>,
    /// How many of the claimed bytes are still to come.
    left: u64,
    /// It is taken when the body ends.
    verifier: Option<Verifier>,
    /// Where `s3s` puts the trailers once it has read them.
    trailers: Option<TrailingHeaders>,
    /// The checksums that were computed. It is empty until the body has ended and passed its checks.
    pub checksums: Attributes,
}

/// The refusal for an error in reading a body. The types of these errors are private to `s3s`, so they are told apart
/// by their text.
fn refusal_for(error: StdError) -> S3Error {
    match error.to_string() {
        text if text.contains("SignatureMismatch") => {
            s3_error!(SignatureDoesNotMatch, "a frame of the body is wrongly signed")
        }
        text if text.contains("Sha256Mismatch") => errors::content_mismatch(),
        _ => s3_error!(IncompleteBody, "the body is cut short or malformed"),
    }
}

impl Payload {
    /// A body that is claimed to have `length` bytes.
    pub fn new(
        pieces: BoxStream<'static, S3Result<Bytes>>,
        length: u64,
        verifier: Verifier,
        trailers: Option<TrailingHeaders>,
    ) -> Payload {
        Payload { pieces, left: length, verifier: Some(verifier), trailers, checksums: Attributes::new() }
    }

    /// The body of a put or of a part. `wanted` is a checksum to compute, whether or not it is claimed.
    pub fn of_request(
        call: &Call,
        body: Option<StreamingBlob>,
        trailers: Option<TrailingHeaders>,
        wanted: Option<Algorithm>,
    ) -> S3Result<Payload> {
        let says_chunked =
            call.head.header("content-encoding").is_some_and(|encodings| encodings.contains("aws-chunked"));
        if says_chunked && !call.head.is_framed() {
            return Err(s3_error!(
                InvalidRequest,
                "an aws-chunked body needs an x-amz-content-sha256 of STREAMING-..."
            ));
        }

        let pieces = futures::stream::iter(body).flatten().map_err(refusal_for).boxed();
        let length = call.head.content_length()?;
        let verifier = Verifier::of_body(&call.head)?.also_computing(wanted);
        Payload::new(pieces, length, verifier, trailers).within_size_limit()
    }

    /// Refuses a body that is too large for one request, before any of it is read.
    pub fn within_size_limit(self) -> S3Result<Payload> {
        if self.left > MAX_BYTES {
            return Err(s3_error!(EntityTooLarge, "one request takes at most 5 GiB"));
        }
        Ok(self)
    }

    /// The body as the source of an upload. If a check fails, the reader fails, and `call` is answered with the reason.
    pub fn reader(&mut self, call: &Call) -> impl AsyncRead + Send + Unpin {
        StreamReader::new(self.map_err(|error| call.cut_off(error)))
    }

    fn check_piece(&mut self, piece: Bytes) -> S3Result<Bytes> {
        let Some(left) = self.left.checked_sub(piece.len() as u64) else {
            return Err(s3_error!(IncompleteBody, "the body is longer than it is said to be"));
        };
        self.left = left;
        if let Some(verifier) = &mut self.verifier {
            verifier.update(&piece);
        }
        Ok(piece)
    }

    fn check_end(&mut self) -> S3Result<()> {
        if self.left > 0 {
            return Err(s3_error!(IncompleteBody, "the body is shorter than it is said to be"));
        }

        if let Some(verifier) = self.verifier.take() {
            let trailers = self.trailers.as_ref().and_then(TrailingHeaders::take).unwrap_or_default();
            self.checksums = verifier.finish(&trailers)?;
        }
        Ok(())
    }
}

impl Stream for Payload {
    type Item = S3Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<S3Result<Bytes>>> {
        let next = match ready!(self.pieces.poll_next_unpin(context)) {
            Some(Ok(piece)) => Some(self.check_piece(piece)),
            Some(Err(refusal)) => Some(Err(refusal)),
            None => match self.check_end() {
                Ok(()) => None,
                Err(refusal) => Some(Err(refusal)),
            },
        };
        Poll::Ready(next)
    }
}
