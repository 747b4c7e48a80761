//! Stands before `s3s`, and bounds what that would take on trust.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use ebb_net::machine::now_ms;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http::header::CONTENT_RANGE;
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame, Incoming};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use s3s::{Body, HttpResponse, S3Result, s3_error};
use tokio::time::timeout;

use crate::call::Call;
use crate::checksums::Verifier;
use crate::connections::SILENCE;
use crate::framing::Framing;
use crate::head::Head;
use crate::payload::Payload;
use crate::{Gateway, errors, signing};

/// Room for 10,000 parts with their checksums, or 1,000 of the longest keys.
const MAX_XML_BYTES: usize = 6 << 20;

pub async fn answer(gateway: Arc<Gateway>, request: Request<Incoming>) -> HttpResponse {
    let (began, mut operation) = (Instant::now(), "other");
    let response = pass_on(gateway.clone(), request, &mut operation).await.unwrap_or_else(errors::response);
    gateway.requests.count(operation, response.status(), began.elapsed());
    tracing::debug!(operation, status = response.status().as_u16(), "answered");
    response
}

async fn pass_on(gateway: Arc<Gateway>, request: Request<Incoming>, operation: &mut &str) -> S3Result<HttpResponse> {
    let (parts, body) = request.into_parts();
    let (mut head, method) = (Head::of(&parts)?, parts.method.clone());
    // `s3s` would hold the whole form in memory.
    let is_form =
        head.header("content-type").is_some_and(|it| it.to_ascii_lowercase().starts_with("multipart/form-data"));
    if method == Method::POST && is_form {
        return Err(s3_error!(NotImplemented, "uploads by form are not supported"));
    }
    signing::screen(&mut head, now_ms() / 1000)?;
    let call = Call::new(gateway, head);
    let body = if body.is_end_stream() { Body::empty() } else { guarded(&call, &method, body)? };

    let (mut service, mut config) = (S3ServiceBuilder::new(call.clone()), S3Config::default());
    config.xml_max_body_size = MAX_XML_BYTES;
    service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
    service.set_auth(call.clone());
    service.set_access(call.clone());
    service.set_host(call.clone());
    service.set_validation(call.clone());
    let response = service.build().call(Request::from_parts(parts, body)).await;
    *operation = call.operation.get().unwrap_or(&*operation);

    call.take_refusal().map_or(Ok(()), Err)?;
    let mut response = response.map_err(|_| s3_error!(InternalError, "the answer cannot be encoded"))?;
    if method == Method::HEAD && response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    Ok(response)
}

fn guarded(call: &Call, method: &Method, body: Incoming) -> S3Result<Body> {
    let timed = futures::stream::try_unfold(body.into_data_stream(), |mut body| async {
        let next = timeout(SILENCE, body.try_next()).await.map_err(|_| s3_error!(RequestTimeout))?;
        Ok(next.map_err(|_| s3_error!(IncompleteBody))?.map(|bytes| (bytes, body)))
    });
    let pieces: BoxStream<S3Result<Bytes>> = if call.head.is_framed() {
        let mut framing = Framing::default();
        let reframe = move |bytes| std::future::ready(framing.feed(bytes).map(|it| futures::stream::iter(it).map(Ok)));
        match *method {
            Method::PUT => timed.and_then(reframe).try_flatten().boxed(),
            _ => return Err(s3_error!(NotImplemented, "only an object or a part can be sent in aws-chunked frames")),
        }
    } else if method == Method::POST {
        // `s3s` reads these bodies itself. A checksum that completes an upload is that of the object.
        let is_delete = call.head.parameter("delete").is_some();
        let verifier = if is_delete { Verifier::of_body(&call.head)? } else { Verifier::of_hashes(&call.head)? };
        let mut matched = 0;
        let plain = timed.and_then(move |bytes| std::future::ready(refuse_cdata(&mut matched, &bytes).map(|()| bytes)));
        Payload::new(plain.boxed(), call.head.content_length()?, verifier, None).boxed()
    } else {
        timed.boxed()
    };
    let call = call.clone();
    Ok(Body::http_body_unsync(StreamBody::new(pieces.map_ok(Frame::data).map_err(move |error| call.cut_off(error)))))
}

/// `s3s` drops the text in CDATA, and would delete another key than the one named. `matched` carries over between pieces.
fn refuse_cdata(matched: &mut usize, bytes: &[u8]) -> S3Result<()> {
    const OPENING: &[u8] = b"<![";
    bytes.iter().try_for_each(|&byte| {
        *matched = if OPENING.get(*matched) == Some(&byte) { *matched + 1 } else { usize::from(byte == OPENING[0]) };
        if *matched == OPENING.len() {
            Err(s3_error!(NotImplemented, "CDATA is not supported in a request"))
        } else {
            Ok(())
        }
    })
}
