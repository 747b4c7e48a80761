//! Power hooks that fail, and the examples that ship, against stand-ins for the programs that they call.

use std::fs::{self, Permissions};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;
use tokio::net::TcpSocket;

use crate::harness::load::Load;
use crate::harness::programs::{attempt, in_repository};
use crate::harness::{Cluster, NO_FAILOVER, eventually};

/// A machine that is on while the file `on` exists. Each stand-in adds its command line to `calls`.
struct Machine(TempDir);

impl Machine {
    fn with(programs: &[(&str, &str)]) -> Machine {
        let dir = TempDir::new().unwrap();
        for (name, body) in programs {
            let path = dir.path().join(name);
            fs::write(&path, format!("#!/bin/sh\necho {name} \"$@\" >>calls\n{body}\n")).unwrap();
            fs::set_permissions(&path, Permissions::from_mode(0o755)).unwrap();
        }
        fs::write(dir.path().join("on"), "").unwrap();
        Machine(dir)
    }

    /// Returns the calls that the hook has made.
    fn run(&self, line: &str) -> Result<String, String> {
        let dir = self.0.path();
        let mut words = line.split(' ');
        fs::write(dir.join("calls"), "").unwrap();
        let mut hook = Command::new("bash");
        hook.arg(in_repository("deploy/hooks").join(words.next().unwrap())).args(words).current_dir(dir);
        attempt(hook.env("PATH", format!("{}:/usr/bin:/bin", dir.display())))?;
        Ok(fs::read_to_string(dir.join("calls")).unwrap())
    }

    fn is_on(&self) -> bool {
        self.0.path().join("on").exists()
    }
}

/// Spares the tests the hooks' pauses.
const NO_SLEEP: (&str, &str) = ("sleep", "");

#[test]
fn the_ssh_and_wake_on_lan_hooks_switch_a_machine_and_can_run_twice() {
    let ssh = r#"[ -e on ] || { echo "ssh: connect to host n4 port 22: Connection timed out" >&2; exit 255; }
        case "$*" in *suspend) rm on; exit 255 ;; esac"#;
    let machine = Machine::with(&[("ssh", ssh), ("wakeonlan", "touch on"), NO_SLEEP]);
    assert!(machine.run("ssh-suspend n4").unwrap().contains("-l ebbpower -- n4 sudo -n systemctl suspend"));
    assert!(!machine.is_on() && !machine.run("ssh-suspend n4").unwrap().contains("suspend"));
    assert!(
        machine.run("wake-on-lan 02:00:00:00:00:04 192.0.2.255").unwrap().contains("-i 192.0.2.255 02:00:00:00:00:04")
    );
    assert!(machine.is_on());
}

#[test]
fn the_ssh_hook_fails_unless_the_machine_falls_silent() {
    let complaints = [
        "ebbpower@n4: Permission denied (publickey).",
        "kex_exchange_identification: read: Connection reset by peer",
        "Connection closed by 192.0.2.4 port 22",
        "Connection timed out during banner exchange",
        "ssh: connect to host n4 port 22: Connection refused",
        "ssh: connect to host n4 port 22: Network is unreachable",
        "ssh: Could not resolve hostname n4: Name or service not known",
    ];
    for complaint in complaints {
        let machine = Machine::with(&[("ssh", &format!("echo '{complaint}' >&2; exit 255")), NO_SLEEP]);
        assert_eq!(machine.run("ssh-suspend n4").unwrap_err(), format!("{complaint}\nn4 has not suspended\n"));
    }

    let ignores_the_order = Machine::with(&[("ssh", ""), NO_SLEEP]);
    assert_eq!(ignores_the_order.run("ssh-suspend n4").unwrap_err(), "n4 has not suspended\n");
}

#[tokio::test]
async fn the_wake_on_lan_hook_fails_if_no_packet_goes_out_or_the_node_stays_away() {
    let machine = Machine::with(&[("wakeonlan", ""), NO_SLEEP]);
    assert_eq!(machine.run("wake-on-lan n4").unwrap_err(), "n4 is not a MAC address\n");
    let complains = Machine::with(&[("wakeonlan", "echo no socket >&2"), NO_SLEEP]);
    assert_eq!(complains.run("wake-on-lan 02:00:00:00:00:04").unwrap_err(), "wakeonlan has failed: no socket\n");

    // The port is this test's own throughout, and takes connections only once it listens.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))).unwrap();
    let node = socket.local_addr().unwrap();
    let line = format!("wake-on-lan 02:00:00:00:00:04 192.0.2.255 {node}");
    assert_eq!(machine.run(&line).unwrap_err(), format!("{node} has not woken\n"));
    let _listener = socket.listen(8).unwrap();
    machine.run(&line).unwrap();

    // The node of a failed disk does not listen, and its neighbour shows that the machine has woken.
    let failed = TcpSocket::new_v4().unwrap();
    failed.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))).unwrap();
    machine.run(&format!("wake-on-lan 02:00:00:00:00:04 192.0.2.255 {} {node}", failed.local_addr().unwrap())).unwrap();
}

