//! Compares a body with the hashes and the checksum that its request claims for it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ebb_objects::Attributes;
use http::HeaderMap;
use md5::{Digest, Md5};
use s3s::checksum::ChecksumHasher;
use s3s::{S3Result, s3_error};

use crate::checksums::{self, Algorithm};
use crate::errors;
use crate::head::Head;

const MD5_BYTES: usize = 16;

/// Hashes a body as it passes, and gives its verdict at the end. The default one checks nothing.
#[derive(Default)]
pub struct Verifier {
    md5: Option<Md5Check>,
    presigned_sha256: Option<Sha256Check>,
    /// Computes the checksum that is claimed, and any other that is wanted.
    hasher: ChecksumHasher,
    claim: Option<Claim>,
}

/// The check of a `Content-MD5`.
struct Md5Check {
    hasher: Md5,
    claimed: Vec<u8>,
}

/// The check of the `x-amz-content-sha256` of a presigned URL. `s3s` checks that header only in other requests.
struct Sha256Check {
    hasher: ChecksumHasher,
    /// The claim in base64, which is how the hasher gives its result.
    claimed: String,
}

/// The `x-amz-checksum-` that a request claims for its body.
struct Claim {
    algorithm: Algorithm,
    /// The value of the header. It is `None` if the value comes after the body, as a trailer.
    value: Option<String>,
}

impl Verifier {
    /// Checks `Content-MD5` and `x-amz-content-sha256`, which are of the body itself whatever the operation.
    pub fn of_hashes(head: &Head) -> S3Result<Verifier> {
        Ok(Verifier { md5: Md5Check::of(head)?, presigned_sha256: Sha256Check::of(head), ..Verifier::default() })
    }

    /// Checks those hashes and the `x-amz-checksum-` too, for an operation in which that is of the body.
    pub fn of_body(head: &Head) -> S3Result<Verifier> {
        let claim = Claim::of(head)?;
        let claimed = claim.as_ref().map(|claim| claim.algorithm);
        if let Some(name) = head.header("x-amz-sdk-checksum-algorithm")
            && claimed != Some(Algorithm::parse(name)?)
        {
            return Err(s3_error!(InvalidRequest, "x-amz-sdk-checksum-algorithm names a checksum that is not sent"));
        }

        let verifier = Verifier { claim, ..Verifier::of_hashes(head)? };
        Ok(verifier.also_computing(claimed))
    }

    /// Computes this checksum too, whether or not it is claimed.
    pub fn also_computing(mut self, algorithm: Option<Algorithm>) -> Verifier {
        if let Some(algorithm) = algorithm {
            algorithm.add_to(&mut self.hasher);
        }
        self
    }

    /// Takes in the next bytes of the body.
    pub fn update(&mut self, bytes: &[u8]) {
        if let Some(md5) = &mut self.md5 {
            md5.hasher.update(bytes);
        }
        if let Some(sha256) = &mut self.presigned_sha256 {
            sha256.hasher.update(bytes);
        }
        self.hasher.update(bytes);
    }

    /// Fails unless every claim holds, and returns the checksums that were computed.
    pub fn finish(self, trailers: &HeaderMap) -> S3Result<Attributes> {
        if let Some(Md5Check { hasher, claimed }) = self.md5
            && hasher.finalize()[..] != claimed[..]
        {
            return Err(s3_error!(BadDigest, "the body does not match its Content-MD5"));
        }

        if let Some(Sha256Check { hasher, claimed }) = self.presigned_sha256
            && hasher.finalize().checksum_sha256 != Some(claimed)
        {
            return Err(errors::content_mismatch());
        }

        let computed = checksums::finish(self.hasher);
        if let Some(claim) = self.claim {
            claim.check(&computed, trailers)?;
        }
        Ok(computed)
    }
}

impl Md5Check {
    fn of(head: &Head) -> S3Result<Option<Md5Check>> {
        let Some(encoded) = head.header("content-md5") else { return Ok(None) };
        match BASE64_STANDARD.decode(encoded) {
            Ok(claimed) if claimed.len() == MD5_BYTES => Ok(Some(Md5Check { hasher: Md5::new(), claimed })),
            _ => Err(s3_error!(InvalidDigest)),
        }
    }
}

impl Sha256Check {
    fn of(head: &Head) -> Option<Sha256Check> {
        if head.header("authorization").is_some() {
            return None;
        }

        // A value that is not hexadecimal, such as `UNSIGNED-PAYLOAD`, claims nothing.
        let claimed = hex::decode(head.header("x-amz-content-sha256")?).ok()?;
        let mut hasher = ChecksumHasher::default();
        Algorithm::Sha256.add_to(&mut hasher);
        Some(Sha256Check { hasher, claimed: BASE64_STANDARD.encode(claimed) })
    }
}

impl Claim {
    fn of(head: &Head) -> S3Result<Option<Claim>> {
        let in_header = Algorithm::among(&head.headers)?;
        let in_trailer = match head.header("x-amz-trailer") {
            Some(name) => Some(Algorithm::parse(name.to_ascii_lowercase().trim_start_matches(checksums::PREFIX))?),
            None => None,
        };
        match (in_header, in_trailer) {
            (Some(_), Some(_)) => Err(s3_error!(InvalidRequest, "a checksum comes as a header or a trailer, not both")),
            (Some(algorithm), None) => Ok(Some(Claim { algorithm, value: algorithm.value_in(&head.headers).cloned() })),
            (None, Some(algorithm)) => Ok(Some(Claim { algorithm, value: None })),
            (None, None) => Ok(None),
        }
    }

    fn check(&self, computed: &Attributes, trailers: &HeaderMap) -> S3Result<()> {
        let name = self.algorithm.header();
        let claimed = match &self.value {
            Some(value) => Some(value.as_str()),
            None => trailers.get(&name).and_then(|value| value.to_str().ok()),
        };
        let Some(claimed) = claimed else {
            return Err(s3_error!(IncompleteBody, "the trailer {name} is missing"));
        };

        if computed.get(&name).map(String::as_str) != Some(claimed) {
            return Err(s3_error!(BadDigest, "the body does not match its {name}"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trailer_that_is_announced_must_come() {
        let head = Head::from_text("", &[("x-amz-trailer", "x-amz-checksum-crc32")]).unwrap();
        let refusal = Verifier::of_body(&head).unwrap().finish(&HeaderMap::new()).unwrap_err();
        assert_eq!(refusal.code().as_str(), "IncompleteBody");
    }
}
