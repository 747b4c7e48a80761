//! Accepts connections, up to a limit, and finds out who is on each.

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::{Stream, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tonic::transport::server::Connected;

use crate::ServeError;
use crate::access::{Caller, Proof};
use ebb_net::tls::{Role, Subject};
use ebb_net::{ClusterId, Dialer};

const BACKLOG: u32 = 1024;
const HANDSHAKES_AT_ONCE: usize = 512;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// Connections that are kept only to be told why they are refused, and for how long.
const REFUSED_AT_ONCE: usize = 64;
const REFUSED_LIFE: Duration = Duration::from_secs(1);
/// After an error such as running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// The first byte of a TLS handshake.
const CLIENT_HELLO: u8 = 0x16;

/// What a listener has let in and turned away.
pub(crate) struct Tally {
    pub dialer: Dialer,
    pub refused: AtomicU64,
    limit: usize,
    slots: Arc<Semaphore>,
    refusal_slots: Arc<Semaphore>,
}

impl Tally {
    pub fn open_connections(&self) -> usize {
        self.limit - self.slots.available_permits()
    }
}

pub struct Listener {
    tcp: TcpListener,
    address: SocketAddr,
    tally: Arc<Tally>,
}

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) struct Connection {
    io: Box<dyn Io>,
    caller: Caller,
    ends: Option<Pin<Box<Sleep>>>,
    _slot: Option<OwnedSemaphorePermit>,
}

pub fn resolve(listen: &str) -> io::Result<SocketAddr> {
    listen.to_socket_addrs()?.next().ok_or(io::ErrorKind::NotFound.into())
}

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            // Every address is still every address on a machine that has no IPv6.
            Err(_) if address.ip().is_unspecified() => return bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
            socket => socket?,
        },
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Listener {
    /// Beyond loopback it needs TLS, unless it is told to be `insecure`.
    pub fn bind(listen: &str, dialer: &Dialer, insecure: bool, max_connections: usize) -> Result<Listener, ServeError> {
        let failed = |error| ServeError::Listen(listen.to_owned(), error);
        let address = resolve(listen).map_err(failed)?;
        match dialer.credentials().map(|credentials| credentials.subject().role) {
            None if !insecure && !address.ip().to_canonical().is_loopback() => {
                return Err(ServeError::Exposed(address));
            }
            None | Some(Role::Node) => {}
            Some(role) => return Err(ServeError::Role(role)),
        }
        let (tcp, limit) = (bind(address).map_err(failed)?, max_connections.min(Semaphore::MAX_PERMITS));
        let [slots, refusal_slots] = [limit, REFUSED_AT_ONCE].map(|count| Arc::new(Semaphore::new(count)));
        let tally = Tally { dialer: dialer.clone(), refused: AtomicU64::new(0), limit, slots, refusal_slots };
        Ok(Listener { address: tcp.local_addr().map_err(failed)?, tcp, tally: Arc::new(tally) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn cluster(&self) -> &ClusterId {
        self.tally.dialer.cluster()
    }

    pub(crate) fn tally(&self) -> Arc<Tally> {
        self.tally.clone()
    }

    pub(crate) fn connections(self) -> impl Stream<Item = io::Result<Connection>> {
        let (tally, on_loopback) = (self.tally, self.address.ip().is_loopback());
        let accepted = futures::stream::unfold(self.tcp, |tcp| async move {
            loop {
                match tcp.accept().await {
                    Ok(accepted) => return Some((accepted, tcp)),
                    Err(_) => sleep(ACCEPT_PAUSE).await,
                }
            }
        });
        let opened = accepted.map(move |(tcp, address)| tokio::spawn(open(tally.clone(), tcp, address, on_loopback)));
        opened.buffer_unordered(HANDSHAKES_AT_ONCE).filter_map(|opened| async { opened.ok().flatten().map(Ok) })
    }
}

async fn open(tally: Arc<Tally>, tcp: TcpStream, address: SocketAddr, on_loopback: bool) -> Option<Connection> {
    let greeted = timeout(HANDSHAKE_TIMEOUT, greet(&tally.dialer, tcp, on_loopback)).await;
    let (io, proof) = match greeted.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok(greeted) => greeted,
        Err(error) => {
            // Only at powers of two, so that a caller that keeps trying cannot fill the log.
            if (tally.refused.fetch_add(1, Ordering::Relaxed) + 1).is_power_of_two() {
                tracing::warn!(from = %address, "a TLS handshake failed: {error}");
            }
            return None;
        }
    };
    let mut connection =
        Connection { io, caller: Caller { address, proof, is_surplus: false }, ends: None, _slot: None };
    match connection.caller.proof {
        // Clients must not be able to keep out the cluster's own servers, or its operator.
        Proof::Certificate(Subject { role: Role::Node | Role::Admin, .. }) => return Some(connection),
        Proof::Lacking(_) => {}
        Proof::Certificate(_) | Proof::NotAsked { .. } => {
            connection._slot = tally.slots.clone().try_acquire_owned().ok()
        }
    }
    if connection._slot.is_none() {
        tally.refused.fetch_add(1, Ordering::Relaxed);
        connection._slot = Some(tally.refusal_slots.clone().try_acquire_owned().ok()?);
        (connection.caller.is_surplus, connection.ends) = (true, Some(Box::pin(sleep(REFUSED_LIFE))));
    }
    Some(connection)
}

async fn greet(dialer: &Dialer, tcp: TcpStream, on_loopback: bool) -> io::Result<(Box<dyn Io>, Proof)> {
    tcp.set_nodelay(true)?;
    let Some(credentials) = dialer.credentials() else { return Ok((Box::new(tcp), Proof::NotAsked { on_loopback })) };
    let mut first = [0];
    if tcp.peek(&mut first).await? == 1 && first != [CLIENT_HELLO] {
        return Ok((Box::new(tcp), Proof::Lacking("the server needs TLS, with a client certificate".to_owned())));
    }
    let stream = TlsAcceptor::from(credentials.current().server.clone()).accept(tcp).await?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let subject = certificate.map_or_else(|| Err("there is no certificate".to_owned()), Subject::of);
    Ok((Box::new(stream), subject.map_or_else(Proof::Lacking, Proof::Certificate)))
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.ends.as_mut().is_some_and(|ends| ends.as_mut().poll(cx).is_ready()) {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        Pin::new(&mut self.io).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
