//! `export`: writes the keys that have a prefix as files under a directory.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use ebbstore::{Bucket, Entry, Error};
use futures::TryStreamExt;
use tokio::fs::File;
use tokio::task::spawn_blocking;

use super::confined::ConfinedDir;
use super::{FILES_AT_ONCE, Outcome, run_copies};
use crate::data::{DownloadError, download};
use crate::output::{Output, printable, spinner};

/// The path of a file, relative to `dir`, is its key without `prefix`.
pub async fn export(bucket: &Bucket, dir: &Path, prefix: &str, out: Output) -> Result<()> {
    let root = ConfinedDir::create(dir).with_context(|| format!("cannot write to the directory {}", dir.display()))?;
    let root = Arc::new(root);

    let mut conflicts = PathConflicts { prefix, earlier_keys: Vec::new() };
    let copies = bucket.list(prefix).err_into().map_ok(|Entry { key, .. }| {
        // This runs in key order, whereas the copies run side by side.
        let conflict = conflicts.check_next(&key);
        let root = root.clone();
        async move {
            if let Some(file) = conflict {
                let reason = format!("the key {file:?} is a file where this one needs a directory");
                return Ok(Outcome::skipped(&key, reason));
            }
            export_key(bucket, root, prefix, key).await
        }
    });
    run_copies(copies.try_buffer_unordered(FILES_AT_ONCE), spinner(""), "exported", out).await
}

/// Finds the keys that need a directory where another key is a file, as `a/b` does beside `a`.
///
/// It must be given the keys in order, because a file then comes before every key below it.
struct PathConflicts<'a> {
    /// The prefix that is being exported.
    prefix: &'a str,
    /// The keys so far that the latest key starts with, itself included. No other can be above a later key.
    earlier_keys: Vec<String>,
}

impl PathConflicts<'_> {
    /// Takes the next key, and returns the earlier key whose file is in its way, if there is one.
    fn check_next(&mut self, key: &str) -> Option<String> {
        self.earlier_keys.retain(|earlier| key.starts_with(earlier));
        let conflict = self.earlier_keys.iter().find(|earlier| self.is_file_above(earlier, key)).cloned();
        self.earlier_keys.push(key.to_owned());
        conflict
    }

    /// `key` must start with `earlier`.
    fn is_file_above(&self, earlier: &str, key: &str) -> bool {
        // A key that is the prefix itself has an empty path, so it makes no file.
        let has_path = earlier.len() > self.prefix.len();
        has_path && key[earlier.len()..].starts_with('/')
    }
}

async fn export_key(bucket: &Bucket, root: Arc<ConfinedDir>, prefix: &str, key: String) -> Result<Outcome> {
    let relative = key.strip_prefix(prefix).unwrap_or_default().to_owned();
    if relative.starts_with('/') {
        return Ok(Outcome::skipped(&key, format!("its path would be absolute; --prefix {prefix}/ exports it")));
    }

    let Some(object) = bucket.open(&key).await.with_context(|| printable(&key))? else {
        return Ok(Outcome::NothingToCopy);
    };

    // S3's tools mark a folder with an empty value under a key that ends in a slash.
    if object.stat().size == 0 && key.ends_with('/') {
        return Ok(export_folder(&root, &key, &relative));
    }

    let (pending, file) = match spawn_blocking(move || root.create_file(&relative)).await? {
        Ok(created) => created,
        Err(error) => return Ok(Outcome::skipped(&key, error)),
    };

    let bytes = match download(&object, 0..u64::MAX, File::from(file)).await {
        Ok(bytes) => bytes,
        Err(DownloadError::Write(error)) => return Ok(Outcome::skipped(&key, error)),
        Err(DownloadError::Read(error @ Error::Incomplete(_))) => return Ok(Outcome::skipped(&key, error)),
        Err(DownloadError::Read(error)) => return Err(error).context(printable(&key)),
    };

    match pending.commit() {
        Ok(()) => Ok(Outcome::Copied { bytes }),
        Err(error) => Ok(Outcome::skipped(&key, error)),
    }
}

fn export_folder(root: &ConfinedDir, key: &str, relative: &str) -> Outcome {
    // If the slash belongs to the prefix, the key marks the top directory, which exists.
    let Some(dir) = relative.strip_suffix('/') else { return Outcome::NothingToCopy };
    match root.create_dirs(dir) {
        Ok(()) => Outcome::NothingToCopy,
        Err(error) => Outcome::skipped(key, error),
    }
}
