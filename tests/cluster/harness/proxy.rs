//! Stands before one data node, and can swallow all that one other node sends to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::{Cluster, text};

pub struct Proxy {
    is_cut: Arc<AtomicBool>,
}

impl Proxy {
    /// Takes effect when `to` next starts, and tells the cluster its new address.
    pub async fn between(cluster: &Cluster, from: &str, to: &str) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        cluster.configure(to, "advertise", listener.local_addr().unwrap().to_string());
        let id = u64::from_str_radix(&cluster.identity(from).unwrap(), 16).unwrap();
        // How every frame from that node begins.
        let signature = [[0x0a, 0x09, 0x09].as_slice(), &id.to_le_bytes()].concat();

        let (target, is_cut) = (text(&cluster.process(to)["address"]), Arc::<AtomicBool>::default());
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

async fn relay(
    mut inbound: TcpStream,
    target: String,
    signature: Vec<u8>,
    is_cut: Arc<AtomicBool>,
) -> std::io::Result<()> {
    let mut outbound = TcpStream::connect(target).await?;
    inbound.set_nodelay(true).and(outbound.set_nodelay(true))?;
    let ((mut requests, mut to_caller), (mut replies, mut to_node)) = (inbound.split(), outbound.split());
    let forward = async {
        let (mut buffer, mut is_lost) = (vec![0; 1 << 16], false);
        loop {
            let length = requests.read(&mut buffer).await?;
            let bytes = &buffer[..length];
            is_lost |= is_cut.load(Ordering::Relaxed) && bytes.windows(signature.len()).any(|it| it == signature);
            match length {
                0 => return Ok(()),
                _ if is_lost => {}
                _ => to_node.write_all(bytes).await?,
            }
        }
    };
    tokio::select! {
        ended = forward => ended,
        ended = tokio::io::copy(&mut replies, &mut to_caller) => ended.map(drop),
    }
}
