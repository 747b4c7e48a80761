//! Bad blocks in RocksDB's own files, and the rewrite that mends them.

use std::sync::atomic::{AtomicBool, Ordering};

use ebb_common::{TokenRange, Version};
use ebb_disk::DiskError;
use ebb_replication::{DiskBatch, Operation, Purge, Query, Sweep};
use rocksdb::IteratorMode;

use super::harm::{KEYS, Part, Spot, compact, damaged_store, flush, layered_store, mend_all, move_all_blobs};
use super::{files, key, large, open, reopen, run, scrub_all, stored, write};
use crate::layout::{Family, Head, meta};
use crate::upgrade::HeadsFilled;
use crate::{Need, Store};

#[test]
fn a_bad_data_block_costs_only_the_values_in_it_and_uncovers_nothing() {
    for family in Family::MENDABLE {
        println!("in {}", family.name());
        let (dir, store, mut model) = damaged_store(&[(family, Part::Data)]);
        let lost = model.check_reads(&store).len();
        assert_eq!(lost > 0, family == Family::Records);
        assert!(lost < 100, "{lost} values are lost");
        model.check_pages(&store);
        scrub_all(&store);
        assert!(store.is_mending());

        // Writes need the old heads, whichever family is damaged.
        model.change(&store, 0..KEYS, 1);
        mend_all(&store);
        assert_eq!(store.mended_families(), 1);
        drop(store);
        model.heal_and_check(&reopen(&dir));
    }
}

#[test]
fn a_bad_blob_costs_one_value_and_no_rewrite() {
    let (_dir, store, model) = damaged_store(&[(Family::Records, Part::Blob)]);
    scrub_all(&store);
    assert_eq!(store.take_loss_changes().len(), 1);
    assert_eq!(model.heal_and_check(&store), 1);

    // Once it is healed, its file can be rewritten too.
    move_all_blobs(&store);
    assert_eq!((model.heal_and_check(&store), store.mended_families()), (0, 0));
}

#[test]
fn a_table_whose_index_is_bad_is_mended_while_the_store_opens_if_that_costs_no_value() {
    for family in Family::MENDABLE.into_iter().filter(|&family| family != Family::Records) {
        println!("in {}", family.name());
        let (_dir, store, model) = damaged_store(&[(family, Part::Index)]);
        scrub_all(&store);
        mend_all(&store);
        assert_eq!(store.mended_families(), 1);
        assert_eq!(model.heal_and_check(&store), 0);
    }
}

#[test]
fn a_table_of_records_that_does_not_open_leaves_the_store_closed_and_whole() {
    let (dir, store, model) = layered_store();
    let spot = Spot::find(dir.path(), &store, Family::Records, Part::Index);
    drop(store);
    spot.flip();
    assert!(matches!(Store::open(dir.path(), Some(0)), Err(DiskError::Damaged(_))));

    spot.flip();
    let store = reopen(&dir);
    mend_all(&store);
    assert_eq!(model.heal_and_check(&store), 0);
}

#[test]
fn a_bad_filter_hides_no_key() {
    let (_dir, store, model) = damaged_store(&Family::MENDABLE.map(|family| (family, Part::Filter)));
    assert!(model.check_reads(&store).is_empty());
    mend_all(&store);
    assert_eq!(model.heal_and_check(&store), 0);
}

#[test]
fn a_rewrite_keeps_the_writes_that_come_meanwhile_and_goes_on_after_a_restart() {
    for family in [Family::Heads, Family::Index, Family::Tombstones, Family::Records] {
        println!("in {}", family.name());
        let (dir, store, mut model) = damaged_store(&[(family, Part::Data)]);
        scrub_all(&store);
        for shift in 1..=2 {
            store.mend().unwrap();
            model.change(&store, (0..KEYS).step_by(7), shift);
        }
        drop(store);

        let store = reopen(&dir);
        assert!(store.is_mending() && store.families.fresh(&store.db, family).unwrap().is_some());
        let is_mended = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let mut rounds = (0..).map(|round| model.change(&store, (round % 31..KEYS).step_by(31), round));
            rounds.next();
            scope.spawn(|| {
                mend_all(&store);
                is_mended.store(true, Ordering::SeqCst);
            });
            while !is_mended.load(Ordering::SeqCst) {
                rounds.next();
                std::thread::yield_now();
            }
        });
        model.heal_and_check(&store);
    }
}

