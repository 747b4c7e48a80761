//! The checksums that come with a body, and those of an object that is made of parts.
//!
//! A checksum is kept as an attribute, under the name of its header.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::{CrcAlgorithm, checksum_combine};
use ebb_objects::{Attributes, Stat};
use http::HeaderMap;
use md5::{Digest, Md5};
use s3s::checksum::ChecksumHasher;
use s3s::{S3Result, s3_error};

use crate::errors;
use crate::head::Head;

pub const PREFIX: &str = "x-amz-checksum-";
pub const ALGORITHM: &str = "x-amz-checksum-algorithm";
pub const TYPE: &str = "x-amz-checksum-type";
pub const FULL_OBJECT: &str = "FULL_OBJECT";
const COMPOSITE: &str = "COMPOSITE";

/// Sets the checksums of one of `s3s`'s answers from attributes.
macro_rules! with_checksums {
    ($answer:expr, $attributes:expr) => {{
        let mut answer = $answer;
        [
            answer.checksum_crc32,
            answer.checksum_crc32c,
            answer.checksum_crc64nvme,
            answer.checksum_sha1,
            answer.checksum_sha256,
        ] = $crate::checksums::Algorithm::ALL.map(|algorithm| $attributes.get(&algorithm.header()).cloned());
        answer
    }};
}
pub(crate) use with_checksums;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub const ALL: [Algorithm; 5] =
        [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme, Algorithm::Sha1, Algorithm::Sha256];

    pub fn name(self) -> &'static str {
        ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"][self as usize]
    }

    pub fn header(self) -> String {
        format!("{PREFIX}{}", self.name().to_ascii_lowercase())
    }

    pub fn parse(name: &str) -> S3Result<Algorithm> {
        let algorithm = Algorithm::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(name));
        algorithm.ok_or_else(|| s3_error!(NotImplemented, "the checksum {name:?} is not supported"))
    }

    /// The one that has a value among these headers or attributes.
    pub fn among(names: &Attributes) -> S3Result<Option<Algorithm>> {
        match Vec::from_iter(Algorithm::ALL.into_iter().filter(|it| names.contains_key(&it.header())))[..] {
            [] => Ok(None),
            [only] => Ok(Some(only)),
            _ => Err(s3_error!(InvalidRequest, "a request has at most one x-amz-checksum header")),
        }
    }

    /// With the number of its bytes.
    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Algorithm::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Algorithm::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Algorithm::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Algorithm::Sha1 | Algorithm::Sha256 => None,
        }
    }

    /// The type of a multipart upload's checksum, given the one that is asked for.
    pub fn kind(self, asked: Option<&str>) -> S3Result<&'static str> {
        match (asked, self) {
            (None, Algorithm::Crc64Nvme) => Ok(FULL_OBJECT),
            (Some(FULL_OBJECT), _) if self.crc().is_some() => Ok(FULL_OBJECT),
            (None | Some(COMPOSITE), _) if self != Algorithm::Crc64Nvme => Ok(COMPOSITE),
            _ => Err(s3_error!(InvalidRequest, "that type of checksum does not go with {}", self.name())),
        }
    }

    /// The checksum of an object, from those of its parts.
    pub fn of_parts(self, kind: &str, parts: &[&Stat]) -> S3Result<String> {
        let decode =
            |part: &&Stat| Some((BASE64_STANDARD.decode(part.attributes.get(&self.header())?).ok()?, part.size));
        let sums = parts.iter().map(decode).collect::<Option<Vec<_>>>();
        let sums =
            sums.ok_or_else(|| s3_error!(InvalidRequest, "a part was sent without a {} checksum", self.name()))?;
        Ok(self.combine(kind, &sums))
    }

    fn combine(self, kind: &str, parts: &[(Vec<u8>, u64)]) -> String {
        if let Some((crc, width)) = self.crc().filter(|_| kind == FULL_OBJECT) {
            let number = |sum: &[u8]| sum.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
            let whole = parts.iter().fold(0, |so_far, (sum, size)| checksum_combine(crc, so_far, number(sum), *size));
            return BASE64_STANDARD.encode(&whole.to_be_bytes()[8 - width..]);
        }
        let mut verifier = Verifier::default().also(Some(self));
        parts.iter().for_each(|(sum, _)| verifier.update(sum));
        format!("{}-{}", sums(verifier.hasher).into_values().collect::<String>(), parts.len())
    }
}

fn sums(hasher: ChecksumHasher) -> Attributes {
    let it = hasher.finalize();
    let values = [it.checksum_crc32, it.checksum_crc32c, it.checksum_crc64nvme, it.checksum_sha1, it.checksum_sha256];
    Algorithm::ALL.into_iter().zip(values).filter_map(|(algorithm, value)| Some((algorithm.header(), value?))).collect()
}

/// Compares a body with what its request claims.
#[derive(Default)]
pub struct Verifier {
    md5: Option<(Md5, Vec<u8>)>,
    /// The `x-amz-content-sha256` of a presigned URL, which `s3s` does not check, in base64.
    presigned: Option<(ChecksumHasher, String)>,
    hasher: ChecksumHasher,
    /// Without a value if that comes as a trailer.
    claim: Option<(Algorithm, Option<String>)>,
}

