//! A server's data directory: whose it is, which format it has, and whether a server runs on it.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use ebb_net::ClusterId;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::{FlockType, Pid, fcntl_getlk};
use serde::{Deserialize, Serialize};

/// Raised by any change that an earlier release could not read.
const FORMAT: u32 = 1;
const IDENTITY: &str = "identity.toml";
const LOCK: &str = "ebbd.lock";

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

/// A directory that this process has to itself for as long as it holds this.
pub struct DataDir {
    pub id: u64,
    _lock: File,
}

impl DataDir {
    /// An empty directory gets a new identity: `id`, or else a random one.
    pub fn open(dir: &Path, kind: Kind, cluster: &ClusterId, id: Option<u64>) -> Result<DataDir> {
        let open = || {
            if !dir.join(IDENTITY).exists() {
                fs::create_dir_all(dir)?;
                ensure_empty(dir)?;
            }
            let lock = File::options().create(true).append(true).open(dir.join(LOCK))?;
            fcntl_lock(&lock, FlockOperation::NonBlockingLockExclusive).context("another server is using it")?;
            if !dir.join(IDENTITY).exists() {
                create(dir, kind, cluster, id.unwrap_or_else(rand::random))?;
            }
            let found = check(dir, kind, cluster)?;
            ensure!(id.is_none_or(|id| id == found), "it belongs to {} {found}", kind.word());
            Ok(DataDir { id: found, _lock: lock })
        };
        open().with_context(|| format!("cannot use the data directory {}", dir.display()))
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

fn ensure_empty(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let (entry, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        let name = name.to_string_lossy();
        // A first start that was cut short leaves these, and a file system of its own has lost+found.
        let is_leftover =
            name == LOCK || name.starts_with(".tmp") || fs::read_dir(entry).is_ok_and(|mut it| it.next().is_none());
        ensure!(is_leftover || name == "lost+found", "it holds {name:?} but no {IDENTITY}");
    }
    Ok(())
}

fn create(dir: &Path, kind: Kind, cluster: &ClusterId, id: u64) -> Result<()> {
    fs::create_dir_all(dir.join(kind.store()))?;
    write_toml(
        &dir.join(IDENTITY),
        &Identity { format: FORMAT, kind, cluster: cluster.clone(), id: format!("{id:x}") },
    )?;
    Ok(File::open(dir.join(".."))?.sync_all()?)
}

fn check(dir: &Path, kind: Kind, cluster: &ClusterId) -> Result<u64> {
    let Format { format } = ebb_net::config::read(&dir.join(IDENTITY))?;
    if format > FORMAT {
        bail!("it has format {format}, which is newer than this release's {FORMAT}; run a newer ebbd");
    }
    let found: Identity = ebb_net::config::read(&dir.join(IDENTITY))?;
    ensure!(found.cluster == *cluster, "it belongs to another cluster, {}, and not to {cluster}", found.cluster);
    ensure!(found.kind == kind, "it belongs to a {}", found.kind.word());
    // An old identity on an empty store would vouch for writes and promises that are gone.
    ensure!(dir.join(kind.store()).is_dir(), "its {}/ folder is gone; empty the directory to start anew", kind.store());
    u64::from_str_radix(&found.id, 16).with_context(|| format!("the id in {IDENTITY} is damaged"))
}

/// Replaces the file whole or not at all, and durably.
pub fn write_toml(path: &Path, content: &impl Serialize) -> Result<()> {
    let write = || -> Result<()> {
        let dir = path.parent().context("it has no directory")?;
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        file.write_all(toml::to_string(content)?.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(File::open(dir)?.sync_all()?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    fn open(dir: &TempDir, kind: Kind, cluster: &str) -> Result<u64, String> {
        let cluster = cluster.to_owned().try_into().unwrap();
        DataDir::open(dir.path(), kind, &cluster, None)
            .map(|dir| dir.id)
            .map_err(|error| error.root_cause().to_string())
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
        fs::remove_dir(dir.path().join("store")).unwrap();
        assert!(open(&dir, Kind::Datanode, "a").unwrap_err().starts_with("its store/ folder is gone"));
        fs::write(dir.path().join(IDENTITY), "format = 2\nshape = 'new'").unwrap();
        assert!(open(&dir, Kind::Datanode, "a").unwrap_err().starts_with("it has format 2, which is newer"));
    }

    #[test]
    fn a_directory_of_other_files_is_left_alone() {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("thesis.tex"), "").unwrap();
        assert_eq!(open(&dir, Kind::Datanode, "a").unwrap_err(), "it holds \"thesis.tex\" but no identity.toml");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }
}