#[test]
fn two_damaged_families_are_mended_from_the_third() {
    for other in [Family::Index, Family::Records] {
        let (_dir, store, model) = damaged_store(&[(Family::Heads, Part::Data), (other, Part::Data)]);
        while store.mended_families() < 2 {
            for family in [Family::Heads, other] {
                let entries = store.db.iterator_cf(&store.family(family).unwrap(), IteratorMode::Start);
                // This is how a listing tells the store of its error.
                entries.filter_map(Result::err).for_each(|error| store.note(&error.into()));
            }
            assert!(store.is_mending(), "{:?}", store.damage());
            mend_all(&store);
        }
        model.heal_and_check(&store);
    }
}

#[test]
fn a_rewrite_of_the_records_that_finds_the_heads_damaged_too_waits_for_them() {
    let (dir, store, model) = layered_store();
    let spots = [Family::Heads, Family::Records].map(|family| Spot::find(dir.path(), &store, family, Part::Data));
    drop(store);
    for spot in spots {
        Spot { offset: 10, ..spot }.flip();
    }

    // Reads of single keys do not look at `heads`.
    let store = reopen(&dir);
    assert!(!model.check_reads(&store).is_empty());
    mend_all(&store);
    assert_eq!((store.damage(), store.mended_families()), (None, 2));
    model.heal_and_check(&store);
}

#[test]
fn a_rewrite_keeps_the_values_that_can_be_read_again_before_it_ends() {
    let (dir, store, model) = layered_store();
    let spot = Spot { offset: 10, ..Spot::find(dir.path(), &store, Family::Records, Part::Data) };
    drop(store);
    spot.flip();

    let store = reopen(&dir);
    assert!(!model.check_reads(&store).is_empty());
    // The first step makes the fresh edition, and the second goes past the bad block.
    store.mend().unwrap();
    store.mend().unwrap();
    spot.flip();
    mend_all(&store);
    drop(store);
    assert_eq!(model.heal_and_check(&reopen(&dir)), 0);
}

#[test]
fn the_blob_file_of_a_lost_value_is_rewritten_only_once_that_is_healed() {
    let (dir, store) = open();
    let medium = |sequence: u64| write(&format!("k{sequence}"), sequence, Some(&"x".repeat(100 << 10)));
    run(&store, (1..=40).map(medium).map(Operation::Store).collect());
    flush(&store);
    let spot = Spot::find(dir.path(), &store, Family::Records, Part::Blob);
    drop(store);
    spot.flip();

    let store = reopen(&dir);
    let (lost, sound): (Vec<_>, Vec<_>) = (1..=40).map(medium).partition(|write| store.record(&write.key).is_err());
    assert_eq!(lost.len(), 1);
    let dead: Vec<_> = sound.into_iter().skip(1).map(|write| write.key).collect();
    store.evict(&dead).unwrap();
    store.maintain().unwrap();
    store.reclaim(Need::Urgent).unwrap();
    assert!(spot.file.exists());

    run(&store, lost.into_iter().map(Operation::Mend).collect());
    store.maintain().unwrap();
    store.reclaim(Need::Urgent).unwrap();
    assert!(!spot.file.exists() && !store.is_mending());
}

#[test]
fn a_store_is_condemned_when_no_family_can_tell_its_keys() {
    let all = [Family::Heads, Family::Index, Family::Records].map(|family| (family, Part::Data));
    let (dir, store, _) = layered_store();
    let spots = all.map(|(family, part)| Spot::find(dir.path(), &store, family, part));
    drop(store);
    // The first blocks of `heads` and `records` have the same keys.
    for spot in spots {
        Spot { offset: 10, ..spot }.flip();
    }

    let store = reopen(&dir);
    assert!(store.inspect(TokenRange::ALL, None).is_err());
    mend_all(&store);
    assert!(store.damage().unwrap().contains("no family can tell all the keys"));
}

