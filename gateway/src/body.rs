//! Checks a request's body on its way from the connection to `s3s`.
//!
//! A check that fails cuts the body off, and its error becomes the answer to the request.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use http::Method;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame, Incoming};
use s3s::{Body, S3Result, s3_error};
use tokio::time::timeout;

use crate::call::Call;
use crate::connections::MAX_SILENCE;
use crate::framing::Framing;
use crate::head::Head;
use crate::payload::Payload;
use crate::verifier::Verifier;

/// Whether a request's body has been read from its connection to the end. Clones share the answer.
#[derive(Clone)]
pub struct ReadToEnd(Arc<AtomicBool>);

impl ReadToEnd {
    /// A request that has no body counts as read from the start.
    pub fn of(incoming: &Incoming) -> ReadToEnd {
        ReadToEnd(Arc::new(AtomicBool::new(incoming.is_end_stream())))
    }

    pub fn is_true(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// Wraps a body in the checks that its kind of request needs.
pub fn guard(call: &Call, method: &Method, incoming: Incoming, read_to_end: ReadToEnd) -> S3Result<Body> {
    if incoming.is_end_stream() {
        return Ok(Body::empty());
    }

    let pieces = with_timeout(incoming, read_to_end);
    let pieces = if call.head.is_framed() {
        if method != Method::PUT {
            return Err(s3_error!(NotImplemented, "only an object or a part can be sent in aws-chunked frames"));
        }
        with_bounded_frames(pieces)
    } else if method == Method::POST {
        checked_xml(&call.head, pieces)?
    } else {
        pieces.boxed()
    };

    let call = call.clone();
    let frames = pieces.map_ok(Frame::data).map_err(move |refusal| call.cut_off(refusal));
    Ok(Body::http_body_unsync(StreamBody::new(frames)))
}

/// The pieces of a body, which end in an error if the caller falls silent or hangs up.
fn with_timeout(incoming: Incoming, read_to_end: ReadToEnd) -> impl Stream<Item = S3Result<Bytes>> + Send + 'static {
    stream::try_unfold((incoming, read_to_end), |(mut rest, read_to_end)| async move {
        let piece = match timeout(MAX_SILENCE, next_piece(&mut rest)).await {
            Ok(Ok(piece)) => piece,
            Ok(Err(_)) => return Err(s3_error!(IncompleteBody)),
            Err(_) => return Err(s3_error!(RequestTimeout)),
        };
        if piece.is_none() || rest.is_end_stream() {
            read_to_end.0.store(true, Ordering::Relaxed);
        }
        Ok(piece.map(|piece| (piece, (rest, read_to_end))))
    })
}

/// The next bytes of a body. HTTP's own trailers are skipped, since S3 sends its trailers within the body.
async fn next_piece(body: &mut Incoming) -> hyper::Result<Option<Bytes>> {
    while let Some(frame) = body.frame().await {
        if let Ok(piece) = frame?.into_data() {
            return Ok(Some(piece));
        }
    }
    Ok(None)
}

/// Passes an `aws-chunked` body through a [`Framing`].
fn with_bounded_frames(
    pieces: impl Stream<Item = S3Result<Bytes>> + Send + 'static,
) -> BoxStream<'static, S3Result<Bytes>> {
    let mut framing = Framing::default();
    let batches = pieces.and_then(move |piece| ready(framing.feed(piece)));
    batches.map_ok(|batch| stream::iter(batch).map(Ok)).try_flatten().boxed()
}

/// Checks the XML of a POST. `s3s` reads such a body itself, so no handler could check it.
fn checked_xml(
    head: &Head,
    pieces: impl Stream<Item = S3Result<Bytes>> + Send + 'static,
) -> S3Result<BoxStream<'static, S3Result<Bytes>>> {
    // The checksum header of a batch delete is that of its body, but that of a completion is of the whole object.
    let is_batch_delete = head.parameter("delete").is_some();
    let verifier = if is_batch_delete { Verifier::of_body(head)? } else { Verifier::of_hashes(head)? };

    let mut scanner = CdataScanner::default();
    let without_cdata = pieces.and_then(move |piece| ready(scanner.scan(&piece).map(|()| piece)));
    Ok(Payload::new(without_cdata.boxed(), head.content_length()?, verifier, None).boxed())
}

/// Refuses XML that has CDATA. `s3s` drops the text in it, and would delete another key than the one named.
#[derive(Default)]
struct CdataScanner {
    /// How many bytes of the opening the body so far ends with, since an opening may lie across two pieces.
    matched: usize,
}

impl CdataScanner {
    const OPENING: &[u8] = b"<![";

    fn scan(&mut self, piece: &[u8]) -> S3Result<()> {
        for &byte in piece {
            if Self::OPENING.get(self.matched) == Some(&byte) {
                self.matched += 1;
            } else if byte == Self::OPENING[0] {
                self.matched = 1;
            } else {
                self.matched = 0;
            }

            if self.matched == Self::OPENING.len() {
                return Err(s3_error!(NotImplemented, "CDATA is not supported in a request"));
            }
        }
        Ok(())
    }
}
