//! Runs openraft's own suite of storage tests on the log and the state machine.

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::Types;
use super::disk::Disk;
use super::log::Log;
use super::machine::Machine;

struct OnRocksDb;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnRocksDb {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let disk = Disk::open(dir.path(), Some(0)).unwrap();
        Ok((dir, Log { disk: disk.clone() }, Machine::open(disk).unwrap()))
    }
}

#[tokio::test]
async fn the_store_passes_openrafts_suite() {
    Suite::test_all(OnRocksDb).await.unwrap();
}
