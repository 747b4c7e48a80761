//! `import`: stores every regular file under a directory.

use std::path::Path;

use anyhow::{Context, Result};
use ebbstore::{Bucket, Error};
use futures::StreamExt;
use tokio::fs::File;
use walkdir::{DirEntry, WalkDir};

use super::{FILES_AT_ONCE, Outcome, run_copies};
use crate::output::{Output, printable, progress_bar};

/// The key of a file is `prefix` followed by its path relative to `dir`.
pub async fn import(bucket: &Bucket, dir: &Path, prefix: &str, out: Output) -> Result<()> {
    // The walk would only skip a directory that it cannot read, but for this one that is an error.
    dir.read_dir().with_context(|| format!("cannot read the directory {}", dir.display()))?;

    let progress = progress_bar(files_under(dir).count() as u64, "");
    let copies = futures::stream::iter(files_under(dir)).map(|entry| async move {
        match entry {
            Ok(entry) => import_file(bucket, dir, prefix, entry).await,
            Err(error) => Ok(Outcome::skipped(error.path().unwrap_or(dir), &error)),
        }
    });
    run_copies(copies.buffer_unordered(FILES_AT_ONCE), progress, "imported", out).await
}

/// Walks the tree in the order of the names, and yields all but the directories. It follows no link in the tree.
fn files_under(dir: &Path) -> impl Iterator<Item = Result<DirEntry, walkdir::Error>> {
    let entries = WalkDir::new(dir).min_depth(1).sort_by_file_name().into_iter();
    entries.filter(|entry| match entry {
        Ok(entry) => !entry.file_type().is_dir(),
        Err(_) => true,
    })
}

async fn import_file(bucket: &Bucket, dir: &Path, prefix: &str, entry: DirEntry) -> Result<Outcome> {
    let path = entry.path();
    if entry.file_type().is_symlink() {
        return Ok(Outcome::skipped(path, "it is a symbolic link"));
    }

    if !entry.file_type().is_file() {
        return Ok(Outcome::skipped(path, "it is not a regular file"));
    }

    let Some(relative) = path.strip_prefix(dir)?.to_str() else {
        return Ok(Outcome::skipped(path, "its name is not UTF-8"));
    };

    let file = match File::open(path).await {
        Ok(file) => file,
        Err(error) => return Ok(Outcome::skipped(path, error)),
    };

    match store(bucket, &format!("{prefix}{relative}"), file).await {
        Ok(bytes) => Ok(Outcome::Copied { bytes }),
        // These are faults of this one file: it makes no valid key or value, or it cannot be read.
        Err(Error::Invalid(reason) | Error::Source(reason)) => Ok(Outcome::skipped(path, reason)),
        Err(error) => Err(error).context(printable(&path.to_string_lossy())),
    }
}

/// Returns the number of bytes that it has stored.
async fn store(bucket: &Bucket, key: &str, file: File) -> Result<u64, Error> {
    let upload = bucket.upload(key, file).await?;
    Ok(upload.commit(None).await?.size)
}
