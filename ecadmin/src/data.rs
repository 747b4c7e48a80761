//! The commands on single keys, and listing.

use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::Path;
use std::pin::pin;

use anyhow::{Context, Result, bail};
use ebbstore::{Bucket, Condition, Error, Object, Version};
use futures::TryStreamExt;
use serde_json::json;
use tokio::fs::File;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::output::{Output, plain, printed};
use crate::tree::Draft;

#[derive(Debug, thiserror::Error)]
#[error("key not found: {0:?}")]
pub struct NotFound(String);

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
    let unreadable = || format!("cannot read {}", named(file).unwrap_or(Path::new("stdin")).display());
    let upload = match named(file) {
        Some(path) => bucket.upload(key, File::open(path).await.with_context(unreadable)?).await,
        None => bucket.upload(key, tokio::io::stdin()).await,
    };
    if let Err(Error::Source(cause)) = &upload {
        bail!("{}: {cause}", unreadable());
    }
    let version = upload?.commit(condition).await?.version;
    out.print(&json!({ "version": version.to_string() }), || format!("version {version}"))
}

/// The outer error is the cluster's, and the inner one the sink's. Returns the number of bytes.
pub async fn download(
    object: &Object,
    range: Range<u64>,
    mut sink: impl AsyncWrite + Unpin,
) -> Result<io::Result<u64>, Error> {
    let (mut pieces, mut bytes) = (object.read(range), 0);
    while let Some(piece) = pieces.try_next().await? {
        bytes += piece.len() as u64;
        if let Err(error) = sink.write_all(&piece).await {
            return Ok(Err(error));
        }
    }
    Ok(sink.flush().await.map(|()| bytes))
}

/// A regular file is replaced whole or not at all. Anything else, such as a pipe, is written as it is.
async fn save(object: &Object, range: Range<u64>, path: &Path) -> Result<u64> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    if path.symlink_metadata().is_ok_and(|it| !it.is_file()) {
        return Ok(download(object, range, File::create(&path).await?).await??);
    }
    let (dir, name) = path.parent().zip(path.file_name()).context("it is not the name of a file")?;
    let (draft, file) = Draft::begin(File::open(dir).await?.into_std().await.into(), name)?;
    let bytes = download(object, range, File::from(file)).await??;
    Ok(draft.keep().map(|()| bytes)?)
}

pub async fn get(bucket: &Bucket, key: &str, range: Range<u64>, file: Option<&Path>, out: Output) -> Result<()> {
    let object = bucket.open(key).await?.ok_or_else(|| NotFound(key.to_owned()))?;
    let Some(path) = named(file) else {
        return printed(download(&object, range, tokio::io::stdout()).await?.map(drop));
    };
    let size = save(&object, range, path).await.with_context(|| format!("cannot write {}", path.display()))?;
    out.print(&json!({ "version": object.stat().version.to_string(), "size": size }), String::new)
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
