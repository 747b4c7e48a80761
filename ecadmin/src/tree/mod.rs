//! `import` and `export`: copy a tree of files to keys, and back. See "Data" in `docs/cli.md`.
//!
//! Both go on past a file that cannot be copied, and stop only if the cluster fails.

mod confined;
mod export;
mod import;

use std::path::Path;
use std::pin::pin;

use anyhow::{Context, Result, ensure};
pub use confined::PendingFile;
pub use export::export;
use futures::{Stream, StreamExt};
pub use import::import;
use indicatif::ProgressBar;
use serde::Serialize;

use crate::output::{Output, counted, note, printable, size};

/// Each file has up to 6 MiB under way, so this many stay within what a node takes at once.
const FILES_AT_ONCE: usize = 8;

/// What became of one file or key.
enum Outcome {
    Copied {
        bytes: u64,
    },
    Skipped(Skipped),
    /// The key only marks a folder, or was deleted between the listing and the read.
    NothingToCopy,
}

impl Outcome {
    fn skipped(path: impl AsRef<Path>, reason: impl ToString) -> Outcome {
        let path = path.as_ref().to_string_lossy().into_owned();
        Outcome::Skipped(Skipped { path, reason: reason.to_string() })
    }
}

/// A file or a key that could not be copied.
#[derive(Serialize)]
struct Skipped {
    /// The file's path in an import, and the key in an export.
    path: String,
    reason: String,
}

/// The JSON of both commands. `files` and `bytes` count what was copied.
#[derive(Default, Serialize)]
struct Summary {
    files: u64,
    bytes: u64,
    skipped: Vec<Skipped>,
}

/// Drives the copies to their end, and prints the summary. It then fails if anything was skipped.
///
/// An error in `copies` is a failure of the cluster, and ends the command. `verb` is "imported" or "exported".
async fn run_copies(
    copies: impl Stream<Item = Result<Outcome>>,
    progress: ProgressBar,
    verb: &str,
    out: Output,
) -> Result<()> {
    let mut copies = pin!(copies);
    let mut summary = Summary::default();
    while let Some(outcome) = copies.next().await {
        let outcome = outcome.with_context(|| format!("stopped with {} {verb}", counted(summary.files, "file")))?;
        match outcome {
            Outcome::Copied { bytes } => {
                summary.files += 1;
                summary.bytes += bytes;
            }
            Outcome::Skipped(skipped) => {
                let message = printable(&format!("skipped {}: {}", skipped.path, skipped.reason));
                progress.suspend(|| note(message));
                summary.skipped.push(skipped);
            }
            Outcome::NothingToCopy => {}
        }
        progress.inc(1);
        progress.set_message(format!("{} {verb}", size(summary.bytes)));
    }
    drop(progress);

    out.print(&summary, || format!("{verb} {}, {}", counted(summary.files, "file"), size(summary.bytes)))?;
    ensure!(summary.skipped.is_empty(), "skipped {}", counted(summary.skipped.len() as u64, "file"));
    Ok(())
}
