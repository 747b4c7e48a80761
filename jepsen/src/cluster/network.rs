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
/// Packets held back at once. Any more are dropped, as a real router would.
const DELAY_QUEUE: usize = 1 << 16;

/// Hosts are named by their server's index. The clients come last, and no cut names them.
#[derive(Default)]
pub struct Rules {
    /// From, to.
    pub cuts: BTreeSet<(usize, usize)>,
    /// The share of a host's packets that are lost.
    pub loss: BTreeMap<usize, f64>,
    /// The longest that a host's packets take. Each takes at least half of it.
    pub delay: BTreeMap<usize, Duration>,
}

struct Router {
    devices: Vec<SyncDevice>,
    rules: RwLock<Rules>,
    held: SyncSender<(Instant, usize, Vec<u8>)>,
}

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

    /// This process must be in network and mount namespaces of its own.
    pub(super) fn create(servers: usize) -> Result<Network> {
        std::fs::create_dir_all("/run/netns")?;
        tool("mount", &["-t", "tmpfs", "tmpfs", "/run/netns"])?;
        let mut devices = Vec::new();
        for host in 0..=servers {
            let name = format!("host{host}");
            devices.push(DeviceBuilder::new().name(&name).mtu(MTU as u16).build_sync()?);
            let mut inside = Vec::new();
            if host < servers {
                tool("ip", &["netns", "add", &name])?;
                tool("ip", &["link", "set", &name, "netns", &name])?;
                inside = vec!["-netns", &name];
            }
            let address = format!("{}/24", ip(host));
            for step in [
                &["address", "add", &address, "dev", &name][..],
                &["link", "set", &name, "up"],
                &["link", "set", "lo", "up"],
            ] {
                tool("ip", &[&inside, step].concat())?;
            }
        }
        let (held, queue) = sync_channel(DELAY_QUEUE);
        let router = Arc::new(Router { devices, rules: RwLock::default(), held });
        for (host, router) in vec![router.clone(); servers + 1].into_iter().enumerate() {
            std::thread::spawn(move || router.forward_from(host));
        }
        let releaser = router.clone();
        std::thread::spawn(move || releaser.release(&queue));
        Ok(Network(router))
    }

    pub fn change(&self, change: impl FnOnce(&mut Rules)) {
        change(&mut self.0.rules.write().unwrap_or_else(PoisonError::into_inner));
    }
}

impl Router {
    fn forward_from(&self, from: usize) {
        let mut buffer = vec![0; MTU];
        while let Ok(length) = self.devices[from].recv(&mut buffer) {
            let packet = &buffer[..length];
            let is_ipv4 = length >= 20 && packet[0] >> 4 == 4;
            let Some(to) = (0..self.devices.len()).find(|&to| is_ipv4 && packet[16..20] == ip(to).octets()) else {
                continue;
            };
            match self.fate(from, to) {
                None => {}
                Some(Duration::ZERO) => drop(self.devices[to].send(packet)),
                Some(delay) => drop(self.held.try_send((Instant::now() + delay, to, packet.to_vec()))),
            }
        }
    }

    /// How long a packet takes, if it arrives.
    fn fate(&self, from: usize, to: usize) -> Option<Duration> {
        let rules = self.rules.read().unwrap_or_else(PoisonError::into_inner);
        let is_lost = rules.loss.get(&from).or(rules.loss.get(&to)).is_some_and(|&share| rand::random_bool(share));
        let most = rules.delay.get(&from).or(rules.delay.get(&to)).copied().unwrap_or_default();
        (!is_lost && !rules.cuts.contains(&(from, to))).then(|| most.mul_f64(rand::random_range(0.5..1.0)))
    }

    fn release(&self, queue: &Receiver<(Instant, usize, Vec<u8>)>) {
        let mut waiting = BTreeSet::<(Instant, usize, Vec<u8>)>::new();
        loop {
            let until_next = waiting
                .first()
                .map_or(Duration::from_secs(1), |(due, ..)| due.saturating_duration_since(Instant::now()));
            match queue.recv_timeout(until_next) {
                Ok(packet) if waiting.len() < DELAY_QUEUE => drop(waiting.insert(packet)),
                Err(RecvTimeoutError::Disconnected) => return,
                _ => {}
            }
            while waiting.first().is_some_and(|(due, ..)| *due <= Instant::now())
                && let Some((_, to, packet)) = waiting.pop_first()
            {
                self.devices[to].send(&packet).ok();
            }
        }
    }
}
