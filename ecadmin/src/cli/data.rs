//! The commands on single keys, and listing.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::pin::pin;

use anyhow::{Context, Result};
use ebbstore::{Bucket, Condition, MAX_VALUE_BYTES, Version};
use futures::TryStreamExt;
use serde_json::json;

use super::output::{Output, plain, printed};

#[derive(Debug, thiserror::Error)]
#[error("key not found: {0:?}")]
pub struct NotFound(String);

/// Reads one byte past the limit at most, which is enough for the value to be refused.
pub fn read_value(source: impl Read) -> io::Result<Vec<u8>> {
    let mut value = Vec::new();
    source.take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value)?;
    Ok(value)
}

/// `-` stands for stdin or stdout, like no file at all.
fn named(file: Option<&Path>) -> Option<&Path> {
    file.filter(|path| *path != Path::new("-"))
}

pub async fn put(
    bucket: &Bucket,
    key: &str,
    file: Option<&Path>,
    condition: Option<Condition>,
    out: Output,
) -> Result<()> {
    let value = match named(file).map(Path::to_owned) {
        Some(path) => {
            File::open(&path).and_then(read_value).with_context(|| format!("cannot read {}", path.display()))?
        }
        None => tokio::task::spawn_blocking(|| read_value(io::stdin())).await?.context("cannot read stdin")?,
    };
    let version = match condition {
        Some(condition) => bucket.put_if(key, value, condition).await?,
        None => bucket.put(key, value).await?,
    };
    out.print(&json!({ "version": version.to_string() }), || format!("version {version}"))
}

pub async fn get(bucket: &Bucket, key: &str, file: Option<&Path>, out: Output) -> Result<()> {
    let record = bucket.get(key).await?.ok_or_else(|| NotFound(key.to_owned()))?;
    let Some(path) = named(file) else {
        let mut stdout = io::stdout().lock();
        return printed(stdout.write_all(&record.value).and_then(|()| stdout.flush()));
    };
    fs::write(path, &record.value).with_context(|| format!("cannot write {}", path.display()))?;
    out.print(&json!({ "version": record.version.to_string(), "size": record.value.len() }), String::new)
}

pub async fn stat(bucket: &Bucket, key: &str, out: Output) -> Result<()> {
    let stat = bucket.stat(key).await?.ok_or_else(|| NotFound(key.to_owned()))?;
    let document = json!({ "version": stat.version.to_string(), "size": stat.size });
    out.print(&document, || format!("version {}, {} bytes", stat.version, stat.size))
}

pub async fn delete(bucket: &Bucket, key: &str, if_version: Option<Version>, out: Output) -> Result<()> {
    match if_version {
        Some(version) => bucket.delete_if(key, version).await?,
        None => bucket.delete(key).await?,
    }
    out.print(&json!({ "key": key }), String::new)
}

/// Prints as the pages come, so that a listing of any length takes little memory.
pub async fn list(bucket: &Bucket, prefix: &str, out: Output) -> Result<()> {
    let (mut entries, mut stdout) = (pin!(bucket.list(prefix)), BufWriter::new(io::stdout().lock()));
    let mut is_first = true;
    while let Some(entry) = entries.try_next().await? {
        let written = if out.json {
            let before = if std::mem::take(&mut is_first) { "[" } else { "," };
            write!(stdout, "{before}\n  {}", json!({ "key": entry.key, "size": entry.size }))
        } else {
            writeln!(stdout, "{:>8}  {}", entry.size, plain(&entry.key))
        };
        if written.is_err() {
            return printed(written);
        }
    }
    let end = if !out.json {
        ""
    } else if is_first {
        "[]\n"
    } else {
        "\n]\n"
    };
    printed(stdout.write_all(end.as_bytes()).and_then(|()| stdout.flush()))
}