#[test]
fn the_ipmi_hook_works_for_an_operator_and_presses_the_button_only_when_that_is_due() {
    let ipmitool = r#"case "$*" in *"-L OPERATOR"*) ;; *) echo "Unable to establish a session" >&2; exit 1 ;; esac
        case "$*" in
            *status) [ -e on ] && echo "Chassis Power is on" || echo "Chassis Power is off" ;;
            *soft) rm on ;;
            *on) touch on ;;
        esac"#;
    let machine = Machine::with(&[("ipmitool", ipmitool), NO_SLEEP]);
    for (switch, order) in [("off", "soft"), ("on", "on")] {
        let line = format!("ipmi-power {switch} bmc4");
        let order =
            format!("-H bmc4 -U ebbstore -L OPERATOR -f /etc/ebbstore/power/ipmi-password chassis power {order}");
        assert_eq!([(); 2].map(|()| machine.run(&line).unwrap().contains(&order)), [true, false]);
        assert_eq!(machine.is_on(), switch == "on");
    }
}

#[test]
fn the_ipmi_hook_fails_unless_the_bmc_shows_the_wanted_state() {
    let cases = [
        ("exit 1", "bmc4 does not say whether the power is on\n"),
        ("echo Node busy", "bmc4 gives no state of the power, but: Node busy\n"),
        (
            r#"case "$*" in *status) echo Chassis Power is on ;; esac"#,
            "bmc4 has taken the order, but the power is not off\n",
        ),
    ];
    for (ipmitool, complaint) in cases {
        let machine = Machine::with(&[("ipmitool", ipmitool), NO_SLEEP]);
        assert_eq!(machine.run("ipmi-power off bmc4").unwrap_err(), complaint);
    }
}

#[test]
fn the_disk_hook_spins_a_disk_down_and_up_and_fails_if_the_disk_ignores_it() {
    let state = r#"*-C*) printf '\n/dev/sdb:\n drive state is:  '; [ -e on ] && echo active/idle || echo standby ;;"#;
    let obedient = format!(r#"case "$*" in {state} *" -y "*) rm -f on ;; *--read-sector*) touch on ;; esac"#);
    let disk = Machine::with(&[("ssh", &obedient)]);
    for switch in ["off", "off", "on", "on"] {
        assert!(disk.run(&format!("ssh-disk-power {switch} n4 /dev/sdb")).unwrap().contains("-- n4 sudo -n hdparm -C"));
        assert_eq!(disk.is_on(), switch == "on");
    }
    assert!(disk.run("ssh-disk-power off n4 sdb").unwrap_err().starts_with("usage"));

    let deaf = Machine::with(&[("ssh", &format!(r#"case "$*" in {state} esac"#))]);
    let failure = deaf.run("ssh-disk-power off n4 /dev/sdb").unwrap_err();
    assert_eq!(failure, "/dev/sdb on n4 has not been switched off; its state is active/idle\n");
}

#[test]
fn a_node_that_does_not_wake_is_retried_and_reported_and_the_next_one_is_used() {
    let cluster = Cluster::up(&format!("--nodes 5 --set initial_partitions=8 {NO_FAILOVER}"));
    cluster.run("power set 3");
    cluster.configure("node-4", "capacity", "plenty");
    cluster.run("power set 4");
    assert_eq!(cluster.running("datanode"), ["node-1", "node-2", "node-3", "node-5"]);
    cluster.warns("node-4 did not wake");
    eventually("the cause shows", || cluster.nodes()[3]["note"].to_string().contains("its power hook failed"));
    assert!(cluster.log("node-4").matches("error:").count() >= 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn at_the_lowest_level_a_primary_that_is_stopped_has_sleepers_woken_and_fails_no_request() {
    let cluster = Cluster::up(&format!("--nodes 6 --set initial_partitions=16 {NO_FAILOVER}"));
    cluster.run("power set 3");
    let mut load = Load::start(&cluster).await;
    cluster.end(&["node-1"], rustix::process::Signal::TERM);
    assert!(cluster.log("node-1").contains("with every partition handed over"));
    load.keeps_going();
    cluster.run("dev up");
    let (written, unknown_outcomes) = load.stop().await;
    cluster.wait_until_healthy();
    assert_eq!((unknown_outcomes, cluster.running("datanode").len()), (0, 3));
    cluster.assert_holds(&written).await;
}