impl Verifier {
    /// Checks the hashes that are of the body itself, whatever the operation.
    pub fn of_hashes(head: &Head) -> S3Result<Verifier> {
        let decode = |text| {
            BASE64_STANDARD.decode(text).ok().filter(|it| it.len() == 16).ok_or_else(|| s3_error!(InvalidDigest))
        };
        let md5 = head.header("content-md5").map(decode).transpose()?.map(|claimed| (Md5::new(), claimed));
        let claimed = head.header("x-amz-content-sha256").filter(|_| head.header("authorization").is_none());
        let presigned = claimed.and_then(|it| hex::decode(it).ok()).map(|claimed| {
            (ChecksumHasher { sha256: Some(Default::default()), ..Default::default() }, BASE64_STANDARD.encode(claimed))
        });
        Ok(Verifier { md5, presigned, ..Verifier::default() })
    }

    pub fn of_body(head: &Head) -> S3Result<Verifier> {
        let trailer =
            head.header("x-amz-trailer").map(|it| Algorithm::parse(it.to_ascii_lowercase().trim_start_matches(PREFIX)));
        let claim = match (Algorithm::among(&head.headers)?, trailer.transpose()?) {
            (Some(_), Some(_)) => {
                return Err(s3_error!(InvalidRequest, "a checksum comes as a header or a trailer, not both"));
            }
            (header, trailer) => header.or(trailer).map(|it| (it, head.header(&it.header()).map(str::to_owned))),
        };
        let (claimed, named) = (claim.as_ref().map(|&(it, _)| it), head.header("x-amz-sdk-checksum-algorithm"));
        if named.map(Algorithm::parse).transpose()?.is_some_and(|named| claimed != Some(named)) {
            return Err(s3_error!(InvalidRequest, "x-amz-sdk-checksum-algorithm names a checksum that is not sent"));
        }
        Ok(Verifier { claim, ..Verifier::of_hashes(head)? }.also(claimed))
    }

    /// Computes this checksum too.
    pub fn also(mut self, algorithm: Option<Algorithm>) -> Verifier {
        match algorithm {
            Some(Algorithm::Crc32) => self.hasher.crc32 = Some(Default::default()),
            Some(Algorithm::Crc32c) => self.hasher.crc32c = Some(Default::default()),
            Some(Algorithm::Crc64Nvme) => self.hasher.crc64nvme = Some(Default::default()),
            Some(Algorithm::Sha1) => self.hasher.sha1 = Some(Default::default()),
            Some(Algorithm::Sha256) => self.hasher.sha256 = Some(Default::default()),
            None => {}
        }
        self
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.iter_mut().for_each(|(md5, _)| md5.update(bytes));
        self.presigned.iter_mut().for_each(|(hasher, _)| hasher.update(bytes));
        self.hasher.update(bytes);
    }

    /// Returns the checksums that were computed.
    pub fn finish(self, trailers: &HeaderMap) -> S3Result<Attributes> {
        if self.md5.is_some_and(|(md5, claimed)| md5.finalize()[..] != claimed[..]) {
            return Err(s3_error!(BadDigest, "the body does not match its Content-MD5"));
        }
        if self.presigned.is_some_and(|(hasher, claimed)| hasher.finalize().checksum_sha256 != Some(claimed)) {
            return Err(errors::content_mismatch());
        }
        let sums = sums(self.hasher);
        if let Some((algorithm, claimed)) = self.claim {
            let name = algorithm.header();
            let claimed = claimed.as_deref().or_else(|| trailers.get(&name)?.to_str().ok());
            let claimed = claimed.ok_or_else(|| s3_error!(IncompleteBody, "the trailer {name} is missing"))?;
            if sums.get(&name).is_none_or(|sum| sum != claimed) {
                return Err(s3_error!(BadDigest, "the body does not match its {name}"));
            }
        }
        Ok(sums)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(algorithm: Algorithm, bytes: &[u8]) -> String {
        let mut verifier = Verifier::default().also(Some(algorithm));
        verifier.update(bytes);
        verifier.finish(&HeaderMap::new()).unwrap().remove(&algorithm.header()).unwrap()
    }

    #[test]
    fn the_crcs_of_parts_give_that_of_the_whole() {
        for algorithm in [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme] {
            let part = |bytes: &[u8]| (BASE64_STANDARD.decode(sum(algorithm, bytes)).unwrap(), bytes.len() as u64);
            assert_eq!(
                algorithm.combine(FULL_OBJECT, &[part(b"1234"), part(b"56789"), part(b"")]),
                sum(algorithm, b"123456789")
            );
        }
        assert_eq!(sum(Algorithm::Crc32, b"123456789"), "y/Q5Jg==");
    }

    #[test]
    fn a_trailer_that_is_announced_must_come() {
        let verifier = Verifier::of_body(&Head::from_text("", &[("x-amz-trailer", "x-amz-checksum-crc32")]).unwrap());
        assert_eq!(verifier.unwrap().finish(&HeaderMap::new()).unwrap_err().code().as_str(), "IncompleteBody");
    }
}
