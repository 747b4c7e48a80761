//! A server's data directory: whose it is, which format it has, and whether a server runs on it.
//!
//! "A data directory" in `docs/storage.md` lists its files, and `docs/disk-faults.md` says when a store is set aside.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ebb_common::NodeId;
use ebb_datanode::SetAside;
use ebb_disk::Space;
use ebb_net::ClusterId;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::{FlockType, Pid, fcntl_getlk};
use serde::{Deserialize, Serialize};

use crate::files::{make_private_dir, sync_dir, write_toml};

/// The format that this release writes. It is raised by any change that an earlier release could not read.
const FORMAT: u32 = 2;
const IDENTITY_FILE: &str = "identity.toml";
const LOCK_FILE: &str = "ebbd.lock";
/// The store holds an empty file whose name is this followed by the server's id. A store that has been emptied or
/// swapped for another lacks that file.
const OWNER_FILE_PREFIX: &str = "OWNER-";
/// This folder holds one folder for each identity that a data node has given up, with that identity's store.
const DAMAGED_DIR: &str = "damaged";

/// The kinds of server that have a data directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Coordinator,
    Datanode,
}

impl Kind {
    pub fn word(self) -> &'static str {
        match self {
            Kind::Coordinator => "coordinator",
            Kind::Datanode => "datanode",
        }
    }

    /// The name of the folder that the server's RocksDB is in.
    fn store_dir(self) -> &'static str {
        match self {
            Kind::Coordinator => ebb_coordinator::STORE_DIR,
            Kind::Datanode => ebb_datanode::STORE_DIR,
        }
    }
}

/// The contents of `identity.toml`, which say whose directory it is.
#[derive(Serialize, Deserialize)]
struct Identity {
    /// The directory's format. It rises when a newer release opens the directory; the other fields never change.
    format: u32,
    kind: Kind,
    cluster: ClusterId,
    /// The server's id. It is written in hexadecimal, since TOML's integers are signed.
    id: String,
}

/// The one key of `identity.toml` that is read first and alone, since a later format may change all the others.
#[derive(Deserialize)]
struct Format {
    format: u32,
}

impl Identity {
    /// Reads a directory's identity. It fails if the format is too new, or the directory is not for such a server.
    fn read(dir: &Path, kind: Kind, cluster: &ClusterId) -> Result<Identity> {
        let path = dir.join(IDENTITY_FILE);
        let Format { format } = ebb_net::config::read(&path)?;
        if format > FORMAT {
            bail!("it has format {format}, which is newer than this release's {FORMAT}; run a newer ebbd");
        }

        let found: Identity = ebb_net::config::read(&path)?;
        ensure!(found.cluster == *cluster, "it belongs to another cluster, {}, and not to {cluster}", found.cluster);
        ensure!(found.kind == kind, "it belongs to a {}", found.kind.word());
        Ok(found)
    }

    /// Writes a directory's identity, with this release's format.
    fn write(dir: &Path, kind: Kind, cluster: &ClusterId, id: u64) -> Result<()> {
        let identity = Identity { format: FORMAT, kind, cluster: cluster.clone(), id: format!("{id:x}") };
        write_toml(&dir.join(IDENTITY_FILE), &identity)
    }

    fn parse_id(&self) -> Result<u64> {
        u64::from_str_radix(&self.id, 16).with_context(|| format!("the id in {IDENTITY_FILE} is damaged"))
    }
}

/// A data directory that this process has to itself until it ends.
pub struct DataDir {
    /// The random number by which the cluster knows the server that runs on this directory.
    pub id: u64,
    path: PathBuf,
}

impl DataDir {
    /// Locks a directory, and checks that it is this server's. One that is missing or empty gets a new identity.
    pub fn open(dir: &Path, kind: Kind, cluster: &ClusterId) -> Result<DataDir> {
        let id = lock_and_identify(dir, kind, cluster)
            .with_context(|| format!("cannot use the data directory {}", dir.display()))?;
        Ok(DataDir { id, path: dir.to_owned() })
    }

    /// Gives an empty directory the identity of a data node, and does nothing to one that has it already.
    ///
    /// The directory must exist, so that a mistyped path is not made on the root disk.
    pub fn prepare(dir: &Path, cluster: &ClusterId) -> Result<()> {
        prepare(dir, cluster).with_context(|| format!("cannot prepare {}", dir.display()))
    }

    /// Whether the directory has an identity. It fails if the disk cannot tell.
    pub fn is_prepared(dir: &Path) -> std::io::Result<bool> {
        dir.join(IDENTITY_FILE).try_exists()
    }

    /// Takes the directory's lock, or fails if another process has it.
    ///
    /// The lock is never given back, since RocksDB's threads may touch the store until the process ends.
    pub fn lock(dir: &Path) -> Result<()> {
        let lock = File::options().create(true).append(true).open(dir.join(LOCK_FILE))?;
        fcntl_lock(&lock, FlockOperation::NonBlockingLockExclusive).context("another server is using it")?;
        std::mem::forget(lock);
        Ok(())
    }

