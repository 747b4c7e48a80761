//! `import` and `export`: a tree of files as keys.

mod confined;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use confined::ConfinedDir;
pub use confined::Draft;
use ebbstore::{Bucket, Entry, Error};
use futures::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;
use tokio::fs::File;
use tokio::task::spawn_blocking;
use walkdir::{DirEntry, WalkDir};

use crate::data::download;
use crate::output::{Output, counted, note, plain, progress, size};

/// Each has up to 6 MiB under way, so this many stay within what a node takes at once.
const IN_FLIGHT: usize = 8;

enum Fate {
    Copied {
        bytes: u64,
    },
    Skipped(Skipped),
    /// The key marks a folder, or was deleted between the listing and the read.
    Nothing,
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
    let file = match File::open(path).await {
        Ok(file) => file,
        Err(error) => return skipped(path, error),
    };
    match async { bucket.upload(&format!("{prefix}{relative}"), file).await?.commit(None).await }.await {
        Err(Error::Invalid(reason) | Error::Source(reason)) => skipped(path, reason),
        outcome => {
            outcome.map(|stat| Fate::Copied { bytes: stat.size }).with_context(|| plain(&path.to_string_lossy()))
        }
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
    let Some(object) = bucket.open(&key).await.with_context(|| plain(&key))? else { return Ok(Fate::Nothing) };
    // S3's tools mark a folder in this way.
    if object.stat().size == 0 && key.ends_with('/') {
        let made = relative.strip_suffix('/').map_or(Ok(()), |dir| root.make(dir));
        return made.map_or_else(|error| skipped(&key, error), |()| Ok(Fate::Nothing));
    }
    let (draft, file) = match spawn_blocking(move || root.draft(&relative)).await? {
        Ok(opened) => opened,
        Err(error) => return skipped(&key, error),
    };
    match download(&object, 0..u64::MAX, File::from(file)).await {
        Err(error @ Error::Incomplete(_)) => skipped(&key, error),
        outcome => match outcome.with_context(|| plain(&key))?.and_then(|bytes| draft.keep().map(|()| bytes)) {
            Ok(bytes) => Ok(Fate::Copied { bytes }),
            Err(error) => skipped(&key, error),
        },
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
            Fate::Nothing => {}
        }
        bar.inc(1);
        bar.set_message(format!("{} {verb}", size(summary.bytes)));
    }
    drop(bar);
    out.print(&summary, || format!("{verb} {}, {}", counted(summary.files, "file"), size(summary.bytes)))?;
    ensure!(summary.skipped.is_empty(), "skipped {}", counted(summary.skipped.len() as u64, "file"));
    Ok(())
}
