//! Harms the files of a real database, and checks that no harm goes unnoticed.

use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rocksdb::{BlockBasedOptions, WriteBatch};
use tempfile::TempDir;

use super::witness::{Manifest, Synced};
use super::*;

const KEYS: u32 = 60;

fn open(path: &Path) -> Result<Database, DiskError> {
    let mut options = options(BlockBasedOptions::default());
    options.set_enable_blob_files(true);
    options.set_min_blob_size(100);
    Database::open(path, &options, &[("default", &options), ("other", &options)], Some(0))
}

fn value(key: u32) -> Vec<u8> {
    key.to_string().repeat(key as usize * 3 + 1).into_bytes()
}

/// Makes a database that has tables, blob files and two live logs.
fn fill(path: &Path) {
    let db = open(path).unwrap();
    for key in 0..KEYS {
        let mut batch = WriteBatch::default();
        batch.put(key.to_be_bytes(), value(key));
        batch.put_cf(&db.cf_handle("other").unwrap(), key.to_be_bytes(), "");
        db.write(batch, true).unwrap();
        if key == KEYS / 2 {
            db.flush().unwrap();
            db.maintain().unwrap();
        }
    }
}

/// Returns whether damage was reported. Panics if any went unnoticed.
fn shows_damage(path: &Path, what: &str) -> bool {
    let read_all = || {
        let db = open(path)?;
        for key in 0..KEYS {
            assert_eq!(db.get(key.to_be_bytes())?, Some(value(key)), "{what}");
            assert!(db.get_cf(&db.cf_handle("other").unwrap(), key.to_be_bytes())?.is_some(), "{what}");
        }
        Ok(())
    };
    match read_all() {
        Ok(()) => false,
        Err(DiskError::Damaged(_)) => true,
        Err(other) => panic!("{what}: {other}"),
    }
}

/// One way to harm a file.
struct Harm {
    name: String,
    /// What the file holds afterwards, or `None` if it is removed.
    contents: Option<Vec<u8>>,
}

/// Removing the file, and cutting it or flipping a bit at each eighth of it and at its end.
fn harms(bytes: &[u8]) -> Vec<Harm> {
    let mut harms = vec![Harm { name: "removed".to_owned(), contents: None }];
    let eighths = (0..8).map(|eighth| bytes.len() * eighth / 8);
    for at in eighths.chain(bytes.len().checked_sub(1)) {
        harms.push(Harm { name: format!("cut at {at}"), contents: Some(bytes[..at].to_vec()) });
        let mut flipped = bytes.to_vec();
        if let Some(byte) = flipped.get_mut(at) {
            *byte ^= 0x10;
        }
        harms.push(Harm { name: format!("flipped at {at}"), contents: Some(flipped) });
    }
    harms
}

#[test]
fn no_file_can_be_cut_flipped_or_removed_unnoticed() {
    let original = TempDir::new().unwrap();
    fill(original.path());
    let files: Vec<_> = fs::read_dir(original.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    for name in &files {
        let shown = name.to_string_lossy();
        let mut reported = 0;
        for harm in harms(&fs::read(original.path().join(name)).unwrap()) {
            let copy = TempDir::new().unwrap();
            for file in &files {
                fs::copy(original.path().join(file), copy.path().join(file)).unwrap();
            }
            let path = copy.path().join(name);
            match harm.contents {
                Some(contents) => fs::write(path, contents).unwrap(),
                None => fs::remove_file(path).unwrap(),
            }
            if shows_damage(copy.path(), &format!("{shown} {}", harm.name)) {
                reported += 1;
            }
        }
        let holds_data = [".log", ".sst", ".blob", "MANIFEST", "CURRENT"].iter().any(|part| shown.contains(part));
        assert_eq!(reported > 0, holds_data, "{shown}");
    }
}

#[test]
fn a_torn_record_that_was_never_synced_is_no_damage() {
    let dir = TempDir::new().unwrap();
    fill(dir.path());
    let mut batch = WriteBatch::default();
    batch.put("unsynced", [7; 2000]);
    open(dir.path()).unwrap().write(batch, false).unwrap();
    let files = fs::read_dir(dir.path()).unwrap().map(|entry| entry.unwrap().path());
    let log = files.filter(|path| path.extension().is_some_and(|it| it == "log")).max().unwrap();
    let mut bytes = fs::read(&log).unwrap();
    for byte in bytes.iter_mut().rev().take(1000) {
        *byte = 0;
    }
    fs::write(log, bytes).unwrap();
    assert!(!shows_damage(dir.path(), "torn") && !shows_damage(dir.path(), "opened again"));
    assert_eq!(open(dir.path()).unwrap().get("unsynced").unwrap(), None);
}

#[test]
fn a_failure_of_the_device_damages_an_open_store_but_does_not_condemn_one_that_is_being_opened() {
    let error = |cause| DiskError::from_words(format!("IO error: While pread offset 0 len 512: 000012.sst: {cause}"));
    assert!(matches!(error("Input/output error"), failed @ DiskError::Failed(_) if failed.damage().is_some()));
    assert_eq!(error("Permission denied").damage(), None);
}

#[test]
fn a_reserve_is_taken_and_the_watermark_is_measured() {
    let dir = TempDir::new().unwrap();
    let reserve = || fs::metadata(dir.path().join(space::FILE)).map(|file| file.len()).ok();
    assert!(!Space::open(dir.path(), Some(8192)).unwrap().measure().unwrap().is_past_watermark);
    assert_eq!(reserve(), Some(4096));
    assert!(Space::open(dir.path(), Some(u64::MAX)).unwrap().measure().unwrap().is_past_watermark);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_a_witness_reads_back_or_not_at_all(
        sequence: u64, number: u64, length: u64, at in 0..32usize, flip in 1..=255u8
    ) {
        let synced = Synced { sequence, manifest: Manifest { number, length } };
        let mut bytes = synced.encode();
        prop_assert_eq!(Synced::decode(&bytes), Some(synced));
        prop_assert_eq!(Synced::decode(&bytes[..at]), None);
        bytes[at] ^= flip;
        prop_assert_eq!(Synced::decode(&bytes), None);
    }
}