    /// The process that has the directory's lock, if any. Unlike a pid file, the lock cannot outlive its process.
    pub fn server_pid(dir: &Path) -> Result<Option<Pid>> {
        let lock_file = match File::open(dir.join(LOCK_FILE)) {
            Ok(file) => file,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error).with_context(|| format!("cannot look into {}", dir.display())),
        };
        let held = fcntl_getlk(&lock_file, &FlockType::WriteLock.into())?;
        Ok(held.and_then(|lock| lock.pid))
    }

    /// The folder that holds the damaged store of the identity `id`. It exists only if that store has been set aside.
    pub fn aside_dir(dir: &Path, id: u64) -> PathBuf {
        dir.join(DAMAGED_DIR).join(format!("{id:x}"))
    }

    /// Moves a data node's store out of the way, so that the next `open` gives the node a new identity.
    ///
    /// Returns the folder that the store is then in.
    pub fn set_store_aside(&self) -> Result<PathBuf> {
        // A store also looks damaged once its disk is unmounted, and then nothing may be written in its place.
        ensure!(DataDir::is_prepared(&self.path)?, "{} has lost its {IDENTITY_FILE}", self.path.display());

        let aside = DataDir::aside_dir(&self.path, self.id);
        make_private_dir(&aside)?;
        sync_dir(&self.path.join(DAMAGED_DIR))?;

        let store = Kind::Datanode.store_dir();
        fs::rename(self.path.join(store), aside.join(store))?;

        // Both ends of the rename are synced, the second even if the first fails.
        let synced_target = sync_dir(&aside);
        let synced_source = sync_dir(&self.path);
        synced_target?;
        synced_source?;
        Ok(aside)
    }

    /// The damaged stores of this node's earlier identities.
    ///
    /// What cannot be read, or is not named by an id, is left out.
    pub fn stores_set_aside(&self) -> Vec<SetAside> {
        let Ok(entries) = fs::read_dir(self.path.join(DAMAGED_DIR)) else { return Vec::new() };

        let mut stores = Vec::new();
        for entry in entries.flatten() {
            let Ok(id) = u64::from_str_radix(&entry.file_name().to_string_lossy(), 16) else { continue };
            if id != self.id {
                stores.push(SetAside { id: NodeId(id), dir: entry.path() });
            }
        }
        stores
    }
}

/// Does the work of [`DataDir::prepare`].
fn prepare(dir: &Path, cluster: &ClusterId) -> Result<()> {
    // No server locks a directory without an identity as a disk, so this only keeps two of these calls apart.
    let one_at_a_time = File::open(dir)?;
    one_at_a_time.lock()?;

    if DataDir::is_prepared(dir)? {
        Identity::read(dir, Kind::Datanode, cluster)?;
        return Ok(());
    }
    ensure_empty(dir)?;
    create_identity(dir, Kind::Datanode, cluster)?;
    Ok(())
}

/// Does the work of [`DataDir::open`], and returns the server's id.
fn lock_and_identify(dir: &Path, kind: Kind, cluster: &ClusterId) -> Result<u64> {
    // This check comes before the lock, so that no lock file is left among somebody else's files.
    if !dir.join(IDENTITY_FILE).exists() {
        make_private_dir(dir)?;
        ensure_empty(dir)?;
    }

    DataDir::lock(dir)?;
    if !dir.join(IDENTITY_FILE).exists() {
        return create_identity(dir, kind, cluster);
    }

    let identity = Identity::read(dir, kind, cluster)?;
    let id = identity.parse_id()?;

    // An old identity on an empty store would vouch for writes and promises that are gone.
    let has_its_store = owner_file(dir, kind, id).exists();
    if !has_its_store {
        move_identity_aside(dir, kind, id)?;
        return create_identity(dir, kind, cluster);
    }

    // An earlier release must refuse the directory before this one writes anything to it.
    if identity.format < FORMAT {
        mark_with_this_format(dir, kind, cluster, id)?;
    }
    Ok(id)
}

/// A server must start on a disk that has filled while it was stopped, so this may use the store's reserve.
fn mark_with_this_format(dir: &Path, kind: Kind, cluster: &ClusterId, id: u64) -> Result<()> {
    let Err(error) = Identity::write(dir, kind, cluster, id) else { return Ok(()) };
    let cause = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    let is_full = matches!(cause, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded));
    if is_full && Space::give_up_reserve(&dir.join(kind.store_dir())).is_ok() {
        return Identity::write(dir, kind, cluster, id);
    }
    Err(error)
}

/// Moves an identity to where its store has been set aside. It fails if the store has gone in any other way.
fn move_identity_aside(dir: &Path, kind: Kind, id: u64) -> Result<()> {
    let aside = DataDir::aside_dir(dir, id);
    let store = kind.store_dir();
    let store_was_set_aside = aside.join(store).is_dir() && !dir.join(store).exists();
    ensure!(
        store_was_set_aside,
        "its {store}/ folder is gone, emptied or another server's; empty the directory to start anew"
    );

    fs::rename(dir.join(IDENTITY_FILE), aside.join(IDENTITY_FILE))?;
    Ok(sync_dir(dir)?)
}

