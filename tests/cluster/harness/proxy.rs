//! A TCP proxy in front of one data node, which can drop all that one other node sends to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::{Cluster, text};

/// The switch that cuts and mends the link from one node to another.
pub struct Proxy {
    is_cut: Arc<AtomicBool>,
}

impl Proxy {
    /// Puts a proxy in front of `to`. It takes effect when `to` next starts and advertises the proxy's address.
    pub async fn between(cluster: &Cluster, from: &str, to: &str) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        cluster.configure(to, "advertise", listener.local_addr().unwrap().to_string());
        let id = u64::from_str_radix(&cluster.identity(from).unwrap(), 16).unwrap();
        // Every frame that `from` sends begins with these bytes.
        let signature = [[0x0a, 0x09, 0x09].as_slice(), &id.to_le_bytes()].concat();

        let target = text(&cluster.process(to)["address"]);
        let is_cut = Arc::<AtomicBool>::default();
        let proxy = Proxy { is_cut: is_cut.clone() };
        tokio::spawn(async move {
            while let Ok((inbound, _)) = listener.accept().await {
                tokio::spawn(relay(inbound, target.clone(), signature.clone(), is_cut.clone()));
            }
        });
        proxy
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Ordering::Relaxed);
    }
}

/// Relays one connection. Once `signature` is seen on it while the link is cut, nothing more that the caller sends on
/// it gets through.
async fn relay(
    mut inbound: TcpStream,
    target: String,
    signature: Vec<u8>,
    is_cut: Arc<AtomicBool>,
) -> std::io::Result<()> {
    let mut outbound = TcpStream::connect(target).await?;
    inbound.set_nodelay(true).and(outbound.set_nodelay(true))?;
    let (mut requests, mut to_caller) = inbound.split();
    let (mut replies, mut to_node) = outbound.split();
    let forward = async {
        let mut buffer = vec![0; 1 << 16];
        let mut is_lost = false;
        loop {
            let length = requests.read(&mut buffer).await?;
            if length == 0 {
                return Ok(());
            }
            let bytes = &buffer[..length];
            if is_cut.load(Ordering::Relaxed) && bytes.windows(signature.len()).any(|window| window == signature) {
                is_lost = true;
            }
            if !is_lost {
                to_node.write_all(bytes).await?;
            }
        }
    };
    tokio::select! {
        ended = forward => ended,
        ended = tokio::io::copy(&mut replies, &mut to_caller) => ended.map(drop),
    }
}
