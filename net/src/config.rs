//! Reads TOML configuration files.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use ebb_common::text::decode;
use serde::de::DeserializeOwned;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// Below this likeness, a known key is not offered in place of an unknown one.
const LIKENESS: f64 = 0.75;

#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {cause}", path.as_deref().unwrap_or(Path::new("the configuration")).display())]
pub struct ConfigError {
    path: Option<PathBuf>,
    cause: String,
}

/// Takes UTF-8 or UTF-16, with or without a byte order mark, and any kind of line ending.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let load = || {
        let mut bytes = Vec::new();
        let file = File::open(path).map_err(|error| error.to_string())?;
        file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err("it is over 1 MiB, too large for a configuration file".to_owned());
        }
        decode(&bytes)
    };
    load().map_err(|cause| ConfigError { path: Some(path.to_owned()), cause })
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    read_under(Some(path), toml::Table::new())
}

/// The keys of `overrides` take the place of the file's, which need not have them.
pub fn read_under<T: DeserializeOwned>(path: Option<&Path>, overrides: toml::Table) -> Result<T, ConfigError> {
    let text = path.map(read_text).transpose()?.unwrap_or_default();
    parse(&text, overrides).map_err(|cause| ConfigError { path: path.map(Path::to_owned), cause })
}

fn parse<T: DeserializeOwned>(text: &str, overrides: toml::Table) -> Result<T, String> {
    // The file is first read alone, since only then does a mistake have a line.
    match toml::from_str::<T>(text) {
        Ok(config) if overrides.is_empty() => return Ok(config),
        Err(error) if overrides.is_empty() || !error.message().starts_with("missing field") => {
            return Err(explain(&error, text));
        }
        _ => {}
    }
    let mut table: toml::Table = text.parse().map_err(|error| explain(&error, text))?;
    merge(&mut table, overrides);
    table.try_into().map_err(|error| explain(&error, text))
}

fn merge(table: &mut toml::Table, overrides: toml::Table) {
    for (key, value) in overrides {
        match (table.get_mut(&key), value) {
            (Some(toml::Value::Table(inner)), toml::Value::Table(overrides)) => merge(inner, overrides),
            (_, value) => drop(table.insert(key, value)),
        }
    }
}

/// Names the line but does not quote it, since it may hold a secret.
fn explain(error: &toml::de::Error, text: &str) -> String {
    let message = error.message().trim_end();
    let mut quoted = message.split('`').skip(1).step_by(2);
    let what = match quoted.next() {
        Some(key) if message.starts_with("unknown field") || message.starts_with("unknown variant") => {
            let known: Vec<&str> = quoted.collect();
            let likeness = |other: &str| strsim::jaro_winkler(&key.to_lowercase(), other);
            let kind = if message.starts_with("unknown field") { "key" } else { "value" };
            match known.iter().max_by(|one, other| likeness(one).total_cmp(&likeness(other))) {
                Some(best) if likeness(best) >= LIKENESS => format!("unknown {kind} `{key}`; did you mean `{best}`?"),
                _ => format!("unknown {kind} `{key}`; the {kind}s are {}", known.join(", ")),
            }
        }
        Some(key) if message.starts_with("missing field") => format!("the key `{key}` is missing"),
        _ => message.to_owned(),
    };
    let before = error.span().filter(|span| span.start > 0 || !message.starts_with("missing field"));
    match before.and_then(|span| text.as_bytes().get(..span.start)) {
        Some(before) => format!("line {}: {what}", 1 + before.iter().filter(|&&byte| byte == b'\n').count()),
        None => what,
    }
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

    #[test]
    fn a_mistake_names_its_line_and_the_likely_fix() {
        let error = |text| parse::<Sample>(text, toml::Table::new()).unwrap_err();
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
                let outcome = decode(&bytes).and_then(|text| parse::<Sample>(&text, toml::Table::new()));
                prop_assert!(outcome.err().is_none_or(|cause| !cause.is_empty()));
            }
        }
    }
}
