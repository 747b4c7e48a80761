//! A server's data directory: whose it is, which format it has, and whether a server runs on it.

use std::fs::{self, DirEntry, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ebb_common::NodeId;
use ebb_datanode::SetAside;
use ebb_net::ClusterId;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::{FlockType, Pid, fcntl_getlk};
use serde::{Deserialize, Serialize};

use crate::files::{make_private_dir, sync_dir, write_toml};

/// Raised by any change that an earlier release could not read.
const FORMAT: u32 = 2;
const IDENTITY: &str = "identity.toml";
const LOCK: &str = "ebbd.lock";
/// With the id appended, an empty file in the store. One that has been emptied or swapped lacks it.
const OWNER: &str = "OWNER-";
/// Holds a folder for each identity that a data node has given up, with its store.
const DAMAGED: &str = "damaged";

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

    /// The folder that the server's RocksDB is in.
    fn store(self) -> &'static str {
        match self {
            Kind::Coordinator => ebb_coordinator::STORE_DIR,
            Kind::Datanode => ebb_datanode::STORE_DIR,
        }
    }
}

/// Read first and alone, since a later format may change every other field.
#[derive(Deserialize)]
struct Format {
    format: u32,
}

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    kind: Kind,
    cluster: ClusterId,
    /// In hexadecimal, since TOML's integers are signed.
    id: String,
}

/// A directory that this process has to itself until it ends.
pub struct DataDir {
    pub id: u64,
    path: PathBuf,
}

impl DataDir {
    /// An empty directory gets a new, random identity.
    pub fn open(dir: &Path, kind: Kind, cluster: &ClusterId) -> Result<DataDir> {
        let open = || -> Result<DataDir> {
            if !dir.join(IDENTITY).exists() {
                make_private_dir(dir)?;
                ensure_empty(dir)?;
            }
            DataDir::lock(dir)?;
            if dir.join(IDENTITY).exists() {
                let (id, format) = read_identity(dir, kind, cluster)?;
                if owner_file(dir, kind, id).exists() {
                    // An earlier release must refuse the directory before this one writes anything to it.
                    if format < FORMAT {
                        write_identity(dir, kind, cluster, id)?;
                    }
                    return Ok(DataDir { id, path: dir.to_owned() });
                }
                // An old identity on an empty store would vouch for writes and promises that are gone.
                let (aside, store) = (DataDir::aside(dir, id), kind.store());
                ensure!(
                    aside.join(store).is_dir() && !dir.join(store).exists(),
                    "its {store}/ folder is gone, emptied or another server's; empty the directory to start anew"
                );
                fs::rename(dir.join(IDENTITY), aside.join(IDENTITY)).and_then(|()| sync_dir(dir))?;
            }
            Ok(DataDir { id: create(dir, kind, cluster)?, path: dir.to_owned() })
        };
        open().with_context(|| format!("cannot use the data directory {}", dir.display()))
    }

    /// The lock is never given back, since RocksDB's threads may touch the store until the process ends.
    pub fn lock(dir: &Path) -> Result<()> {
        let lock = File::options().create(true).append(true).open(dir.join(LOCK))?;
        fcntl_lock(&lock, FlockOperation::NonBlockingLockExclusive).context("another server is using it")?;
        std::mem::forget(lock);
        Ok(())
    }

    /// Where the damaged store of an identity is, if it has been set aside.
    pub fn aside(dir: &Path, id: u64) -> PathBuf {
        dir.join(DAMAGED).join(format!("{id:x}"))
    }

    /// Moves a data node's store out of the way, so that the next `open` gives the node a new identity.
    pub fn set_store_aside(&self) -> Result<PathBuf> {
        let (aside, store) = (DataDir::aside(&self.path, self.id), Kind::Datanode.store());
        make_private_dir(&aside)?;
        sync_dir(&self.path.join(DAMAGED))?;
        fs::rename(self.path.join(store), aside.join(store))?;
        sync_dir(&aside).and(sync_dir(&self.path))?;
        Ok(aside)
    }

    pub fn stores_set_aside(&self) -> Vec<SetAside> {
        let entries = fs::read_dir(self.path.join(DAMAGED)).into_iter().flatten().flatten();
        let named = entries.filter_map(|it| Some((u64::from_str_radix(it.file_name().to_str()?, 16).ok()?, it.path())));
        named.filter(|(id, _)| *id != self.id).map(|(id, dir)| SetAside { id: NodeId(id), dir }).collect()
    }

