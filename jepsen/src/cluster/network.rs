//! Joins the servers' network namespaces through a router in this process.
//!
//! Each namespace has one TUN device, so every packet passes through here and can be cut, lost or
//! delayed. That needs neither netem nor a firewall in the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use anyhow::Result;
use tun_rs::{DeviceBuilder, SyncDevice};

use crate::sandbox::tool;

const MTU: usize = 9000;
const PORT: u16 = 7400;
/// The most packets that are held back at once. Any more are dropped, as a real router would.
const DELAY_QUEUE: usize = 1 << 16;

/// The faults that the network has at present. Hosts are named by their server's index. The clients are the last
/// host, and no cut names them.
#[derive(Default)]
pub struct Rules {
    /// The links that carry nothing, each as its sender and its receiver.
    pub cuts: BTreeSet<(usize, usize)>,
    /// The share of a host's packets that are lost.
    pub loss: BTreeMap<usize, f64>,
    /// The longest that a host's packets take. Each takes at least half of it.
    pub delay: BTreeMap<usize, Duration>,
}

/// A packet that is held back. Packets sort by when they are due.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HeldPacket {
    due: Instant,
    to: usize,
    bytes: Vec<u8>,
}

/// The state that the threads share: one thread forwards each host's packets, and one releases those held back.
struct Router {
    /// The router's end of each host's TUN device.
    devices: Vec<SyncDevice>,
    rules: RwLock<Rules>,
    /// Hands packets to the thread that releases them.
    held: SyncSender<HeldPacket>,
}

/// The network of a round. It runs until the process ends.
pub struct Network(Arc<Router>);

fn ip(host: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, host as u8 + 1)
}

impl Network {
    pub(super) fn address(host: usize) -> SocketAddr {
        (ip(host), PORT).into()
    }

    pub(super) fn namespace_path(host: usize) -> String {
        format!("/run/netns/host{host}")
    }

    /// Makes a namespace for each server, and starts the router. This process must be
    /// in network and mount namespaces of its own.
    pub(super) fn create(servers: usize) -> Result<Network> {
        std::fs::create_dir_all("/run/netns")?;
        tool("mount", &["-t", "tmpfs", "tmpfs", "/run/netns"])?;
        let mut devices = Vec::new();
        for host in 0..servers {
            devices.push(create_host(host, Namespace::Own)?);
        }
        let clients = servers;
        devices.push(create_host(clients, Namespace::Harness)?);

        let (held, queue) = sync_channel(DELAY_QUEUE);
        let router = Arc::new(Router { devices, rules: RwLock::default(), held });
        for host in 0..router.devices.len() {
            let forwarder = router.clone();
            std::thread::spawn(move || forwarder.forward_from(host));
        }
        let releaser = router.clone();
        std::thread::spawn(move || releaser.release(&queue));
        Ok(Network(router))
    }

    /// Changes the rules for every packet that is sent from here on.
    pub fn change(&self, change: impl FnOnce(&mut Rules)) {
        change(&mut self.0.rules.write().unwrap_or_else(PoisonError::into_inner));
    }
}

/// The network namespace that a host lives in.
#[derive(PartialEq)]
enum Namespace {
    Own,
    Harness,
}

/// Gives a host its device and its address, and returns the router's end of the device.
fn create_host(host: usize, namespace: Namespace) -> Result<SyncDevice> {
    let name = format!("host{host}");
    let device = DeviceBuilder::new().name(&name).mtu(MTU as u16).build_sync()?;

    let mut namespace_flags = Vec::new();
    if namespace == Namespace::Own {
        tool("ip", &["netns", "add", &name])?;
        tool("ip", &["link", "set", &name, "netns", &name])?;
        namespace_flags = vec!["-netns", &name];
    }
    let configure = |arguments: &[&str]| tool("ip", &[&namespace_flags, arguments].concat());
    configure(&["address", "add", &format!("{}/24", ip(host)), "dev", &name])?;
    configure(&["link", "set", &name, "up"])?;
    configure(&["link", "set", "lo", "up"])?;
    Ok(device)
}

impl Router {
    /// Forwards what one host sends. A packet that cannot be passed on is dropped.
    fn forward_from(&self, from: usize) {
        let mut buffer = vec![0; MTU];
        while let Ok(length) = self.devices[from].recv(&mut buffer) {
            let packet = &buffer[..length];
            let Some(to) = self.destination(packet) else { continue };
            let Some(delay) = self.travel_time(from, to) else { continue };
            if delay.is_zero() {
                self.devices[to].send(packet).ok();
            } else {
                self.held.try_send(HeldPacket { due: Instant::now() + delay, to, bytes: packet.to_vec() }).ok();
            }
        }
    }

    /// The host that a packet is addressed to, if it is IPv4.
    fn destination(&self, packet: &[u8]) -> Option<usize> {
        let is_ipv4 = packet.len() >= 20 && packet[0] >> 4 == 4;
        if !is_ipv4 {
            return None;
        }
        let address = &packet[16..20];
        (0..self.devices.len()).find(|&host| address == ip(host).octets())
    }

    /// How long a packet takes, or `None` if it is lost. The sender's rule comes before the receiver's.
    fn travel_time(&self, from: usize, to: usize) -> Option<Duration> {
        let rules = self.rules.read().unwrap_or_else(PoisonError::into_inner);
        let loss = rules.loss.get(&from).or(rules.loss.get(&to));
        if loss.is_some_and(|&share| rand::random_bool(share)) || rules.cuts.contains(&(from, to)) {
            return None;
        }
        let longest = rules.delay.get(&from).or(rules.delay.get(&to)).copied().unwrap_or_default();
        Some(longest.mul_f64(rand::random_range(0.5..1.0)))
    }

    /// Takes the packets that are held back from `queue`, and delivers each when it is due.
    fn release(&self, queue: &Receiver<HeldPacket>) {
        let mut waiting = BTreeSet::<HeldPacket>::new();
        loop {
            let until_next = match waiting.first() {
                Some(packet) => packet.due.saturating_duration_since(Instant::now()),
                None => Duration::from_secs(1),
            };
            match queue.recv_timeout(until_next) {
                Ok(packet) if waiting.len() < DELAY_QUEUE => {
                    waiting.insert(packet);
                }
                Ok(_) | Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }

            while waiting.first().is_some_and(|packet| packet.due <= Instant::now())
                && let Some(packet) = waiting.pop_first()
            {
                self.devices[packet.to].send(&packet.bytes).ok();
            }
        }
    }
}
