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

pub struct Ceph {
    pool: Pool,
    osds: RefCell<Vec<Server>>,
    _monitor: Server,
    dir: TempDir,
}

fn command(dir: &Path, line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).current_dir(dir).env("CEPH_CONF", dir.join(CONFIG));
    command
}

fn run(dir: &Path, line: &str) -> Result<Vec<u8>> {
    let output = command(dir, line).output().with_context(|| format!("cannot run {line}"))?;
    ensure!(output.status.success(), "{line} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

fn new_uuid() -> Result<String> {
    Ok(fs::read_to_string("/proc/sys/kernel/random/uuid")?.trim().to_owned())
}

fn configuration(dir: &Path, cluster: &str, monitor: &str) -> String {
    let dir = dir.display();
    let lines = [
        format!("[global]\nfsid = {cluster}\nmon host = {monitor}\npublic addr = 127.0.0.1\ncluster addr = 127.0.0.1"),
        ["cluster", "service", "client"].map(|party| format!("auth {party} required = none")).join("\n"),
        format!("run dir = {dir}\ncrash dir = {dir}\nlog file = {dir}/$name.log\nmon cluster log file = {dir}/all.log"),
        format!("mon data = {dir}/monitor\nosd data = {dir}/$name\nbluestore block size = {OSD_BYTES}"),
        // All three copies are on one host, and one OSD's word is enough that another is down.
        "osd crush chooseleaf type = 0\nmon osd reporter subtree level = osd".to_owned(),
        "osd pool default pg autoscale mode = off\nmon data avail crit = 1\n".to_owned(),
    ];
    lines.join("\n")
}

impl Ceph {
    pub fn start() -> Result<Ceph> {
        let (temporary, cluster, address) = (TempDir::new()?, new_uuid()?, format!("[v2:{}]", free_addresses(1)?[0]));
        let dir = temporary.path();
        let serve = |line: &str, name: &str| Server::start(&mut command(dir, line), &dir.join(format!("{name}.out")));
        fs::write(dir.join(CONFIG), configuration(dir, &cluster, &address))?;
        run(dir, &format!("monmaptool --create --fsid {cluster} --addv a {address} monmap"))?;
        run(dir, "ceph-mon --id a --mkfs --monmap monmap")?;
        let monitor = serve("ceph-mon --id a --foreground", "monitor")?;
        let start_osd = |id: usize| {
            let uuid = new_uuid()?;
            run(dir, &format!("ceph osd new {uuid} {id}"))?;
            fs::create_dir(dir.join(format!("osd.{id}")))?;
            run(dir, &format!("ceph-osd --id {id} --mkfs --osd-uuid {uuid}"))?;
            serve(&format!("ceph-osd --id {id} --foreground"), &format!("osd.{id}"))
        };
        let osds = RefCell::new((0..OSDS).map(start_osd).collect::<Result<_>>()?);
        run(dir, "ceph osd pool create load 64 --size 3")?;
        Ok(Ceph { pool: Pool::open(&dir.join(CONFIG), "load")?, osds, _monitor: monitor, dir: temporary })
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

    /// Each OSD leads a third of the placement groups.
    async fn kill_leader(&self) -> Result<()> {
        drop(self.osds.borrow_mut().pop());
        Ok(())
    }
}