    /// The process that has the directory open. Unlike a pid file, the lock cannot outlive it.
    pub fn server(dir: &Path) -> Result<Option<Pid>> {
        match File::open(dir.join(LOCK)) {
            Ok(lock) => Ok(fcntl_getlk(&lock, &FlockType::WriteLock.into())?.and_then(|held| held.pid)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot look into {}", dir.display())),
        }
    }
}

fn owner_file(dir: &Path, kind: Kind, id: u64) -> PathBuf {
    dir.join(kind.store()).join(format!("{OWNER}{id:x}"))
}

fn ensure_empty(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let (entry, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        let name = name.to_string_lossy();
        // A first start that was cut short leaves these, and a file system of its own has lost+found.
        let is_owner_file = |file: DirEntry| file.file_name().to_string_lossy().starts_with(OWNER);
        let is_unused = fs::read_dir(entry).is_ok_and(|mut files| files.all(|file| file.is_ok_and(is_owner_file)));
        let is_leftover = name == LOCK || name.starts_with(".tmp") || is_unused;
        ensure!(is_leftover || name == "lost+found" || name == DAMAGED, "it holds {name:?} but no {IDENTITY}");
    }
    Ok(())
}

fn create(dir: &Path, kind: Kind, cluster: &ClusterId) -> Result<u64> {
    let id = rand::random();
    make_private_dir(&dir.join(kind.store()))?;
    File::create(owner_file(dir, kind, id))?;
    sync_dir(&dir.join(kind.store()))?;
    write_identity(dir, kind, cluster, id)?;
    sync_dir(&dir.join(".."))?;
    Ok(id)
}

fn write_identity(dir: &Path, kind: Kind, cluster: &ClusterId, id: u64) -> Result<()> {
    write_toml(&dir.join(IDENTITY), &Identity { format: FORMAT, kind, cluster: cluster.clone(), id: format!("{id:x}") })
}

/// Returns the server's id and the directory's format.
fn read_identity(dir: &Path, kind: Kind, cluster: &ClusterId) -> Result<(u64, u32)> {
    let Format { format } = ebb_net::config::read(&dir.join(IDENTITY))?;
    if format > FORMAT {
        bail!("it has format {format}, which is newer than this release's {FORMAT}; run a newer ebbd");
    }
    let found: Identity = ebb_net::config::read(&dir.join(IDENTITY))?;
    ensure!(found.cluster == *cluster, "it belongs to another cluster, {}, and not to {cluster}", found.cluster);
    ensure!(found.kind == kind, "it belongs to a {}", found.kind.word());
    let id = u64::from_str_radix(&found.id, 16).with_context(|| format!("the id in {IDENTITY} is damaged"))?;
    Ok((id, format))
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
        let (dir, other) = (TempDir::new().unwrap(), TempDir::new().unwrap());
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
        fs::write(dir.path().join(IDENTITY), "format = 3\nshape = 'new'").unwrap();
        assert!(open(&dir, Kind::Datanode, "a").unwrap_err().starts_with("it has format 3, which is newer"));
    }

    #[test]
    fn a_directory_of_an_earlier_format_is_marked_as_this_one() {
        let dir = TempDir::new().unwrap();
        let id = open(&dir, Kind::Datanode, "a").unwrap();
        let path = dir.path().join(IDENTITY);
        let identity = fs::read_to_string(&path).unwrap();
        assert!(identity.contains("format = 2"));

        fs::write(&path, identity.replace("format = 2", "format = 1")).unwrap();
        assert_eq!(open(&dir, Kind::Datanode, "a"), Ok(id));
        assert_eq!(fs::read_to_string(&path).unwrap(), identity);
    }

    #[test]
    fn an_identity_goes_with_its_damaged_store() {
        let (dir, cluster) = (TempDir::new().unwrap(), "a".to_owned().try_into().unwrap());
        let old = DataDir::open(dir.path(), Kind::Datanode, &cluster).unwrap();
        fs::write(dir.path().join("store/data"), "").unwrap();
        let aside = old.set_store_aside().unwrap();
        let new = DataDir::open(dir.path(), Kind::Datanode, &cluster).unwrap();
        assert!(new.id != old.id && !dir.path().join("store/data").exists());
        assert!(aside.join("store/data").exists() && aside.join(IDENTITY).exists());
        assert_eq!(Vec::from_iter(new.stores_set_aside().iter().map(|it| it.id)), [NodeId(old.id)]);
    }

    #[test]
    fn a_directory_of_other_files_is_left_alone() {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("thesis.tex"), "").unwrap();
        assert_eq!(open(&dir, Kind::Datanode, "a").unwrap_err(), "it holds \"thesis.tex\" but no identity.toml");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }
}
