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
use crate::checksums::{Algorithm, Verifier};
use crate::errors;

/// S3's limit on one request.
const MAX_BYTES: u64 = 5 << 30;

pub struct Payload {
    pieces: BoxStream<'static, S3Result<Bytes>>,
    left: u64,
    verifier: Option<Verifier>,
    trailers: Option<TrailingHeaders>,
    /// Filled in at the end.
    pub checksums: Attributes,
}

/// The types of these errors are private to `s3s`, so they are told apart by their text.
fn of_body(error: StdError) -> S3Error {
    match error.to_string() {
        text if text.contains("SignatureMismatch") => {
            s3_error!(SignatureDoesNotMatch, "a frame of the body is wrongly signed")
        }
        text if text.contains("Sha256Mismatch") => errors::content_mismatch(),
        _ => s3_error!(IncompleteBody, "the body is cut short or malformed"),
    }
}

impl Payload {
    pub fn new(
        pieces: BoxStream<'static, S3Result<Bytes>>,
        length: u64,
        verifier: Verifier,
        trailers: Option<TrailingHeaders>,
    ) -> Payload {
        Payload { pieces, left: length, verifier: Some(verifier), trailers, checksums: Attributes::new() }
    }

    /// `wanted` is a checksum to compute, whether or not it is claimed.
    pub fn of_request(
        call: &Call,
        body: Option<StreamingBlob>,
        trailers: Option<TrailingHeaders>,
        wanted: Option<Algorithm>,
    ) -> S3Result<Payload> {
        if !call.head.is_framed() && call.head.header("content-encoding").is_some_and(|it| it.contains("aws-chunked")) {
            return Err(s3_error!(
                InvalidRequest,
                "an aws-chunked body needs an x-amz-content-sha256 of STREAMING-..."
            ));
        }
        let pieces = futures::stream::iter(body).flatten().map_err(of_body).boxed();
        Payload::new(pieces, call.head.content_length()?, Verifier::of_body(&call.head)?.also(wanted), trailers)
            .bounded()
    }

    pub fn bounded(self) -> S3Result<Payload> {
        if self.left > MAX_BYTES { Err(s3_error!(EntityTooLarge, "one request takes at most 5 GiB")) } else { Ok(self) }
    }

    pub fn reader(&mut self, call: &Call) -> impl AsyncRead + Send + Unpin {
        StreamReader::new(self.map_err(|error| call.cut_off(error)))
    }

    fn take_in(&mut self, bytes: Bytes) -> S3Result<Bytes> {
        let left = self.left.checked_sub(bytes.len() as u64);
        self.left = left.ok_or_else(|| s3_error!(IncompleteBody, "the body is longer than it is said to be"))?;
        self.verifier.iter_mut().for_each(|verifier| verifier.update(&bytes));
        Ok(bytes)
    }

    fn finish(&mut self) -> S3Result<()> {
        if self.left > 0 {
            return Err(s3_error!(IncompleteBody, "the body is shorter than it is said to be"));
        } else if let Some(verifier) = self.verifier.take() {
            self.checksums =
                verifier.finish(&self.trailers.as_ref().and_then(TrailingHeaders::take).unwrap_or_default())?;
        }
        Ok(())
    }
}

impl Stream for Payload {
    type Item = S3Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<S3Result<Bytes>>> {
        Poll::Ready(match ready!(self.pieces.poll_next_unpin(context)) {
            Some(piece) => Some(piece.and_then(|bytes| self.take_in(bytes))),
            None => self.finish().err().map(Err),
        })
    }
}
