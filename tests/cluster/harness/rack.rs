//! Machines that are network and mount namespaces, with the package installed. `../rack/` has their programs.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::programs::{attempt, in_repository};

/// Packages the programs under test in `dir`, and returns the package's path.
fn build_package(dir: &Path) -> String {
    let programs = Path::new(env!("CARGO_BIN_EXE_ebbd")).parent().unwrap();
    let mut package = Command::new(in_repository("scripts/package"));
    let printed = attempt(package.arg(programs).arg(dir).env("DPKG_DEB_COMPRESSOR_TYPE", "none")).unwrap();
    printed.lines().next().unwrap().to_owned()
}

/// Stands in for a machine's service manager, and appends what the server tells it to a file.
fn take_notices(host: &str) {
    let path = PathBuf::from(format!("/run/rack/{host}.socket"));
    let socket = UnixDatagram::bind(&path).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o666)).unwrap();
    std::thread::spawn(move || {
        let mut notice = [0; 256];
        while let Ok(length) = socket.recv(&mut notice) {
            let file = File::options().create(true).append(true).open(path.with_extension("notices"));
            file.and_then(|mut file| file.write_all(&notice[..length])).unwrap();
        }
    });
}

/// Makes a machine for each of `hosts`. The caller must be in a sandbox.
pub fn build(dir: &Path, hosts: &[&str]) {
    let mut build = Command::new(in_repository("tests/cluster/rack/build"));
    attempt(build.arg(build_package(dir)).args(hosts).current_dir(dir)).unwrap();
    for host in hosts {
        take_notices(host);
    }
}

pub fn pid(host: &str) -> String {
    fs::read_to_string(format!("/run/rack/{host}.pid")).unwrap().trim().to_owned()
}
