//! Finds a server's files, and damages them as a failing disk would.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use super::Cluster;

#[derive(Clone, Copy, Debug)]
pub enum Harm {
    /// Inverts a few bytes in the middle of the file.
    Flip,
    /// Inverts a few bytes near its start, where a table has its first keys.
    FlipFirstBlock,
    Truncate,
}

/// Changes the file in place, so that a server which has it open sees the damage too.
pub fn harm(path: &Path, harm: Harm) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let middle = file.metadata().unwrap().len() / 2;
    let flip_at = |offset| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes, offset).unwrap();
        file.write_all_at(&bytes.map(|byte| !byte), offset).unwrap();
    };
    match harm {
        Harm::Flip => flip_at(middle),
        Harm::FlipFirstBlock => flip_at(16),
        Harm::Truncate => file.set_len(middle).unwrap(),
    }
}

/// The largest file in `dir` whose name contains `kind`.
pub fn largest(dir: &Path, kind: &str) -> PathBuf {
    let files = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let files = files.filter(|path| path.file_name().unwrap().to_str().unwrap().contains(kind));
    files.max_by_key(|path| path.metadata().unwrap().len()).unwrap()
}

/// The file in which a node keeps this large value.
pub fn value_file(cluster: &Cluster, node: &str, value: &[u8]) -> Option<PathBuf> {
    let entries = WalkDir::new(cluster.path(&format!("dev/{node}/store/values"))).into_iter().flatten();
    entries.map(walkdir::DirEntry::into_path).find(|path| fs::read(path).is_ok_and(|bytes| bytes == value))
}

/// The table that a stopped node has written last in one of its column families.
pub fn newest_table(cluster: &Cluster, node: &str, family: &str) -> PathBuf {
    let store = cluster.path(&format!("dev/{node}/store"));
    let options = rocksdb::Options::default();
    let families = rocksdb::DB::list_cf(&options, &store).unwrap();
    let tables = rocksdb::DB::open_cf_for_read_only(&options, &store, families, false).unwrap().live_files().unwrap();

    // A family that has been rewritten has a suffix to its name.
    let of_family = tables.into_iter().filter(|table| table.column_family_name.starts_with(family));
    store.join(of_family.map(|table| table.name).max().unwrap().trim_start_matches('/'))
}

/// Leaves all that the nodes have stored in table and blob files, and nothing of it in their logs or their caches.
pub fn restart_twice(cluster: &Cluster) {
    for _ in 0..2 {
        cluster.run("dev down");
        cluster.run("dev up");
        cluster.run("wait");
    }
}
