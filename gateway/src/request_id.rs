//! Puts a request's id in its reply, so that a caller can find the request in the logs. See "Request ids" in
//! `docs/s3.md`.

use ebb_common::RequestId;
use http::{HeaderName, HeaderValue};
use s3s::{Body, HttpResponse};

const HEADER: HeaderName = HeaderName::from_static("x-amz-request-id");
const END_OF_ERROR: &str = "</Error>";

/// Adds the id to a reply as a header, and to the XML of an error too.
pub fn add_to(response: &mut HttpResponse, id: RequestId) {
    // Hexadecimal digits are always a valid value.
    if let Ok(value) = HeaderValue::try_from(id.to_string()) {
        response.headers_mut().insert(HEADER, value);
    }

    if response.status().is_client_error() || response.status().is_server_error() {
        add_to_error(response.body_mut(), id);
    }
}

/// `s3s` encodes its own errors, such as a wrong signature, with no way to give them an id. So the id goes into the
/// finished XML, whoever has made it.
fn add_to_error(body: &mut Body, id: RequestId) {
    let Some(xml) = body.bytes() else { return };
    let Some(start) = xml.strip_suffix(END_OF_ERROR.as_bytes()) else { return };
    let end = format!("<RequestId>{id}</RequestId>{END_OF_ERROR}");
    *body = Body::from([start, end.as_bytes()].concat());
}

#[cfg(test)]
mod tests {
    use s3s::s3_error;

    use super::*;
    use crate::errors;

    #[test]
    fn an_error_has_the_id_in_its_header_and_its_xml() {
        let mut response = errors::response(s3_error!(NoSuchKey, "gone"));
        add_to(&mut response, RequestId(0xab));

        assert_eq!(response.headers()["x-amz-request-id"], "00000000000000ab");
        let xml = String::from_utf8(response.body().bytes().unwrap().to_vec()).unwrap();
        assert!(xml.ends_with("</Message><RequestId>00000000000000ab</RequestId></Error>"), "{xml}");
    }

    #[test]
    fn an_object_that_looks_like_an_error_is_left_alone() {
        let mut response = HttpResponse::new(Body::from(b"<Error></Error>".to_vec()));
        add_to(&mut response, RequestId(0xab));

        assert_eq!(response.headers()["x-amz-request-id"], "00000000000000ab");
        assert_eq!(response.body().bytes().unwrap(), "<Error></Error>");
    }
}
