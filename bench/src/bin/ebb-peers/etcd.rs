//! Three etcd members with their default timeouts and syncing. Requests go straight to the leader, over gRPC.

use std::cell::{Cell, RefCell};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use ebb_bench::{Server, Store, free_addresses};
use prost::Message;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};

use crate::System;

const MEMBERS: usize = 3;
const QUOTA_BYTES: u64 = 8 << 30;
/// A member passes a write on to a dead leader and waits for seconds, so after the kill a try is cut short.
const TRY_AFTER_KILL: Duration = Duration::from_millis(200);

/// The fields that are used of etcd's `PutRequest`, `RangeRequest` and `StatusRequest`.
#[derive(Message)]
struct Request {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

#[derive(Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    pairs: Vec<Pair>,
}

/// The field that is used of etcd's `KeyValue`.
#[derive(Message)]
struct Pair {
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

#[derive(Message)]
struct StatusResponse {
    #[prost(message, required, tag = "1")]
    header: Header,
    #[prost(uint64, tag = "4")]
    leader: u64,
    #[prost(uint64, tag = "6")]
    term: u64,
}

#[derive(Message)]
struct Header {
    /// The id of the member that answers.
    #[prost(uint64, tag = "2")]
    member: u64,
}

/// A running cluster.
pub struct Etcd {
    /// A connection to each member.
    channels: Vec<Channel>,
    /// The member that requests go to.
    target: Cell<usize>,
    /// The members that have not been killed.
    servers: RefCell<Vec<Server>>,
    _dir: TempDir,
}

impl Etcd {
    pub async fn start() -> Result<Etcd> {
        let dir = TempDir::new()?;
        let addresses = free_addresses(2 * MEMBERS)?;
        let urls = Vec::from_iter(addresses.iter().map(|address| format!("http://{address}")));
        let (clients, peers) = urls.split_at(MEMBERS);
        let members: Vec<String> = peers.iter().enumerate().map(|(index, url)| format!("m{index}={url}")).collect();
        let group = members.join(",");

        let start = |index: usize| {
            let name = format!("m{index}");
            let client = &clients[index];
            let peer = &peers[index];
            let mut command = Command::new("etcd");
            command.current_dir(&dir).args(["--name", &name, "--initial-cluster", &group]);
            command.args(["--listen-client-urls", client, "--advertise-client-urls", client]);
            command.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
            command.arg(format!("--quota-backend-bytes={QUOTA_BYTES}"));
            Server::start(&mut command, &dir.path().join(format!("{name}.log")))
        };
        let servers = RefCell::new((0..MEMBERS).map(start).collect::<Result<_>>()?);

        let connect = |url: &String| Ok(Endpoint::from_shared(url.clone())?.tcp_nodelay(true).connect_lazy());
        let channels = clients.iter().map(connect).collect::<Result<_>>()?;
        let etcd = Etcd { channels, target: Cell::new(0), servers, _dir: dir };
        etcd.find_leader().await?;
        Ok(etcd)
    }

    /// Asks the members in turn until one says that it leads. Makes that one the target, and returns its term.
    async fn find_leader(&self) -> Result<u64> {
        for member in (0..MEMBERS).cycle().take(300) {
            self.target.set(member);
            let status = self.call::<StatusResponse>("/etcdserverpb.Maintenance/Status", "", Bytes::new()).await;
            match status {
                Ok(status) if status.leader == status.header.member => return Ok(status.term),
                _ => sleep(Duration::from_millis(100)).await,
            }
        }
        bail!("etcd has no leader")
    }

    async fn call<T: Message + Default + 'static>(&self, path: &'static str, key: &str, value: Bytes) -> Result<T> {
        let mut grpc = Grpc::new(self.channels[self.target.get()].clone());
        grpc.ready().await?;
        let request = tonic::Request::new(Request { key: key.to_owned(), value });
        let path = tonic::codegen::http::uri::PathAndQuery::from_static(path);
        Ok(grpc.unary(request, path, tonic_prost::ProstCodec::default()).await?.into_inner())
    }
}

impl Store for Etcd {
    async fn write(&self, key: &str, value: Bytes) -> Result<()> {
        let put = self.call("/etcdserverpb.KV/Put", key, value);
        let is_after_kill = self.servers.borrow().len() < MEMBERS;
        if is_after_kill { timeout(TRY_AFTER_KILL, put).await? } else { put.await }
    }

    /// A range is linearizable unless it asks not to be.
    async fn read(&self, key: &str, _: usize) -> Result<Bytes> {
        let mut found: RangeResponse = self.call("/etcdserverpb.KV/Range", key, Bytes::new()).await?;
        Ok(found.pairs.pop().context("the key is missing")?.value)
    }
}

impl System for Etcd {
    fn pids(&self) -> Result<Vec<u32>> {
        Ok(self.servers.borrow().iter().map(Server::pid).collect())
    }

    async fn epoch(&self) -> Result<u64> {
        self.find_leader().await
    }

    async fn kill_leader(&self) -> Result<()> {
        let leader = self.target.get();
        self.target.set((leader + 1) % MEMBERS);
        drop(self.servers.borrow_mut().remove(leader));
        Ok(())
    }
}
