//! Bounds the frames of an `aws-chunked` body, since `s3s` holds each in memory until it is whole.
//!
//! A signed frame past the limit is refused. An unsigned one, which some SDKs make of a whole file, is cut up.

use bytes::{Buf, Bytes};
use s3s::{S3Result, s3_error};

const MAX_SIGNED_BYTES: usize = 8 << 20;
const MAX_HEADER_BYTES: usize = 256;
const LINE_END: &[u8] = b"\r\n";

pub enum Framing {
    Header(Vec<u8>),
    /// With the bytes that are left of it, its line end included.
    Signed(usize),
    Unsigned(usize),
    /// What is left of the line end of an unsigned frame.
    UnsignedEnd(&'static [u8]),
    /// `s3s` bounds these.
    Trailers,
}

impl Default for Framing {
    fn default() -> Framing {
        Framing::Header(Vec::new())
    }
}

fn after_header(line: &[u8]) -> S3Result<Framing> {
    let parse = || {
        let text = str::from_utf8(line.strip_suffix(LINE_END)?).ok()?;
        let (digits, is_signed) = text.split_once(';').map_or((text, false), |(digits, _)| (digits, true));
        let is_plain =
            digits.bytes().all(|digit| digit.is_ascii_hexdigit()) && digits.len() <= if is_signed { 8 } else { 12 };
        Some((usize::from_str_radix(digits, 16).ok().filter(|_| is_plain)?, is_signed))
    };
    match parse().ok_or_else(|| s3_error!(IncompleteBody, "a frame of the body has a malformed header"))? {
        (0, _) => Ok(Framing::Trailers),
        (size, false) => Ok(Framing::Unsigned(size)),
        (size @ ..=MAX_SIGNED_BYTES, true) => Ok(Framing::Signed(size + LINE_END.len())),
        (_, true) => Err(s3_error!(EntityTooLarge, "a signed frame of the body has more than 8 MiB")),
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
                        let (next, line) = (after_header(line)?, std::mem::take(line));
                        output.extend((!matches!(next, Framing::Unsigned(_))).then(|| line.into()));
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
                    output.extend([format!("{:x}\r\n", piece.len()).into(), piece, Bytes::from_static(LINE_END)]);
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

    fn pass(body: &str, piece: usize) -> S3Result<String> {
        let mut framing = Framing::default();
        let pieces =
            body.as_bytes().chunks(piece).map(|piece| Ok(framing.feed(Bytes::copy_from_slice(piece))?.concat()));
        Ok(String::from_utf8(pieces.collect::<S3Result<Vec<_>>>()?.concat()).unwrap())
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
