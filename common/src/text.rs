//! Decodes text files in the encodings that people save them in.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// A file is not valid in the encoding that its first bytes point to.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is not valid {encoding}; save it as UTF-8")]
pub struct BadEncoding {
    encoding: &'static str,
}

/// Returns the text of a file in UTF-8 or UTF-16, with every line ending as `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, BadEncoding> {
    let (encoding, body) = match Encoding::for_bom(bytes) {
        Some((encoding, mark_length)) => (encoding, &bytes[mark_length..]),
        None => (guess_encoding(bytes), bytes),
    };
    let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(body) else {
        return Err(BadEncoding { encoding: encoding.name() });
    };
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Tells the encoding of a file that has no byte order mark. Our files start with an ASCII character, which in
/// UTF-16 has a zero byte on one side.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [0, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_reads_the_same() {
        let text = "a = \"é\"\r\nb = 2\r\n";
        let utf16 = |prefix: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{prefix}{text}").encode_utf16().flat_map(bytes).collect()
        };
        for bytes in [
            text.as_bytes().to_vec(),
            format!("\u{feff}{text}").into_bytes(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a = \"é\"\nb = 2\n");
        }
    }

    #[test]
    fn another_encoding_is_named_as_the_cause() {
        assert_eq!(decode(b"a = \"\xe9\"").unwrap_err().to_string(), "it is not valid UTF-8; save it as UTF-8");
    }
}