/// Gives the directory a new, random id, and returns it.
///
/// The owner file is made first, so that no crash leaves an identity whose store looks emptied.
fn create_identity(dir: &Path, kind: Kind, cluster: &ClusterId) -> Result<u64> {
    let id = rand::random();

    let store = dir.join(kind.store_dir());
    make_private_dir(&store)?;
    File::create(owner_file(dir, kind, id))?;
    sync_dir(&store)?;

    Identity::write(dir, kind, cluster, id)?;
    // The directory itself may be new.
    sync_dir(&dir.join(".."))?;
    Ok(id)
}

fn owner_file(dir: &Path, kind: Kind, id: u64) -> PathBuf {
    dir.join(kind.store_dir()).join(format!("{OWNER_FILE_PREFIX}{id:x}"))
}

/// Refuses a directory without an identity that holds anything but what is known to be harmless.
fn ensure_empty(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let name = entry.file_name();
        let name = name.to_string_lossy();

        // A first start that was cut short leaves these.
        let is_leftover = name == LOCK_FILE || name.starts_with(".tmp") || is_unused_store(&entry.path());
        // A file system of its own has lost+found.
        let is_harmless = is_leftover || name == "lost+found" || name == DAMAGED_DIR;
        ensure!(is_harmless, "it holds {name:?} but no {IDENTITY_FILE}");
    }
    Ok(())
}

/// Whether `path` is a folder that holds nothing but owner files.
fn is_unused_store(path: &Path) -> bool {
    let Ok(mut entries) = fs::read_dir(path) else { return false };
    entries.all(|entry| match entry {
        Ok(entry) => entry.file_name().to_string_lossy().starts_with(OWNER_FILE_PREFIX),
        Err(_) => false,
    })
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    fn open(dir: &TempDir, kind: Kind, cluster: &str) -> Result<u64, String> {
        let cluster = cluster.to_owned().try_into().unwrap();
        DataDir::open(dir.path(), kind, &cluster).map(|dir| dir.id).map_err(|error| error.root_cause().to_string())
    }

    #[test]
    fn the_identity_stays_with_the_directory() {
        let dir = TempDir::new().unwrap();
        let other = TempDir::new().unwrap();
        let id = open(&dir, Kind::Datanode, "a").unwrap();
        assert_eq!(open(&dir, Kind::Datanode, "a"), Ok(id));
        assert_ne!(open(&other, Kind::Datanode, "a").unwrap(), id);
    }

    #[test]
    fn a_directory_that_is_not_this_servers_is_refused() {
        let dir = TempDir::new().unwrap();
        open(&dir, Kind::Datanode, "a").unwrap();
        assert_eq!(open(&dir, Kind::Datanode, "b").unwrap_err(), "it belongs to another cluster, a, and not to b");
        assert_eq!(open(&dir, Kind::Coordinator, "a").unwrap_err(), "it belongs to a datanode");
        fs::remove_dir_all(dir.path().join("store")).unwrap();
        assert!(open(&dir, Kind::Datanode, "a").unwrap_err().starts_with("its store/ folder is gone"));
        fs::create_dir(dir.path().join("store")).unwrap();
        assert!(open(&dir, Kind::Datanode, "a").unwrap_err().contains("emptied"));
        fs::write(dir.path().join(IDENTITY_FILE), "format = 3\nshape = 'new'").unwrap();
        assert!(open(&dir, Kind::Datanode, "a").unwrap_err().starts_with("it has format 3, which is newer"));
    }

    #[test]
    fn a_directory_of_an_earlier_format_is_marked_as_this_one() {
        let dir = TempDir::new().unwrap();
        let id = open(&dir, Kind::Datanode, "a").unwrap();
        let path = dir.path().join(IDENTITY_FILE);
        let identity = fs::read_to_string(&path).unwrap();
        assert!(identity.contains("format = 2"));

        fs::write(&path, identity.replace("format = 2", "format = 1")).unwrap();
        assert_eq!(open(&dir, Kind::Datanode, "a"), Ok(id));
        assert_eq!(fs::read_to_string(&path).unwrap(), identity);
    }

    #[test]
    fn an_identity_goes_with_its_damaged_store() {
        let dir = TempDir::new().unwrap();
        let cluster = "a".to_owned().try_into().unwrap();
        let old = DataDir::open(dir.path(), Kind::Datanode, &cluster).unwrap();
        fs::write(dir.path().join("store/data"), "").unwrap();
        let aside = old.set_store_aside().unwrap();
        let new = DataDir::open(dir.path(), Kind::Datanode, &cluster).unwrap();
        assert!(new.id != old.id && !dir.path().join("store/data").exists());
        assert!(aside.join("store/data").exists() && aside.join(IDENTITY_FILE).exists());
        let set_aside: Vec<NodeId> = new.stores_set_aside().iter().map(|store| store.id).collect();
        assert_eq!(set_aside, [NodeId(old.id)]);
    }

    #[test]
    fn a_directory_of_other_files_is_left_alone() {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("thesis.tex"), "").unwrap();
        assert_eq!(open(&dir, Kind::Datanode, "a").unwrap_err(), "it holds \"thesis.tex\" but no identity.toml");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }
}
