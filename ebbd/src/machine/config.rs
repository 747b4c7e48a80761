//! The configuration file of a machine. See "One service for all disks" in `docs/machines.md`.
//!
//! It has a data node's keys. Those at the top hold for every disk, and each `[[disks]]` table has one disk's own.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use ebb_datanode::Config;
use toml::{Table, Value};

use crate::args::base_dir;

const DISKS: &str = "disks";
/// The keys that are written for each disk, even where all have the same value.
const KEYS_OF_A_DISK: [&str; 5] = ["name", "dir", "listen", "advertise", "capacity"];

/// The configuration of each disk's node.
pub fn read_disks(file: &Path) -> Result<Vec<Config>> {
    let table: Table = ebb_net::config::read(file)?;
    let mut disks = parse(table).with_context(|| format!("cannot use {}", file.display()))?;

    let base = base_dir(Some(file));
    for disk in &mut disks {
        disk.dir = base.join(&disk.dir);
        disk.tls = disk.tls.take().map(|files| files.under(base));
    }
    Ok(disks)
}

fn parse(mut shared: Table) -> Result<Vec<Config>> {
    let entries = match shared.remove(DISKS) {
        Some(Value::Array(entries)) if !entries.is_empty() => entries,
        _ => bail!("it needs a [[{DISKS}]] table for each disk"),
    };
    ensure!(shared.contains_key("machine"), "the key `machine` is missing");

    let mut disks: Vec<Config> = Vec::new();
    for (number, entry) in (1..).zip(entries) {
        let Value::Table(own) = entry else { bail!("disk {number} is not a table") };
        ensure!(!own.contains_key("machine"), "disk {number} cannot have a `machine` of its own");

        let mut keys = shared.clone();
        keys.extend(own);
        let disk: Config = ebb_net::config::read_under(None, keys).with_context(|| format!("disk {number}"))?;
        for earlier in &disks {
            ensure!(earlier.name != disk.name, "two disks are named {}", disk.name);
            ensure!(earlier.dir != disk.dir, "two disks have the directory {}", disk.dir.display());
            ensure!(earlier.listen != disk.listen, "{} and {} need their own `listen`", earlier.name, disk.name);
        }
        disks.push(disk);
    }
    Ok(disks)
}

/// The contents of the file for these nodes, which differ only in the keys of a disk.
pub fn file_for(disks: &[Config]) -> Result<Table> {
    let mut file = Table::new();
    let mut entries = Vec::new();
    for disk in disks {
        file = Table::try_from(disk)?;
        let own = KEYS_OF_A_DISK.iter().filter_map(|&key| Some((key.to_owned(), file.remove(key)?)));
        entries.push(Value::Table(own.collect()));
    }
    file.insert(DISKS.to_owned(), Value::Array(entries));
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARED: &str = "cluster = 'c'\nmachine = 'm'\ncoordinators = ['c1:7400']\n";
    const FIRST: &str = "[[disks]]\nname = 'a'\ndir = '/a'\nlisten = '[::]:1'\n";

    fn parse_text(pieces: &[&str]) -> Result<Vec<Config>, String> {
        parse(pieces.concat().parse().unwrap()).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_mistake_in_the_list_of_disks_is_named() {
        let error = |second: &str| parse_text(&[SHARED, FIRST, "[[disks]]\n", second]).unwrap_err();
        assert_eq!(error("name = 'a'\ndir = '/b'"), "two disks are named a");
        assert_eq!(error("name = 'b'\ndir = '/a/'"), "two disks have the directory /a/");
        assert_eq!(error("name = 'b'\ndir = '/b'\nlisten = '[::]:1'"), "a and b need their own `listen`");
        assert!(error("name = 'b'").starts_with("disk 2: ") && error("name = 'b'").contains("`dir` is missing"));
        assert_eq!(parse_text(&[SHARED]).unwrap_err(), "it needs a [[disks]] table for each disk");
        assert_eq!(parse_text(&[FIRST]).unwrap_err(), "the key `machine` is missing");
    }
}
