use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rocksdb::{BlockBasedOptions, WriteBatch};
use tempfile::TempDir;

use super::witness::Synced;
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

/// Has tables, blob files and two live logs.
fn fill(path: &Path) {
    let db = open(path).unwrap();
    for key in 0..KEYS {
        let mut batch = WriteBatch::default();
        batch.put(key.to_be_bytes(), value(key));
        batch.put_cf(db.cf_handle("other").unwrap(), key.to_be_bytes(), "");
        db.write(batch, true).unwrap();
        if key == KEYS / 2 {
            db.flush().unwrap();
            db.tend().unwrap();
        }
    }
}

/// Returns whether damage was reported. Panics if any went unnoticed.
fn shows_damage(path: &Path, what: &str) -> bool {
    let read_all = || {
        let db = open(path)?;
        for key in 0..KEYS {
            assert_eq!(db.get(key.to_be_bytes())?, Some(value(key)), "{what}");
            assert!(db.get_cf(db.cf_handle("other").unwrap(), key.to_be_bytes())?.is_some(), "{what}");
        }
        Ok(())
    };
    match read_all() {
        Ok(()) => false,
        Err(DiskError::Damaged(_)) => true,
        Err(other) => panic!("{what}: {other}"),
    }
}

#[test]
fn no_file_can_be_cut_flipped_or_removed_unnoticed() {
    let original = TempDir::new().unwrap();
    fill(original.path());
    let files: Vec<_> = fs::read_dir(original.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    for name in &files {
        let (bytes, shown) = (fs::read(original.path().join(name)).unwrap(), name.to_string_lossy());
        let mut harms = vec![("removed".to_owned(), None)];
        for at in (0..8).map(|eighth| bytes.len() * eighth / 8).chain(bytes.len().checked_sub(1)) {
            let mut flipped = bytes.clone();
            flipped.get_mut(at).into_iter().for_each(|byte| *byte ^= 0x10);
            harms.extend([
                (format!("cut at {at}"), Some(bytes[..at].to_vec())),
                (format!("flipped at {at}"), Some(flipped)),
            ]);
        }
        let mut reported = 0;
        for (harm, content) in harms {
            let copy = TempDir::new().unwrap();
            files.iter().for_each(|it| _ = fs::copy(original.path().join(it), copy.path().join(it)).unwrap());
            let path = copy.path().join(name);
            content.map_or_else(|| fs::remove_file(&path), |content| fs::write(&path, content)).unwrap();
            reported += u32::from(shows_damage(copy.path(), &format!("{shown} {harm}")));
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
    bytes.iter_mut().rev().take(1000).for_each(|byte| *byte = 0);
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
    assert!(!Space::open(dir.path(), Some(8192)).unwrap().look().unwrap().is_past_watermark);
    assert_eq!(reserve(), Some(4096));
    assert!(Space::open(dir.path(), Some(u64::MAX)).unwrap().look().unwrap().is_past_watermark);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_a_witness_reads_back_or_not_at_all(sequence: u64, manifest: (u64, u64), at in 0..32usize, flip in 1..=255u8) {
        let synced = Synced { sequence, manifest };
        let mut bytes = synced.encode();
        prop_assert_eq!(Synced::decode(&bytes), Some(synced));
        prop_assert_eq!(Synced::decode(&bytes[..at]), None);
        bytes[at] ^= flip;
        prop_assert_eq!(Synced::decode(&bytes), None);
    }
}
