//! Bounds the frames of an `aws-chunked` body, since `s3s` holds each in memory until it is whole.
//!
//! A frame is a header line with its size in hexadecimal, then that many bytes, then a line end. The header of a signed
//! frame goes on with `;` and the signature. A frame of no bytes ends the data, and trailers may follow it.
//!
//! A signed frame past the limit is refused. An unsigned one, which some SDKs make of a whole file, is cut up.

use bytes::{Buf, Bytes};
use s3s::{S3Result, s3_error};

const MAX_SIGNED_BYTES: usize = 8 << 20;
const MAX_HEADER_BYTES: usize = 256;
/// The most digits that the size of a frame may have, if it is signed and if it is not.
const MAX_SIGNED_DIGITS: usize = 8;
const MAX_UNSIGNED_DIGITS: usize = 12;
const LINE_END: &[u8] = b"\r\n";

/// The place in the body that the next byte belongs to.
pub enum Framing {
    /// In a frame's header line, of which this much has come.
    Header(Vec<u8>),
    /// In a signed frame, with this many bytes to go, its line end included.
    Signed(usize),
    /// In an unsigned frame, with this many bytes to go before its line end.
    Unsigned(usize),
    /// In the line end of an unsigned frame, of which this much is still to come.
    UnsignedEnd(&'static [u8]),
    /// Past the last frame. The rest is passed on as it is, since `s3s` bounds the trailers itself.
    Trailers,
}

impl Default for Framing {
    fn default() -> Framing {
        Framing::Header(Vec::new())
    }
}

/// What a frame's header line says.
struct FrameHeader {
    size: usize,
    is_signed: bool,
}

impl FrameHeader {
    fn parse(line: &[u8]) -> Option<FrameHeader> {
        let text = str::from_utf8(line.strip_suffix(LINE_END)?).ok()?;
        let is_signed = text.contains(';');
        let digits = text.split(';').next()?;
        let max_digits = if is_signed { MAX_SIGNED_DIGITS } else { MAX_UNSIGNED_DIGITS };
        if digits.len() > max_digits || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return None;
        }
        Some(FrameHeader { size: usize::from_str_radix(digits, 16).ok()?, is_signed })
    }
}

/// The place in the body that follows this header line.
fn after_header(line: &[u8]) -> S3Result<Framing> {
    let Some(FrameHeader { size, is_signed }) = FrameHeader::parse(line) else {
        return Err(s3_error!(IncompleteBody, "a frame of the body has a malformed header"));
    };
    if size == 0 {
        Ok(Framing::Trailers)
    } else if !is_signed {
        Ok(Framing::Unsigned(size))
    } else if size <= MAX_SIGNED_BYTES {
        Ok(Framing::Signed(size + LINE_END.len()))
    } else {
        Err(s3_error!(EntityTooLarge, "a signed frame of the body has more than 8 MiB"))
    }
}

impl Framing {
    /// Returns what to pass on for these next bytes of the body.
    pub fn feed(&mut self, mut input: Bytes) -> S3Result<Vec<Bytes>> {
        let mut output = Vec::new();
        while let Some(&first) = input.first() {
            match self {
                Framing::Header(line) => {
                    line.push(input.get_u8());
                    if first == b'\n' || line.len() == MAX_HEADER_BYTES {
                        let next = after_header(line)?;
                        // An unsigned frame loses its header, since each of its pieces gets one of its own.
                        if !matches!(next, Framing::Unsigned(_)) {
                            output.push(std::mem::take(line).into());
                        }
                        *self = next;
                    }
                }
                Framing::Signed(0) | Framing::UnsignedEnd([]) => *self = Framing::default(),
                Framing::Unsigned(0) => *self = Framing::UnsignedEnd(LINE_END),
                Framing::Signed(left) => {
                    let piece = input.split_to(input.len().min(*left));
                    *left -= piece.len();
                    output.push(piece);
                }
                Framing::Unsigned(left) => {
                    let piece = input.split_to(input.len().min(*left));
                    *left -= piece.len();
                    let header = Bytes::from(format!("{:x}\r\n", piece.len()));
                    output.extend([header, piece, Bytes::from_static(LINE_END)]);
                }
                Framing::UnsignedEnd([expected, rest @ ..]) if *expected == first => {
                    input.advance(1);
                    *self = Framing::UnsignedEnd(rest);
                }
                Framing::UnsignedEnd(_) => {
                    return Err(s3_error!(IncompleteBody, "a frame of the body is longer than it says"));
                }
                Framing::Trailers => output.push(std::mem::take(&mut input)),
            }
        }
        Ok(output)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// What is passed on of a body that arrives in pieces of this size.
    fn pass(body: &str, piece_size: usize) -> S3Result<String> {
        let mut framing = Framing::default();
        let mut passed = Vec::new();
        for piece in body.as_bytes().chunks(piece_size) {
            passed.extend(framing.feed(Bytes::copy_from_slice(piece))?.concat());
        }
        Ok(String::from_utf8(passed).unwrap())
    }

    #[test]
    fn an_unsigned_frame_is_cut_up_and_a_large_signed_one_refused() {
        assert_eq!(pass("5\r\nabcde\r\n0\r\nx:y\r\n", 6).unwrap(), "3\r\nabc\r\n2\r\nde\r\n0\r\nx:y\r\n");
        assert!(pass("800000;chunk-signature=0\r\n", 99).is_ok());
        assert_eq!(pass("800001;chunk-signature=0\r\n", 99).unwrap_err().code().as_str(), "EntityTooLarge");
        assert!(pass("1\r\nab\r\n", 99).is_err() && pass(&"0".repeat(300), 99).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_signed_frames_pass_unchanged(frames in prop::collection::vec("[a0;\r\n]{1,20}", 0..5), piece in 1..30_usize) {
            let body = frames.iter().map(|it| format!("{:x};s\r\n{it}\r\n", it.len())).collect::<String>() + "0;s\r\n\r\n";
            prop_assert_eq!(pass(&body, piece).unwrap(), body);
        }

        #[test]
        fn fuzz_the_verdict_does_not_depend_on_how_the_body_arrives(body in "([0-3f+;x]|\r\n|\n){0,20}", piece in 1..9_usize) {
            prop_assert_eq!(pass(&body, piece).is_ok(), pass(&body, 99).is_ok());
        }
    }
}
