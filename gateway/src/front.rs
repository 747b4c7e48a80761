//! The first and the last step of every request. It gives the request its id, refuses what `s3s` would take on trust,
//! passes the rest on to `s3s`, and logs the outcome.

use std::sync::Arc;
use std::time::Instant;

use ebb_common::RequestId;
use ebb_net::machine::now_ms;
use http::header::{CONNECTION, CONTENT_RANGE};
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode, Uri};
use hyper::body::Incoming;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{HttpResponse, S3Result, s3_error};

use crate::body::ReadToEnd;
use crate::call::Call;
use crate::head::Head;
use crate::{Gateway, body, errors, request_id, signing};

/// The largest XML body that is read. It has room for 10,000 parts with their checksums, or 1,000 of the longest keys.
const MAX_XML_BYTES: usize = 6 << 20;
/// What the metrics and the log call a request that was refused before its operation was known.
const UNKNOWN_OPERATION: &str = "other";

/// Serves a request.
pub async fn answer(gateway: Arc<Gateway>, request: Request<Incoming>) -> HttpResponse {
    let began = Instant::now();
    let mut exchange = Exchange::begin(&gateway, &request);

    let (parts, body) = request.into_parts();
    let read_to_end = ReadToEnd::of(&body);
    let outcome = match screen(&parts) {
        Ok(head) => {
            let call = Call::new(gateway.clone(), exchange.id, head);
            let outcome = pass_on(&call, parts, body, read_to_end.clone()).await;
            exchange.operation = call.operation().unwrap_or(UNKNOWN_OPERATION);
            outcome
        }
        Err(refusal) => Err(refusal),
    };

    let mut response = outcome.unwrap_or_else(errors::response);
    // hyper closes the connection after a refusal whose body has yet to arrive. A caller that was not told so would
    // send its next request there, and see it fail.
    if !response.status().is_success() && !read_to_end.is_true() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    gateway.requests.count(exchange.operation, response.status(), began.elapsed());
    exchange.finish(response)
}

/// Refuses a request that has come on a connection past the limit.
pub fn turn_away(gateway: &Gateway, request: &Request<Incoming>) -> HttpResponse {
    let refusal = s3_error!(SlowDown, "the gateway has too many connections");
    Exchange::begin(gateway, request).finish(errors::response(refusal))
}

/// What the log says of one request and its reply.
struct Exchange {
    /// It is drawn at random when the request arrives.
    id: RequestId,
    method: Method,
    uri: Uri,
    /// It stays [`UNKNOWN_OPERATION`] until `s3s` has served the request.
    operation: &'static str,
}

impl Exchange {
    fn begin(gateway: &Gateway, request: &Request<Incoming>) -> Exchange {
        Exchange {
            // The gateway's own client has no id set, so it draws a new one each time.
            id: gateway.client.request_id(),
            method: request.method().clone(),
            uri: request.uri().clone(),
            operation: UNKNOWN_OPERATION,
        }
    }

    /// Puts the id in the reply, and logs the request. The query is left out, since it may hold a signature.
    fn finish(self, mut response: HttpResponse) -> HttpResponse {
        request_id::add_to(&mut response, self.id);
        tracing::debug!(
            request = %self.id,
            method = %self.method,
            path = self.uri.path(),
            operation = self.operation,
            status = response.status().as_u16(),
            "answered"
        );
        response
    }
}

/// Reads the headers and the query, and refuses a request that must not reach `s3s`.
fn screen(parts: &Parts) -> S3Result<Head> {
    let mut head = Head::of(parts)?;

    // `s3s` would hold the whole form in memory.
    let content_type = head.header("content-type");
    let is_form = content_type.is_some_and(|kind| kind.to_ascii_lowercase().starts_with("multipart/form-data"));
    if parts.method == Method::POST && is_form {
        return Err(s3_error!(NotImplemented, "uploads by form are not supported"));
    }

    signing::screen(&mut head, now_ms() / 1000)?;
    Ok(head)
}

/// Has `s3s` serve the request. Its refusals come back as replies, and only the gateway's own as errors.
async fn pass_on(call: &Call, parts: Parts, incoming: Incoming, read_to_end: ReadToEnd) -> S3Result<HttpResponse> {
    let is_head = parts.method == Method::HEAD;
    let body = body::guard(call, &parts.method, incoming, read_to_end)?;
    let response = service_for(call).call(Request::from_parts(parts, body)).await;
    if let Some(refusal) = call.take_refusal() {
        return Err(refusal);
    }
    let mut response = response.map_err(|_| s3_error!(InternalError, "the answer cannot be encoded"))?;

    // `s3s` answers a head of a range with 200, where a get of it has 206.
    if is_head && response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    Ok(response)
}

fn service_for(call: &Call) -> S3Service {
    let mut config = S3Config::default();
    config.xml_max_body_size = MAX_XML_BYTES;

    let mut service = S3ServiceBuilder::new(call.clone());
    service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
    service.set_auth(call.clone());
    service.set_access(call.clone());
    service.set_host(call.clone());
    service.set_validation(call.clone());
    service.build()
}
