//! A request's headers and query, as text.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use http::request::Parts;
use s3s::{S3Result, s3_error};

pub const AMZ: &str = "x-amz-";

#[derive(Debug, Default)]
pub struct Head {
    /// By name in lower case.
    pub headers: BTreeMap<String, String>,
    pub query: BTreeMap<String, String>,
}

impl Head {
    /// `s3s` takes a name that comes twice, or a value that is not UTF-8, as absent when it checks a
    /// signature. Refusing both leaves one way to read the request.
    pub fn of(parts: &Parts) -> S3Result<Head> {
        let mut head = Head::default();
        for (name, value) in &parts.headers {
            let value = str::from_utf8(value.as_bytes())
                .map_err(|_| s3_error!(InvalidArgument, "the header {name} is not UTF-8"))?;
            // `s3s` takes this for the frame of an encoded word, and panics.
            if value.split_whitespace().any(|word| word == "=?=") {
                return Err(s3_error!(InvalidArgument, "the header {name} holds a malformed encoded word"));
            }
            match head.headers.entry(name.as_str().to_owned()) {
                Entry::Vacant(entry) => _ = entry.insert(value.to_owned()),
                Entry::Occupied(_)
                    if name.as_str().starts_with(AMZ)
                        || ["authorization", "host", "content-type"].contains(&name.as_str()) =>
                {
                    return Err(s3_error!(InvalidArgument, "the header {name} comes twice"));
                }
                Entry::Occupied(mut entry) => entry.get_mut().extend([",", value]),
            }
        }
        for (name, value) in form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()) {
            if head.query.insert(name.to_string(), value.into_owned()).is_some() {
                return Err(s3_error!(InvalidArgument, "the parameter {name:?} comes twice"));
            }
        }
        Ok(head)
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

    /// Of the body, without any frames.
    pub fn content_length(&self) -> S3Result<u64> {
        match self.header(if self.is_framed() { "x-amz-decoded-content-length" } else { "content-length" }) {
            None if !self.is_framed() && self.header("transfer-encoding").is_none() => Ok(0),
            length => length.and_then(|length| length.parse().ok()).ok_or_else(|| s3_error!(MissingContentLength)),
        }
    }

    #[cfg(test)]
    pub fn from_text(query: &str, headers: &[(&str, &str)]) -> S3Result<Head> {
        let request =
            headers.iter().fold(http::Request::get(format!("/?{query}")), |it, (name, value)| it.header(*name, *value));
        Head::of(&request.body(()).unwrap().into_parts().0)
    }
}