#[test]
fn a_sweep_goes_past_a_bad_block_of_heads() {
    let (_dir, store, mut model) = damaged_store(&[(Family::Heads, Part::Data)]);
    let sweep = Sweep { range: TokenRange::ALL, through: Version::new(1, KEYS), after: None };
    store.commit(DiskBatch { queries: vec![Query::Sweep(sweep)], ..DiskBatch::default() }, || None).unwrap();
    model.records.retain(|_, write| write.version.sequence > KEYS);
    assert!(store.is_mending());
    mend_all(&store);
    model.heal_and_check(&store);
}

#[test]
fn a_purge_that_meets_a_bad_block_does_not_fail_its_batch() {
    let (dir, store, model) = layered_store();
    let spot = Spot { offset: 10, ..Spot::find(dir.path(), &store, Family::Tombstones, Part::Data) };
    drop(store);
    spot.flip();

    let store = reopen(&dir);
    let purge = Purge { range: TokenRange::ALL, floor: Version::new(9, 0), after: None };
    store.commit(DiskBatch { queries: vec![Query::Purge(vec![purge])], ..DiskBatch::default() }, || None).unwrap();
    assert!(store.is_mending());
    mend_all(&store);
    model.heal_and_check(&store);
}

#[test]
fn damage_that_a_compaction_meets_first_is_mended_after_a_restart() {
    for (family, part) in [(Family::Index, Part::Data), (Family::Records, Part::Data), (Family::Records, Part::Blob)] {
        let (dir, store, model) = damaged_store(&[(family, part)]);
        assert!(!store.prepare_mend_after_restart(), "RocksDB still takes writes");
        match part {
            Part::Blob => move_all_blobs(&store),
            _ => compact(&store, family),
        }
        let batch = DiskBatch { operations: vec![Operation::SaveSeal(Default::default())], ..DiskBatch::default() };
        assert!(matches!(store.commit(batch, || None), Err(DiskError::Damaged(_))));
        assert!(store.prepare_mend_after_restart());
        drop(store);

        let store = reopen(&dir);
        assert!(store.is_mending());
        mend_all(&store);
        model.heal_and_check(&store);
    }
}

#[test]
fn the_file_of_a_record_in_a_bad_block_is_deleted_once_the_record_is_healed() {
    let (dir, store) = open();
    run(&store, vec![Operation::Store(large("a", 1)), stored("b", 2, None)]);
    flush(&store);
    let spot = Spot::find(dir.path(), &store, Family::Records, Part::Data);
    drop(store);
    spot.flip();

    let store = reopen(&dir);
    assert!(matches!(store.record(&key("a")), Err(DiskError::Lost)));
    mend_all(&store);
    assert_eq!(files(&store), [0]);
    run(&store, vec![Operation::Mend(large("a", 1))]);
    assert_eq!(files(&store), [1]);
}

#[test]
fn a_store_without_heads_gets_them_despite_a_restart_or_a_bad_index() {
    for has_a_bad_index in [false, true] {
        let (dir, store, model) = layered_store();
        let spot = Spot::find(dir.path(), &store, Family::Index, Part::Data);
        // Format 1 has its tombstones in the index too.
        for deleted in model.records.values().filter(|write| write.value.is_none()) {
            let head = prost::Message::encode_to_vec(&Head::of(deleted));
            store.db.put_cf(&store.family(Family::Index).unwrap(), deleted.key.path(), head).unwrap();
        }
        store.db.drop_cf(Family::Heads.name()).unwrap();
        store.db.delete([meta::HEADS_FILLED]).unwrap();
        if !has_a_bad_index {
            store.db.create_cf(Family::Heads.name(), &rocksdb::Options::default()).unwrap();
            assert!(!store.fill_next_heads(&HeadsFilled::default()).unwrap().is_complete);
        }
        drop(store);
        if has_a_bad_index {
            spot.flip();
        }

        let store = reopen(&dir);
        assert_eq!(store.is_mending(), has_a_bad_index);
        mend_all(&store);
        assert_eq!(model.heal_and_check(&store), 0);
    }
}
