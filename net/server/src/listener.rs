//! Binds a server's port and accepts the connections on it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use ebb_net::Dialer;
use ebb_net::tls::Role;
use futures::{Stream, StreamExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::sleep;

use crate::ServeError;
use crate::connection::{Acceptor, Connection};

/// How many connections the kernel queues until they are accepted.
const BACKLOG: u32 = 1024;
/// With this many handshakes under way, no further connection is accepted.
const MAX_HANDSHAKES_AT_ONCE: usize = 512;
/// How long to wait after accepting has failed, as it does when file descriptors run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// A bound port, ready to be given to [`serve`](crate::serve).
pub struct Listener {
    tcp: TcpListener,
    address: SocketAddr,
    acceptor: Arc<Acceptor>,
}

/// The first address that `HOST:PORT` stands for.
pub fn resolve(listen: &str) -> io::Result<SocketAddr> {
    listen.to_socket_addrs()?.next().ok_or(io::ErrorKind::NotFound.into())
}

/// Binds a plain TCP port, in such a way that a server that restarts gets it back at once.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            Ok(socket) => socket,
            // `[::]` asks for every address, which on a machine without IPv6 means those of IPv4.
            Err(_) if address.ip().is_unspecified() => return bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
            Err(error) => return Err(error),
        },
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Listener {
    /// Binds `listen` for a server with the cluster and the credentials of `dialer`. To listen beyond loopback it needs
    /// TLS, unless it is told to be `insecure`.
    pub fn bind(listen: &str, dialer: &Dialer, insecure: bool, max_connections: usize) -> Result<Listener, ServeError> {
        let failed = |error| ServeError::Listen(listen.to_owned(), error);
        let wanted = resolve(listen).map_err(failed)?;

        if let Some(credentials) = dialer.credentials() {
            let role = credentials.subject().role;
            if role != Role::Node {
                return Err(ServeError::Role(role));
            }
        } else if !insecure && !wanted.ip().to_canonical().is_loopback() {
            return Err(ServeError::Exposed(wanted));
        }

        let tcp = bind(wanted).map_err(failed)?;
        let address = tcp.local_addr().map_err(failed)?;
        let is_loopback = address.ip().to_canonical().is_loopback();
        let acceptor = Acceptor::new(dialer.clone(), is_loopback, max_connections);
        Ok(Listener { tcp, address, acceptor: Arc::new(acceptor) })
    }

    /// The address that is bound, with the port that the system picked if port 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn acceptor(&self) -> &Arc<Acceptor> {
        &self.acceptor
    }

    /// The connections that are to be served, without end. Each handshake has a task of its own, so that a slow caller
    /// holds up no other.
    pub(crate) fn connections(self) -> impl Stream<Item = io::Result<Connection>> {
        let Listener { tcp, acceptor, .. } = self;
        futures::stream::unfold(tcp, |tcp| async move { Some((accept(&tcp).await, tcp)) })
            .map(move |(stream, caller)| tokio::spawn(acceptor.clone().open(stream, caller)))
            .buffer_unordered(MAX_HANDSHAKES_AT_ONCE)
            .filter_map(|opened| async move {
                match opened {
                    Ok(Some(connection)) => Some(Ok(connection)),
                    Ok(None) | Err(_) => None,
                }
            })
    }
}

/// Waits for the next connection, and tries again after any error.
async fn accept(tcp: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match tcp.accept().await {
            Ok(accepted) => return accepted,
            Err(_) => sleep(ACCEPT_PAUSE).await,
        }
    }
}
