//! Reads TOML configuration files, and explains the mistakes in them. See "Configuration" in `docs/servers.md`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ebb_common::text::{BadEncoding, decode};
use serde::de::DeserializeOwned;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// A known word is offered in place of an unknown one only if they are this alike, on a scale from 0 to 1.
const MIN_LIKENESS: f64 = 0.75;

/// Why a configuration cannot be read. It never quotes a line, which may hold a secret.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {cause}", path.as_deref().unwrap_or(Path::new("the configuration")).display())]
pub struct ConfigError {
    /// The file, unless the whole configuration came from flags and variables.
    path: Option<PathBuf>,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is over 1 MiB, too large for a configuration file")]
    TooLarge,
    #[error(transparent)]
    Encoding(#[from] BadEncoding),
    /// The text is not TOML, or does not have the keys and values that it should. This holds the explanation.
    #[error("{0}")]
    Mistake(String),
}

/// Reads a small text file. It takes UTF-8 or UTF-16, with or without a byte order mark, and any kind of line ending.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    load_text(path).map_err(|cause| ConfigError { path: Some(path.to_owned()), cause })
}

fn load_text(path: &Path) -> Result<String, Cause> {
    // One byte more than the limit shows that a file is too large, even one that has no end.
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Cause::TooLarge);
    }
    Ok(decode(&bytes)?)
}

/// Reads a TOML file.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    read_under(Some(path), toml::Table::new())
}

/// Reads a TOML file, if there is one. The keys of `overrides` take the place of the file's, which need not have them.
pub fn read_under<T: DeserializeOwned>(path: Option<&Path>, overrides: toml::Table) -> Result<T, ConfigError> {
    let text = match path {
        Some(path) => read_text(path)?,
        None => String::new(),
    };
    parse(&text, overrides)
        .map_err(|error| ConfigError { path: path.map(Path::to_owned), cause: Cause::Mistake(explain(&error, &text)) })
}

fn parse<T: DeserializeOwned>(text: &str, overrides: toml::Table) -> Result<T, toml::de::Error> {
    // The file is first read alone, since only then does a mistake have a line.
    let alone = toml::from_str::<T>(text);
    if overrides.is_empty() {
        return alone;
    }
    // A key that is missing from the file may be among the overrides.
    if let Err(error) = alone
        && !is_missing_key(&error)
    {
        return Err(error);
    }

    let mut table: toml::Table = text.parse()?;
    merge(&mut table, overrides);
    table.try_into()
}

/// Puts each override in `table`. Where both have a table under one key, those are merged key by key.
fn merge(table: &mut toml::Table, overrides: toml::Table) {
    for (key, value) in overrides {
        match (table.get_mut(&key), value) {
            (Some(toml::Value::Table(inner)), toml::Value::Table(inner_overrides)) => merge(inner, inner_overrides),
            (_, value) => {
                table.insert(key, value);
            }
        }
    }
}

/// The TOML library tells the kinds of mistake apart only in its messages.
fn is_missing_key(error: &toml::de::Error) -> bool {
    error.message().starts_with("missing field")
}

/// Says what the mistake is. It names the line but does not quote it, since it may hold a secret.
fn explain(error: &toml::de::Error, text: &str) -> String {
    let what = reword(error);
    match line_of(error, text) {
        Some(line) => format!("line {line}: {what}"),
        None => what,
    }
}

/// Puts the library's message in an operator's words.
fn reword(error: &toml::de::Error) -> String {
    let message = error.message().trim_end();
    // A message has the word at fault between backticks, and then each word that was expected.
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    let Some((word, expected)) = quoted.split_first() else {
        return message.to_owned();
    };

    if message.starts_with("unknown field") {
        describe_unknown("key", word, expected)
    } else if message.starts_with("unknown variant") {
        describe_unknown("value", word, expected)
    } else if is_missing_key(error) {
        format!("the key `{word}` is missing")
    } else {
        message.to_owned()
    }
}

/// Offers the known word that is most like the unknown one, or lists them all if none is close.
fn describe_unknown(kind: &str, word: &str, known: &[&str]) -> String {
    let lowercase = word.to_lowercase();
    let likeness = |other: &str| strsim::jaro_winkler(&lowercase, other);
    match known.iter().max_by(|one, other| likeness(one).total_cmp(&likeness(other))) {
        Some(best) if likeness(best) >= MIN_LIKENESS => format!("unknown {kind} `{word}`; did you mean `{best}`?"),
        _ => format!("unknown {kind} `{word}`; the {kind}s are {}", known.join(", ")),
    }
}

/// The number of the line that the mistake is on, from 1.
fn line_of(error: &toml::de::Error, text: &str) -> Option<usize> {
    let offset = error.span()?.start;
    // The library puts a key that is missing from the top level at the start of the file, but it is on no line.
    if offset == 0 && is_missing_key(error) {
        return None;
    }
    let before = text.as_bytes().get(..offset)?;
    Some(1 + before.iter().filter(|&&byte| byte == b'\n').count())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        listen: String,
        tls: Option<crate::tls::TlsFiles>,
    }

    fn mistake_in(text: &str) -> Option<String> {
        let error = parse::<Sample>(text, toml::Table::new()).err()?;
        Some(explain(&error, text))
    }

    #[test]
    fn a_mistake_names_its_line_and_the_likely_fix() {
        let error = |text| mistake_in(text).unwrap();
        assert_eq!(error("\nlisetn = 'a'"), "line 2: unknown key `lisetn`; did you mean `listen`?");
        assert_eq!(error("LISTEN = 'a'"), "line 1: unknown key `LISTEN`; did you mean `listen`?");
        assert_eq!(error("listen = 'a'\n[tls]\nkeyfile = 'a'"), "line 3: unknown key `keyfile`; did you mean `key`?");
        assert_eq!(error("zone = 'a'"), "line 1: unknown key `zone`; the keys are listen, tls");
        assert_eq!(error("# empty"), "the key `listen` is missing");
        assert!(error("\n\nlisten = 'secret").starts_with("line 3: ") && !error("listen = 'secret").contains("secret"));
    }

    #[test]
    fn overrides_win_and_fill_in_key_by_key() {
        let overrides = "listen = 'b'\ntls.key = 'key.pem'".parse().unwrap();
        let sample: Sample = parse("[tls]\nca = 'ca.pem'\ncert = 'cert.pem'\nkey = 'old'", overrides).unwrap();
        assert_eq!(sample, Sample { listen: "b".into(), tls: Some(crate::tls::TlsFiles::in_dir("")) });
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_any_file_is_read_or_refused_with_a_cause(
            noise: Vec<u8>,
            text in "((listen|tls|\\[tls\\]|ca|é|`|[ =.'\"\\[\\]{},#1\r\n\u{feff}]){1,3}){0,12}",
        ) {
            for bytes in [noise, text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
                let cause = match decode(&bytes) {
                    Ok(text) => mistake_in(&text),
                    Err(error) => Some(error.to_string()),
                };
                prop_assert!(cause.is_none_or(|cause| !cause.is_empty()));
            }
        }
    }
}
