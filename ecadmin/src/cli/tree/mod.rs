//! `import` and `export`: a tree of files as keys.

mod confined;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use confined::ConfinedDir;
use ebbstore::{Bucket, Entry, Error};
use futures::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;
use tokio::task::spawn_blocking;
use walkdir::{DirEntry, WalkDir};

use super::data::read_value;
use super::output::{Output, counted, note, plain, progress, size};

/// With values of 4 MiB, this many stay within what a node takes at once.
const IN_FLIGHT: usize = 12;

enum Fate {
    Copied {
        bytes: u64,
    },
    Skipped(Skipped),
    /// The key was deleted between the listing and the read.
    Gone,
}

#[derive(Serialize)]
struct Skipped {
    path: String,
    reason: String,
}

#[derive(Default, Serialize)]
struct Summary {
    files: u64,
    bytes: u64,
    skipped: Vec<Skipped>,
}

fn skipped(path: impl AsRef<Path>, reason: impl ToString) -> Result<Fate> {
    Ok(Fate::Skipped(Skipped { path: path.as_ref().to_string_lossy().into_owned(), reason: reason.to_string() }))
}

pub async fn import(bucket: &Bucket, dir: &Path, prefix: &str, out: Output) -> Result<()> {
    dir.read_dir().with_context(|| format!("cannot read the directory {}", dir.display()))?;
    let walk = || {
        let entries = WalkDir::new(dir).min_depth(1).sort_by_file_name().into_iter();
        entries.filter(|entry| !entry.as_ref().is_ok_and(|entry| entry.file_type().is_dir()))
    };
    let fates = futures::stream::iter(walk()).map(|entry| async move {
        match entry {
            Ok(entry) => import_file(bucket, dir, prefix, entry).await,
            Err(error) => skipped(error.path().unwrap_or(dir), &error),
        }
    });
    summarise(fates.buffer_unordered(IN_FLIGHT), Some(walk().count() as u64), "imported", out).await
}

async fn import_file(bucket: &Bucket, dir: &Path, prefix: &str, entry: DirEntry) -> Result<Fate> {
    let path = entry.path();
    if entry.file_type().is_symlink() {
        return skipped(path, "it is a symbolic link");
    } else if !entry.file_type().is_file() {
        return skipped(path, "it is not a regular file");
    }
    let Some(relative) = path.strip_prefix(dir)?.to_str() else { return skipped(path, "its name is not UTF-8") };
    let source = path.to_owned();
    let value = match spawn_blocking(|| File::open(source).and_then(read_value)).await? {
        Ok(value) => value,
        Err(error) => return skipped(path, error),
    };
    let bytes = value.len() as u64;
    match bucket.put(&format!("{prefix}{relative}"), value).await {
        Err(Error::Invalid(reason)) => skipped(path, reason),
        outcome => outcome.map(|_| Fate::Copied { bytes }).with_context(|| plain(&path.to_string_lossy())),
    }
}

pub async fn export(bucket: &Bucket, dir: &Path, prefix: &str, out: Output) -> Result<()> {
    let root =
        Arc::new(ConfinedDir::create(dir).with_context(|| format!("cannot write to the directory {}", dir.display()))?);
    // The keys so far that the current one starts with. In key order, a file comes before all below it.
    let mut above: Vec<String> = Vec::new();
    let fates = bucket.list(prefix).err_into().map_ok(|Entry { key, .. }| {
        above.retain(|earlier| key.starts_with(earlier));
        let is_in_the_way = |earlier: &&String| key[earlier.len()..].starts_with('/') && earlier.len() > prefix.len();
        let (clash, root) = (above.iter().find(is_in_the_way).cloned(), root.clone());
        above.push(key.clone());
        async move {
            match clash {
                Some(file) => skipped(&key, format!("the key {file:?} is a file where this one needs a directory")),
                None => export_key(bucket, root, prefix, key).await,
            }
        }
    });
    summarise(fates.try_buffer_unordered(IN_FLIGHT), None, "exported", out).await
}

async fn export_key(bucket: &Bucket, root: Arc<ConfinedDir>, prefix: &str, key: String) -> Result<Fate> {
    let relative = key.strip_prefix(prefix).unwrap_or_default().to_owned();
    if relative.starts_with('/') {
        return skipped(&key, format!("its path would be absolute; --prefix {prefix}/ exports it"));
    }
    let Some(record) = bucket.get(&key).await.with_context(|| plain(&key))? else { return Ok(Fate::Gone) };
    let bytes = record.value.len() as u64;
    match spawn_blocking(move || root.write(&relative, &record.value)).await? {
        Ok(()) => Ok(Fate::Copied { bytes }),
        Err(error) => skipped(&key, error),
    }
}

/// Goes on past a file that cannot be copied, but stops if the cluster fails.
async fn summarise(fates: impl Stream<Item = Result<Fate>>, total: Option<u64>, verb: &str, out: Output) -> Result<()> {
    let (mut fates, mut summary, bar) = (std::pin::pin!(fates), Summary::default(), progress(total, ""));
    while let Some(fate) = fates.next().await {
        match fate.with_context(|| format!("stopped with {} {verb}", counted(summary.files, "file")))? {
            Fate::Copied { bytes } => (summary.files, summary.bytes) = (summary.files + 1, summary.bytes + bytes),
            Fate::Skipped(skipped) => {
                bar.suspend(|| note(plain(&format!("skipped {}: {}", skipped.path, skipped.reason))));
                summary.skipped.push(skipped);
            }
            Fate::Gone => {}
        }
        bar.inc(1);
        bar.set_message(format!("{} {verb}", size(summary.bytes)));
    }
    drop(bar);
    out.print(&summary, || format!("{verb} {}, {}", counted(summary.files, "file"), size(summary.bytes)))?;
    ensure!(summary.skipped.is_empty(), "skipped {}", counted(summary.skipped.len() as u64, "file"));
    Ok(())
}
