//! Reads TOML configuration files.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {cause}", path.display())]
pub struct ConfigError {
    path: PathBuf,
    cause: String,
}

/// Takes UTF-8 or UTF-16, with or without a byte order mark, and any kind of line ending.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let load = || {
        let mut bytes = Vec::new();
        let file = File::open(path).map_err(|error| error.to_string())?;
        file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err("it is over 1 MiB, too large for a configuration file".to_owned());
        }
        toml::from_str(&decode(&bytes)?).map_err(|error| error.to_string().trim_end().to_owned())
    };
    load().map_err(|cause| ConfigError { path: path.to_owned(), cause })
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // TOML starts with an ASCII character, which in UTF-16 has a zero byte on one side.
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
