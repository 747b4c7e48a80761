//! A request's headers and query, as text.

use std::collections::BTreeMap;

use http::HeaderMap;
use http::request::Parts;
use s3s::{S3Result, s3_error};

/// The start of the name of each of S3's own headers.
pub const AMZ: &str = "x-amz-";

/// All of a request that comes before its body, but for the method and the path.
#[derive(Debug, Default)]
pub struct Head {
    /// The headers by name, in lower case. The values of one that may come twice are joined by commas.
    pub headers: BTreeMap<String, String>,
    /// The parameters of the query by name, decoded.
    pub query: BTreeMap<String, String>,
}

impl Head {
    /// `s3s` takes a name that comes twice, or a value that is not UTF-8, as absent when it checks a
    /// signature. Refusing both leaves one way to read the request.
    pub fn of(parts: &Parts) -> S3Result<Head> {
        let headers = read_headers(&parts.headers)?;
        let query = read_query(parts.uri.query().unwrap_or_default())?;
        Ok(Head { headers, query })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    /// Whether the body is in `aws-chunked` frames.
    pub fn is_framed(&self) -> bool {
        self.header("x-amz-content-sha256").is_some_and(|kind| kind.starts_with("STREAMING-"))
    }

    /// How many bytes the body is said to have, not counting the headers of any frames.
    pub fn content_length(&self) -> S3Result<u64> {
        let name = if self.is_framed() { "x-amz-decoded-content-length" } else { "content-length" };
        if let Some(length) = self.header(name) {
            return length.parse().map_err(|_| s3_error!(MissingContentLength));
        }

        let has_a_body = self.is_framed() || self.header("transfer-encoding").is_some();
        if has_a_body { Err(s3_error!(MissingContentLength)) } else { Ok(0) }
    }

    #[cfg(test)]
    pub fn from_text(query: &str, headers: &[(&str, &str)]) -> S3Result<Head> {
        let mut request = http::Request::get(format!("/?{query}"));
        for &(name, value) in headers {
            request = request.header(name, value);
        }
        let (parts, ()) = request.body(()).unwrap().into_parts();
        Head::of(&parts)
    }
}

fn read_headers(raw: &HeaderMap) -> S3Result<BTreeMap<String, String>> {
    let mut headers: BTreeMap<String, String> = BTreeMap::new();
    for (name, value) in raw {
        let name = name.as_str();
        let Ok(value) = str::from_utf8(value.as_bytes()) else {
            return Err(s3_error!(InvalidArgument, "the header {name} is not UTF-8"));
        };

        // `s3s` takes this for the frame of an encoded word, and panics.
        if value.split_whitespace().any(|word| word == "=?=") {
            return Err(s3_error!(InvalidArgument, "the header {name} holds a malformed encoded word"));
        }

        let Some(earlier) = headers.get_mut(name) else {
            headers.insert(name.to_owned(), value.to_owned());
            continue;
        };
        if must_come_once(name) {
            return Err(s3_error!(InvalidArgument, "the header {name} comes twice"));
        }
        earlier.push(',');
        earlier.push_str(value);
    }
    Ok(headers)
}

fn must_come_once(header: &str) -> bool {
    header.starts_with(AMZ) || ["authorization", "host", "content-type"].contains(&header)
}

fn read_query(raw: &str) -> S3Result<BTreeMap<String, String>> {
    let mut query = BTreeMap::new();
    for (name, value) in form_urlencoded::parse(raw.as_bytes()) {
        let earlier = query.insert(name.to_string(), value.into_owned());
        if earlier.is_some() {
            return Err(s3_error!(InvalidArgument, "the parameter {name:?} comes twice"));
        }
    }
    Ok(query)
}
