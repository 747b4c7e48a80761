//! `put`, `get`, `stat`, `delete` and `list`: the commands under "Data" in `docs/cli.md`.

use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::Path;
use std::pin::pin;

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use ebbstore::{Bucket, Condition, Entry, Error, Object, Version};
use futures::TryStreamExt;
use serde_json::json;
use tokio::fs::File;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::output::{Output, check_stdout, printable};
use crate::tree::PendingFile;

/// The key has no value. This is a type of its own because it has an exit code of its own.
#[derive(Debug, thiserror::Error)]
#[error("key not found: {0:?}")]
pub struct NotFound(String);

/// The condition that `--if-version` or `--if-absent` puts on a write.
pub fn condition(if_version: Option<Version>, if_absent: bool) -> Option<Condition> {
    match if_version {
        Some(version) => Some(Condition::Version(version)),
        None if if_absent => Some(Condition::Absent),
        None => None,
    }
}

/// The part of a value that `--offset` and `--length` ask for. It may reach past the value's end.
pub fn byte_range(offset: ByteSize, length: Option<ByteSize>) -> Range<u64> {
    let end = match length {
        Some(length) => offset.0.saturating_add(length.0),
        None => u64::MAX,
    };
    offset.0..end
}

/// The file that an argument names. `-` stands for stdin or stdout, just as no argument does.
fn named_file(argument: Option<&Path>) -> Option<&Path> {
    argument.filter(|path| *path != Path::new("-"))
}

pub async fn put(
    bucket: &Bucket,
    key: &str,
    file: Option<&Path>,
    condition: Option<Condition>,
    out: Output,
) -> Result<()> {
    let file = named_file(file);
    let cannot_read = || format!("cannot read {}", file.unwrap_or(Path::new("stdin")).display());
    let uploaded = match file {
        Some(path) => {
            let source = File::open(path).await.with_context(cannot_read)?;
            bucket.upload(key, source).await
        }
        None => bucket.upload(key, tokio::io::stdin()).await,
    };
    let upload = match uploaded {
        Ok(upload) => upload,
        Err(Error::Source(cause)) => bail!("{}: {cause}", cannot_read()),
        Err(error) => return Err(error.into()),
    };

    let version = upload.commit(condition).await?.version;
    out.print(&json!({ "version": version.to_string() }), || format!("version {version}"))
}

pub async fn get(bucket: &Bucket, key: &str, range: Range<u64>, file: Option<&Path>, out: Output) -> Result<()> {
    let object = bucket.open(key).await?.ok_or_else(|| NotFound(key.to_owned()))?;

    let Some(path) = named_file(file) else {
        return match download(&object, range, tokio::io::stdout()).await {
            Ok(_) => Ok(()),
            Err(DownloadError::Read(error)) => Err(error.into()),
            Err(DownloadError::Write(error)) => check_stdout(Err(error)),
        };
    };

    let size = save(&object, range, path).await.with_context(|| format!("cannot write {}", path.display()))?;
    out.print(&json!({ "version": object.stat().version.to_string(), "size": size }), String::new)
}

/// Writes part of an object to `path`, and returns the number of bytes.
///
/// A regular file is replaced whole or not at all. Anything else, such as a pipe, is written to directly.
async fn save(object: &Object, range: Range<u64>, path: &Path) -> Result<u64> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;

    let is_special = path.symlink_metadata().is_ok_and(|metadata| !metadata.is_file());
    if is_special {
        let sink = File::create(&path).await?;
        return download(object, range, sink).await.map_err(DownloadError::into_cause);
    }

    let (Some(dir), Some(name)) = (path.parent(), path.file_name()) else {
        bail!("it is not the name of a file");
    };
    let dir = File::open(dir).await?.into_std().await;
    let (pending, file) = PendingFile::create(dir.into(), name)?;
    let bytes = download(object, range, File::from(file)).await.map_err(DownloadError::into_cause)?;
    pending.commit()?;
    Ok(bytes)
}

/// Which end of a download has failed.
pub enum DownloadError {
    /// The cluster did not deliver the object.
    Read(Error),
    /// The sink did not take it.
    Write(io::Error),
}

impl DownloadError {
    fn into_cause(self) -> anyhow::Error {
        match self {
            DownloadError::Read(error) => error.into(),
            DownloadError::Write(error) => error.into(),
        }
    }
}

/// Streams part of an object into `sink`, and returns the number of bytes.
pub async fn download(
    object: &Object,
    range: Range<u64>,
    mut sink: impl AsyncWrite + Unpin,
) -> Result<u64, DownloadError> {
    let mut pieces = object.read(range);
    let mut bytes = 0;
    while let Some(piece) = pieces.try_next().await.map_err(DownloadError::Read)? {
        bytes += piece.len() as u64;
        sink.write_all(&piece).await.map_err(DownloadError::Write)?;
    }
    sink.flush().await.map_err(DownloadError::Write)?;
    Ok(bytes)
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

/// Prints the keys as their pages arrive, so that a listing of any length takes little memory.
pub async fn list(bucket: &Bucket, prefix: &str, out: Output) -> Result<()> {
    let mut entries = pin!(bucket.list(prefix));
    let mut listing = Listing { stdout: BufWriter::new(io::stdout().lock()), json: out.json, is_empty: true };
    while let Some(entry) = entries.try_next().await? {
        if let Err(error) = listing.print(&entry) {
            return check_stdout(Err(error));
        }
    }
    check_stdout(listing.finish())
}

/// A listing that is being printed, with one entry on each line.
struct Listing {
    stdout: BufWriter<io::StdoutLock<'static>>,
    /// Whether the entries form a JSON array.
    json: bool,
    /// True until the first entry is printed.
    is_empty: bool,
}

impl Listing {
    fn print(&mut self, entry: &Entry) -> io::Result<()> {
        let separator = if self.is_empty { "[" } else { "," };
        self.is_empty = false;
        if self.json {
            write!(self.stdout, "{separator}\n  {}", json!({ "key": entry.key, "size": entry.size }))
        } else {
            writeln!(self.stdout, "{:>8}  {}", entry.size, printable(&entry.key))
        }
    }

    fn finish(mut self) -> io::Result<()> {
        if self.json {
            let end = if self.is_empty { "[]\n" } else { "\n]\n" };
            self.stdout.write_all(end.as_bytes())?;
        }
        self.stdout.flush()
    }
}
