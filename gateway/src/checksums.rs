//! S3's `x-amz-checksum-` algorithms, and the checksum of an object that is made of parts.
//!
//! A checksum is kept as an attribute, in base64, under the name of its header.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::{CrcAlgorithm, checksum_combine};
use ebb_objects::{Attributes, Stat};
use s3s::checksum::ChecksumHasher;
use s3s::{S3Result, s3_error};

/// The start of the name of every header and attribute that has to do with checksums.
pub const PREFIX: &str = "x-amz-checksum-";
/// The header or attribute that names an [`Algorithm`].
pub const ALGORITHM: &str = "x-amz-checksum-algorithm";
/// The header or attribute that names a [`Kind`].
pub const TYPE: &str = "x-amz-checksum-type";

/// Sets the checksums of one of `s3s`'s answers from attributes. It is a macro because the answers have these fields in
/// common, but no trait.
macro_rules! with_checksums {
    ($answer:expr, $attributes:expr) => {{
        use $crate::checksums::Algorithm;
        let mut answer = $answer;
        answer.checksum_crc32 = Algorithm::Crc32.value_in(&$attributes).cloned();
        answer.checksum_crc32c = Algorithm::Crc32c.value_in(&$attributes).cloned();
        answer.checksum_crc64nvme = Algorithm::Crc64Nvme.value_in(&$attributes).cloned();
        answer.checksum_sha1 = Algorithm::Sha1.value_in(&$attributes).cloned();
        answer.checksum_sha256 = Algorithm::Sha256.value_in(&$attributes).cloned();
        answer
    }};
}
pub(crate) use with_checksums;

/// What an object's checksum is computed over. S3 calls this the checksum's type.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// It is the checksum of the object's bytes.
    FullObject,
    /// It is the checksum of the parts' checksums, followed by a dash and the number of parts.
    Composite,
}

impl Kind {
    /// S3's word for it.
    pub fn name(self) -> &'static str {
        match self {
            Kind::FullObject => "FULL_OBJECT",
            Kind::Composite => "COMPOSITE",
        }
    }
}

/// A supported algorithm for checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

/// An algorithm that is a CRC. Only of these can the whole object's checksum be worked out from those of its parts.
struct Crc {
    algorithm: CrcAlgorithm,
    /// How many bytes a checksum has.
    width: usize,
}

/// What one part adds to the checksum of its object.
struct PartSum {
    checksum: Vec<u8>,
    /// How many bytes the part has.
    size: u64,
}

impl Algorithm {
    const ALL: [Algorithm; 5] =
        [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme, Algorithm::Sha1, Algorithm::Sha256];

