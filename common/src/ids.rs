//! Identifiers and ordered numbers. Their protobuf form is in `proto/ebb/model/ids.proto`.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use prost::Message;

/// A data node's identity. It lives in the data directory, so a wiped disk is a new node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
#[prost(skip_debug)]
pub struct NodeId(#[prost(fixed64, required, tag = "1")] pub u64);

/// Names a client's request in the logs of every process that works on it. All its tries share the id, and so do
/// the records of one S3 request. It is drawn at random, and nothing but logging depends on it.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct RequestId(pub u64);

/// A version of the cluster map. A generation is named by the epoch in which it began.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
#[prost(skip_debug)]
pub struct Epoch(#[prost(uint64, required, tag = "1")] pub u64);

impl Epoch {
    /// The epoch of the empty map, before the cluster is formed.
    pub const ZERO: Epoch = Epoch(0);

    pub fn next(self) -> Epoch {
        Epoch(self.0.saturating_add(1))
    }
}

/// A point in the hash space.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
#[prost(skip_debug)]
pub struct Token(#[prost(fixed64, required, tag = "1")] pub u64);

/// The bounds of partitions differ only in their highest bits, which a fast hasher hardly mixes into the bits that pick
/// a bucket. Without the reversal, a table of many partitions would crowd them into a few buckets.
impl Hash for Token {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.reverse_bits());
    }
}

impl Token {
    /// The hash space is cut into this many equal cells. Partitions begin and end at their edges,
    /// and nodes count bytes by cell, so a split or a merge needs no recount.
    pub const CELLS: usize = 1 << Token::CELL_BITS;
    const CELL_BITS: u32 = 20;

    /// The number of the cell that this token lies in.
    pub fn cell(self) -> usize {
        (self.0 >> (u64::BITS - Token::CELL_BITS)) as usize
    }

    /// The lowest token of a cell. The cell after the last wraps round to token zero.
    pub fn first_of_cell(cell: usize) -> Token {
        Token((cell as u64) << (u64::BITS - Token::CELL_BITS))
    }
}

/// A stretch of the hash space, with both ends inside it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub struct TokenRange {
    #[prost(message, required, tag = "1")]
    pub start: Token,
    #[prost(message, required, tag = "2")]
    pub end: Token,
}

impl TokenRange {
    /// The whole hash space.
    pub const ALL: TokenRange = TokenRange { start: Token(0), end: Token(u64::MAX) };

    pub fn contains(&self, token: Token) -> bool {
        self.start <= token && token <= self.end
    }

    /// The tokens that are in both ranges, if there are any.
    pub fn overlap(&self, other: TokenRange) -> Option<TokenRange> {
        let start = self.start.max(other.start);
        let end = self.end.min(other.end);
        if start <= end { Some(TokenRange { start, end }) } else { None }
    }

    /// The part before `at` and the part from it on, if neither is empty.
    pub fn cut(&self, at: Token) -> Option<[TokenRange; 2]> {
        if at <= self.start || self.end < at {
            return None;
        }
        let lower = TokenRange { start: self.start, end: Token(at.0 - 1) };
        let upper = TokenRange { start: at, end: self.end };
        Some([lower, upper])
    }

    /// Cuts the hash space into `count` ranges, as equal as whole cells allow.
    pub fn equal_parts(count: u32) -> impl Iterator<Item = TokenRange> {
        let start_of = move |part: u32| Token::first_of_cell(part as usize * Token::CELLS / count as usize);
        (0..count).map(move |part| {
            // After the last part the start wraps round to zero, so that part ends at the highest token.
            let end = Token(start_of(part + 1).0.wrapping_sub(1));
            TokenRange { start: start_of(part), end }
        })
    }
}

/// A write's place in the order of its partition's writes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
#[prost(skip_debug)]
pub struct Version {
    /// The generation whose leader ordered the write.
    #[prost(message, required, tag = "1")]
    pub generation: Epoch,
    /// Counts the writes of that generation, from 1.
    #[prost(uint64, required, tag = "2")]
    pub sequence: u64,
}

impl Version {
    /// A version that no write has, and that is below those of all writes.
    pub const ZERO: Version = Version::new(0, 0);

    pub const fn new(generation: u64, sequence: u64) -> Version {
        Version { generation: Epoch(generation), sequence }
    }

    /// The version that the leader of `generation` gives to the write after this one.
    pub fn next_in(self, generation: Epoch) -> Version {
        let sequence = if self.generation == generation { self.sequence + 1 } else { 1 };
        Version { generation, sequence }
    }
}

/// Holds a text that was given as a version, and is none.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a version: expected one that put or stat gave, such as 12-345")]
pub struct BadVersion(String);

impl FromStr for Version {
    type Err = BadVersion;

    fn from_str(text: &str) -> Result<Version, BadVersion> {
        let parse = || {
            let (generation, sequence) = text.trim().split_once('-')?;
            Some(Version::new(generation.parse().ok()?, sequence.parse().ok()?))
        };
        parse().ok_or_else(|| BadVersion(text.to_owned()))
    }
}

/// Implements `Display` with the given format, and a `Debug` that prints the same.
macro_rules! shown_as {
    ($type:ty, $this:ident => $($format:tt)+) => {
        impl fmt::Display for $type {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                let $this = self;
                write!(formatter, $($format)+)
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, formatter)
            }
        }
    };
}

shown_as!(NodeId, id => "{:x}", id.0);
shown_as!(RequestId, id => "{:016x}", id.0);
shown_as!(Epoch, epoch => "{}", epoch.0);
shown_as!(Token, token => "{:016x}", token.0);
// The parts are joined by a dash, since a dot would let a script take 1.10 for 1.1.
shown_as!(Version, version => "{}-{}", version.generation, version.sequence);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranges_of_many_partitions_spread_over_the_buckets_of_a_hash_table() {
        use std::hash::BuildHasher;

        let bucket_of = |range: TokenRange| rustc_hash::FxBuildHasher.hash_one(range) % 65_536;
        let buckets: std::collections::BTreeSet<u64> = TokenRange::equal_parts(32_768).map(bucket_of).collect();
        assert!(buckets.len() > 16_384, "only {} buckets are used", buckets.len());
    }

    #[test]
    fn equal_parts_cover_the_space() {
        for count in [1, 3, 256, 1000] {
            let parts: Vec<_> = TokenRange::equal_parts(count).collect();
            assert_eq!(parts.len(), count as usize);
            assert_eq!(parts[0].start, Token(0));
            assert_eq!(parts[parts.len() - 1].end, Token(u64::MAX));
            assert!(parts.windows(2).all(|pair| pair[0].end.0 + 1 == pair[1].start.0));
        }
    }

    #[test]
    fn a_version_reads_back_from_its_text() {
        assert_eq!(Version::new(12, 340).to_string().parse(), Ok(Version::new(12, 340)));
        for bad in ["", "12", "1.2", "a-b", "1-2-3", "-1"] {
            assert!(bad.parse::<Version>().is_err(), "{bad}");
        }
    }
}
