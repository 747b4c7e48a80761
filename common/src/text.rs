//! Decodes text files in the encodings that people save them in.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The text of a file, with every line ending as `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // Our files start with an ASCII character, which in UTF-16 has a zero byte on one side.
    let (encoding, skip) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[skip..]);
    let text = text.ok_or_else(|| format!("it is not valid {}; save it as UTF-8", encoding.name()))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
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
        assert_eq!(decode(b"a = \"\xe9\"").unwrap_err(), "it is not valid UTF-8; save it as UTF-8");
    }
}
