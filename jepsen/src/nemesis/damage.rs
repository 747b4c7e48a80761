//! Damages the files of one data node's store, as a failing disk would.
//!
//! A round has a single failing disk. Two could take every copy of a value between them, and no store survives that.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use ebb_faulty_disk::{Faults, Unreadable};
use rand::RngExt;
use rand::seq::IndexedRandom;
use walkdir::WalkDir;

use super::Nemesis;
use crate::cluster::{COORDINATORS, Server};

/// The most files that one fault damages.
const MOST_FILES: usize = 3;
const SECTOR_BYTES: u64 = 4096;

impl<'a> Nemesis<'a> {
    /// The node with the failing disk. It has rank 1 at first, and so is the only awake home of many partitions.
    fn failing_node(&self) -> &'a Server {
        &self.cluster.servers[COORDINATORS]
    }

    /// Picks a few of the failing node's files that hold records.
    fn choose_files(&mut self) -> Vec<PathBuf> {
        let entries = WalkDir::new(self.failing_node().store_dir()).sort_by_file_name().into_iter().flatten();
        let files = entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path);
        let with_records: Vec<PathBuf> = files.filter(|path| holds_records(path)).collect();
        let count = self.rng.random_range(1..=MOST_FILES);
        with_records.sample(self.rng, count).cloned().collect()
    }

    pub(super) fn flip_bytes(&mut self) -> Result<String> {
        let mut flipped = Vec::new();
        for path in self.choose_files() {
            match flip_one_byte(&path, self.rng.random()) {
                Ok(offset) => flipped.push(format!("{} at {offset}", short_name(&path))),
                // The server has deleted the file meanwhile, or has only just begun it.
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {}
                Err(error) => return Err(error.into()),
            }
        }

        let name = &self.failing_node().name;
        if flipped.is_empty() {
            return Ok(format!("{}: {name} has no file to damage", super::REFUSED));
        }
        Ok(format!("{name}: {}", flipped.join(", ")))
    }

    /// Makes a sector of one file unreadable until the fault ends. The faults of that disk's speed end early with it.
    pub(super) fn fail_reads(&mut self) -> Result<String> {
        let node = self.failing_node();
        let Some(path) = self.choose_files().pop() else {
            return Ok(format!("{}: {} has no file to damage", super::REFUSED, node.name));
        };
        let length = path.metadata().map_or(0, |metadata| metadata.len());
        let start = self.rng.random_range(0..=length / SECTOR_BYTES) * SECTOR_BYTES;

        let unreadable = Unreadable { path_ending: short_name(&path), bytes: start..start + SECTOR_BYTES };
        node.faulty_disk().set(&Faults { unreadable: Some(unreadable), ..Faults::default() })?;
        Ok(format!("{}: {} at {start}", node.name, short_name(&path)))
    }
}

/// Whether this is one of RocksDB's tables or blob files, or the file of a large value.
fn holds_records(path: &Path) -> bool {
    let is_rocksdbs = path.extension().is_some_and(|extension| extension == "sst" || extension == "blob");
    is_rocksdbs || path.ancestors().any(|folder| folder.ends_with("values"))
}

fn short_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// Inverts the byte at `place`, which is from 0 to 1, in a way that outlasts a power cut. Returns its offset.
fn flip_one_byte(path: &Path, place: f64) -> io::Result<u64> {
    let file = File::options().read(true).write(true).open(path)?;
    let offset = (file.metadata()?.len() as f64 * place) as u64;
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset)?;
    file.write_all_at(&[!byte[0]], offset)?;
    file.sync_data()?;
    Ok(offset)
}