    /// S3's word for it.
    pub fn name(self) -> &'static str {
        match self {
            Algorithm::Crc32 => "CRC32",
            Algorithm::Crc32c => "CRC32C",
            Algorithm::Crc64Nvme => "CRC64NVME",
            Algorithm::Sha1 => "SHA1",
            Algorithm::Sha256 => "SHA256",
        }
    }

    /// The name of the header, the trailer and the attribute that has such a checksum.
    pub fn header(self) -> String {
        format!("{PREFIX}{}", self.name().to_ascii_lowercase())
    }

    pub fn parse(name: &str) -> S3Result<Algorithm> {
        let algorithm = Algorithm::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name));
        algorithm.ok_or_else(|| s3_error!(NotImplemented, "the checksum {name:?} is not supported"))
    }

    /// The checksum of this algorithm among these headers or attributes.
    pub fn value_in(self, attributes: &Attributes) -> Option<&String> {
        attributes.get(&self.header())
    }

    /// The one algorithm that has a checksum among these headers or attributes, if any has.
    pub fn among(attributes: &Attributes) -> S3Result<Option<Algorithm>> {
        let mut present = Algorithm::ALL.into_iter().filter(|algorithm| algorithm.value_in(attributes).is_some());
        let first = present.next();
        if present.next().is_some() {
            return Err(s3_error!(InvalidRequest, "a request has at most one x-amz-checksum header"));
        }
        Ok(first)
    }

    /// Makes a hasher compute this checksum too.
    pub fn add_to(self, hasher: &mut ChecksumHasher) {
        match self {
            Algorithm::Crc32 => hasher.crc32 = Some(Default::default()),
            Algorithm::Crc32c => hasher.crc32c = Some(Default::default()),
            Algorithm::Crc64Nvme => hasher.crc64nvme = Some(Default::default()),
            Algorithm::Sha1 => hasher.sha1 = Some(Default::default()),
            Algorithm::Sha256 => hasher.sha256 = Some(Default::default()),
        }
    }

    fn as_crc(self) -> Option<Crc> {
        match self {
            Algorithm::Crc32 => Some(Crc { algorithm: CrcAlgorithm::Crc32IsoHdlc, width: 4 }),
            Algorithm::Crc32c => Some(Crc { algorithm: CrcAlgorithm::Crc32Iscsi, width: 4 }),
            Algorithm::Crc64Nvme => Some(Crc { algorithm: CrcAlgorithm::Crc64Nvme, width: 8 }),
            Algorithm::Sha1 | Algorithm::Sha256 => None,
        }
    }

    /// The kinds that S3 allows for a multipart upload with this algorithm. The first is the default.
    fn multipart_kinds(self) -> &'static [Kind] {
        match self {
            Algorithm::Crc32 | Algorithm::Crc32c => &[Kind::Composite, Kind::FullObject],
            Algorithm::Crc64Nvme => &[Kind::FullObject],
            Algorithm::Sha1 | Algorithm::Sha256 => &[Kind::Composite],
        }
    }

    /// The kind of a multipart upload's checksum, given the name of the one that is asked for, if any is.
    pub fn multipart_kind(self, asked: Option<&str>) -> S3Result<Kind> {
        let allowed = self.multipart_kinds();
        let kind = match asked {
            Some(name) => allowed.iter().find(|kind| kind.name() == name),
            None => allowed.first(),
        };
        kind.copied().ok_or_else(|| s3_error!(InvalidRequest, "that type of checksum does not go with {}", self.name()))
    }

    /// The checksum of an object, from those of its parts.
    pub fn of_parts(self, kind: Kind, parts: &[&Stat]) -> S3Result<String> {
        let mut sums = Vec::new();
        for part in parts {
            let decoded = self.value_in(&part.attributes).and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
            let Some(checksum) = decoded else {
                return Err(s3_error!(InvalidRequest, "a part was sent without a {} checksum", self.name()));
            };
            sums.push(PartSum { checksum, size: part.size });
        }
        Ok(self.combine(kind, &sums))
    }

    fn combine(self, kind: Kind, parts: &[PartSum]) -> String {
        match self.as_crc() {
            Some(crc) if kind == Kind::FullObject => crc.of_whole(parts),
            _ => self.composite(parts),
        }
    }

    fn composite(self, parts: &[PartSum]) -> String {
        let mut hasher = ChecksumHasher::default();
        self.add_to(&mut hasher);
        for part in parts {
            hasher.update(&part.checksum);
        }
        let checksum = finish(hasher).remove(&self.header()).unwrap_or_default();
        format!("{checksum}-{}", parts.len())
    }
}

impl Crc {
    /// The CRC that the parts' bytes would have, one after the other.
    fn of_whole(&self, parts: &[PartSum]) -> String {
        let mut whole = 0;
        for part in parts {
            let big_endian = part.checksum.iter().fold(0, |number, &byte| (number << 8) | u64::from(byte));
            whole = checksum_combine(self.algorithm, whole, big_endian, part.size);
        }
        let bytes = whole.to_be_bytes();
        BASE64_STANDARD.encode(&bytes[bytes.len() - self.width..])
    }
}

/// The checksums that a hasher has computed, as attributes.
pub fn finish(hasher: ChecksumHasher) -> Attributes {
    let computed = hasher.finalize();
    let mut checksums = Attributes::new();
    for (algorithm, value) in [
        (Algorithm::Crc32, computed.checksum_crc32),
        (Algorithm::Crc32c, computed.checksum_crc32c),
        (Algorithm::Crc64Nvme, computed.checksum_crc64nvme),
        (Algorithm::Sha1, computed.checksum_sha1),
        (Algorithm::Sha256, computed.checksum_sha256),
    ] {
        if let Some(value) = value {
            checksums.insert(algorithm.header(), value);
        }
    }
    checksums
}

#[cfg(test)]
mod tests {
    use http::HeaderMap;

    use super::*;
    use crate::verifier::Verifier;

    fn sum(algorithm: Algorithm, bytes: &[u8]) -> String {
        let mut verifier = Verifier::default().also_computing(Some(algorithm));
        verifier.update(bytes);
        verifier.finish(&HeaderMap::new()).unwrap().remove(&algorithm.header()).unwrap()
    }

    #[test]
    fn the_crcs_of_parts_give_that_of_the_whole() {
        for algorithm in [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme] {
            let part = |bytes: &[u8]| PartSum {
                checksum: BASE64_STANDARD.decode(sum(algorithm, bytes)).unwrap(),
                size: bytes.len() as u64,
            };
            let parts = [part(b"1234"), part(b"56789"), part(b"")];
            assert_eq!(algorithm.combine(Kind::FullObject, &parts), sum(algorithm, b"123456789"));
        }
        assert_eq!(sum(Algorithm::Crc32, b"123456789"), "y/Q5Jg==");
    }
}
