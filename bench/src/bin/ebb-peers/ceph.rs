//! One monitor and three BlueStore OSDs on sparse files, with their default timeouts and syncing, through librados.

use std::cell::RefCell;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use ebb_bench::{Server, Store, free_addresses};
use ebb_rados::Pool;
use serde_json::Value;
use tempfile::TempDir;

use crate::System;

const OSDS: usize = 3;
const OSD_BYTES: u64 = 10 << 30;
const CONFIG: &str = "ceph.conf";

/// A running cluster. The fields are dropped in this order: the client, the servers, and then their files.
pub struct Ceph {
    pool: Pool,
    osds: RefCell<Vec<Server>>,
    _monitor: Server,
    dir: TempDir,
}

/// Prepares a line to be run in the cluster's directory, with the cluster's configuration.
fn command(dir: &Path, line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).current_dir(dir).env("CEPH_CONF", dir.join(CONFIG));
    command
}

/// Runs a line to its end, and returns what it prints.
fn run(dir: &Path, line: &str) -> Result<Vec<u8>> {
    let output = command(dir, line).output().with_context(|| format!("cannot run {line}"))?;
    ensure!(output.status.success(), "{line} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

/// Starts a server, which prints to a file with this `name`.
fn serve(dir: &Path, line: &str, name: &str) -> Result<Server> {
    Server::start(&mut command(dir, line), &dir.join(format!("{name}.out")))
}

fn new_uuid() -> Result<String> {
    Ok(fs::read_to_string("/proc/sys/kernel/random/uuid")?.trim().to_owned())
}

fn configuration(dir: &Path, cluster: &str, monitor: &str) -> String {
    let dir = dir.display();
    // The two settings that name a level of the hierarchy say that all three copies may be on one host, and that one
    // OSD's word is enough that another is down.
    format!(
        "[global]
fsid = {cluster}
mon host = {monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
run dir = {dir}
crash dir = {dir}
log file = {dir}/$name.log
mon cluster log file = {dir}/all.log
mon data = {dir}/monitor
osd data = {dir}/$name
bluestore block size = {OSD_BYTES}
osd crush chooseleaf type = 0
mon osd reporter subtree level = osd
osd pool default pg autoscale mode = off
mon data avail crit = 1
"
    )
}

fn start_monitor(dir: &Path) -> Result<Server> {
    let cluster = new_uuid()?;
    let address = format!("[v2:{}]", free_addresses(1)?[0]);
    fs::write(dir.join(CONFIG), configuration(dir, &cluster, &address))?;
    run(dir, &format!("monmaptool --create --fsid {cluster} --addv a {address} monmap"))?;
    run(dir, "ceph-mon --id a --mkfs --monmap monmap")?;
    serve(dir, "ceph-mon --id a --foreground", "monitor")
}

fn start_osd(dir: &Path, id: usize) -> Result<Server> {
    let uuid = new_uuid()?;
    run(dir, &format!("ceph osd new {uuid} {id}"))?;
    fs::create_dir(dir.join(format!("osd.{id}")))?;
    run(dir, &format!("ceph-osd --id {id} --mkfs --osd-uuid {uuid}"))?;
    serve(dir, &format!("ceph-osd --id {id} --foreground"), &format!("osd.{id}"))
}

impl Ceph {
    pub fn start() -> Result<Ceph> {
        let dir = TempDir::new()?;
        let monitor = start_monitor(dir.path())?;
        let osds = (0..OSDS).map(|id| start_osd(dir.path(), id)).collect::<Result<_>>()?;
        run(dir.path(), "ceph osd pool create load 64 --size 3")?;
        let pool = Pool::open(&dir.path().join(CONFIG), "load")?;
        Ok(Ceph { pool, osds: RefCell::new(osds), _monitor: monitor, dir })
    }
}

impl Store for Ceph {
    async fn write(&self, key: &str, value: Bytes) -> Result<()> {
        self.pool.write(key, &value).await
    }

    async fn read(&self, key: &str, size: usize) -> Result<Bytes> {
        Ok(self.pool.read(key, size).await?.into())
    }
}

impl System for Ceph {
    fn pids(&self) -> Result<Vec<u32>> {
        Ok(self.osds.borrow().iter().map(Server::pid).collect())
    }

    async fn epoch(&self) -> Result<u64> {
        let status: Value = serde_json::from_slice(&run(self.dir.path(), "ceph osd stat --format json")?)?;
        ensure!(status["num_up_osds"] == OSDS, "an OSD is down");
        status["epoch"].as_u64().context("Ceph names no epoch")
    }

    /// Any OSD will do, since each leads a third of the placement groups.
    async fn kill_leader(&self) -> Result<()> {
        drop(self.osds.borrow_mut().pop());
        Ok(())
    }
}
