//! Runs openraft's own suite of storage tests on the log and the state machine, and checks the size of appends.

use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::{Change, Command};
use openraft::network::RPCOption;
use openraft::storage::RaftLogStorageExt;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{EntryPayload, RaftLogReader, StorageError};
use tempfile::TempDir;

use super::disk::Disk;
use super::log::{APPEND_BYTES, Log};
use super::machine::Machine;
use super::network::with_time_for;
use super::wire::Entry;
use super::{Proposal, Types};

struct OnRocksDb;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnRocksDb {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let disk = Disk::open(dir.path(), Some(0)).unwrap();
        Ok((dir, Log::new(disk.clone()), Machine::open(disk).unwrap()))
    }
}

#[tokio::test]
async fn the_store_passes_openrafts_suite() {
    Suite::test_all(OnRocksDb).await.unwrap();
}

fn entry(index: u64, bytes: usize) -> Entry {
    let change = Change { reason: "x".repeat(bytes), action: Some(Action::SetPowerLevel(1)), ..Change::default() };
    let payload = EntryPayload::Normal(Proposal(Command::from(Kind::Change(change))));
    Entry { log_id: openraft::testing::log_id::<Types>(1, 1, index), payload }
}

#[tokio::test]
async fn an_append_is_bounded_in_bytes_and_a_large_entry_goes_alone() {
    let (_dir, mut log, _) = OnRocksDb.build().await.unwrap();
    let part = APPEND_BYTES * 2 / 5;
    let sizes = [part, part, part, 10, 4 * APPEND_BYTES, 10, 10];
    log.blocking_append((0..).zip(sizes).map(|(index, bytes)| entry(index, bytes))).await.unwrap();

    let mut appends = Vec::new();
    let mut next = 0;
    while next < sizes.len() as u64 {
        let entries = log.limited_get_log_entries(next, sizes.len() as u64).await.unwrap();
        assert!(!entries.is_empty());
        next += entries.len() as u64;
        appends.push(entries.iter().map(|entry| entry.log_id.index).collect::<Vec<_>>());
    }
    assert_eq!(appends, [vec![0, 1], vec![2, 3], vec![4], vec![5, 6]]);
}

#[test]
fn a_call_gets_more_time_for_more_bytes() {
    let option = RPCOption::new(Duration::from_millis(200));
    let limits = [0, 8 << 20].map(|bytes| with_time_for(bytes, &option).hard_ttl().as_millis());
    assert_eq!(limits, [200, 8200]);
}
