//! Finds out who is on a new connection, and whether there is room for it. See "Roles" in `docs/security.md`, and
//! `docs/limits.md`.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use ebb_net::Dialer;
use ebb_net::tls::{Role, Subject};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tonic::transport::server::Connected;

use crate::access::{Caller, Proof, Unproven};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// The most connections that are kept only to be told why they are refused. Any more are closed at once.
const MAX_REFUSED_AT_ONCE: usize = 64;
/// How long such a connection is kept.
const REFUSED_LIFETIME: Duration = Duration::from_secs(1);
/// The first byte that a client sends in a TLS handshake.
const TLS_HANDSHAKE_BYTE: u8 = 0x16;

/// Opens the connections that a listener accepts, and counts those that it has let in and turned away.
pub(crate) struct Acceptor {
    /// Holds the server's cluster and its credentials.
    dialer: Dialer,
    /// Whether the server listens only on a loopback address.
    on_loopback: bool,
    /// The most connections that clients may have open.
    limit: usize,
    /// Has a permit for each connection that clients may still open.
    slots: Arc<Semaphore>,
    /// Has a permit for each connection that may still be kept to hear its refusal.
    refusal_slots: Arc<Semaphore>,
    /// How many connections have been turned away since the server's start.
    refused: AtomicU64,
}

impl Acceptor {
    pub fn new(dialer: Dialer, on_loopback: bool, max_connections: usize) -> Acceptor {
        let limit = max_connections.min(Semaphore::MAX_PERMITS);
        Acceptor {
            dialer,
            on_loopback,
            limit,
            slots: Arc::new(Semaphore::new(limit)),
            refusal_slots: Arc::new(Semaphore::new(MAX_REFUSED_AT_ONCE)),
            refused: AtomicU64::new(0),
        }
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// How many open connections count towards the limit.
    pub fn open_connections(&self) -> usize {
        self.limit - self.slots.available_permits()
    }

    pub fn refused_connections(&self) -> u64 {
        self.refused.load(Ordering::Relaxed)
    }

    /// Counts a connection that is turned away, and returns how many have been.
    fn count_refusal(&self) -> u64 {
        self.refused.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// Makes a connection ready to be served, or closes it.
    pub async fn open(self: Arc<Self>, tcp: TcpStream, address: SocketAddr) -> Option<Connection> {
        let outcome = match timeout(HANDSHAKE_TIMEOUT, self.shake_hands(tcp)).await {
            Ok(outcome) => outcome,
            Err(elapsed) => Err(elapsed.into()),
        };
        match outcome {
            Ok((io, proof)) => self.find_room(io, Caller { address, proof, is_surplus: false }),
            Err(error) => {
                // This is logged ever more rarely, so that a caller that keeps trying cannot fill the log.
                if self.count_refusal().is_power_of_two() {
                    tracing::warn!(from = %address, "a TLS handshake failed: {error}");
                }
                None
            }
        }
    }

    /// Does the TLS handshake, if both ends use TLS, and returns the stream with what the caller has proved.
    async fn shake_hands(&self, tcp: TcpStream) -> io::Result<(Box<dyn Io>, Proof)> {
        tcp.set_nodelay(true)?;
        let Some(credentials) = self.dialer.credentials() else {
            return Ok((Box::new(tcp), Proof::NotAsked { on_loopback: self.on_loopback }));
        };

        // A caller that speaks without TLS is answered in the same way, so that it can read why it is refused.
        let mut first_byte = [0];
        if tcp.peek(&mut first_byte).await? == 1 && first_byte != [TLS_HANDSHAKE_BYTE] {
            return Ok((Box::new(tcp), Proof::Lacking(Unproven::NoTls)));
        }

        let stream = TlsAcceptor::from(credentials.current().server.clone()).accept(tcp).await?;
        let (_, session) = stream.get_ref();
        let proof = match session.peer_certificates().and_then(|chain| chain.first()) {
            None => Proof::Lacking(Unproven::NoCertificate),
            Some(certificate) => match Subject::of(certificate) {
                Ok(subject) => Proof::Certificate(subject),
                Err(cause) => Proof::Lacking(Unproven::BadSubject(cause)),
            },
        };
        Ok((Box::new(stream), proof))
    }

    /// Lets a connection in, or keeps it just long enough to be told why it is refused, or else closes it.
    fn find_room(&self, io: Box<dyn Io>, mut caller: Caller) -> Option<Connection> {
        match &caller.proof {
            // These need no slot. Clients must not be able to keep out the cluster's own servers, or its operator.
            Proof::Certificate(Subject { role: Role::Node | Role::Admin, .. }) => {
                return Some(Connection { io, caller, deadline: None, _slot: None });
            }
            Proof::Certificate(_) | Proof::NotAsked { .. } => {
                if let Ok(slot) = self.slots.clone().try_acquire_owned() {
                    return Some(Connection { io, caller, deadline: None, _slot: Some(slot) });
                }
            }
            Proof::Lacking(_) => {}
        }

        self.count_refusal();
        let slot = self.refusal_slots.clone().try_acquire_owned().ok()?;
        caller.is_surplus = true;
        Some(Connection { io, caller, deadline: Some(Box::pin(sleep(REFUSED_LIFETIME))), _slot: Some(slot) })
    }
}

/// A stream of bytes, with or without TLS.
trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// An open connection whose caller is known.
pub(crate) struct Connection {
    io: Box<dyn Io>,
    caller: Caller,
    /// Set on a connection that is kept only to hear its refusal. Reading fails once it has passed.
    deadline: Option<Pin<Box<Sleep>>>,
    /// The connection's place under one of the limits, which is freed when the connection is dropped.
    _slot: Option<OwnedSemaphorePermit>,
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if let Some(deadline) = &mut self.deadline
            && deadline.as_mut().poll(cx).is_ready()
        {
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
