//! Accepts HTTP connections, up to a limit, and ends those that stall.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ebb_net::tls::Https;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutWriter;

use crate::{Gateway, front};

/// How long a caller may go without sending or taking a byte.
pub const MAX_SILENCE: Duration = Duration::from_secs(60);
/// The size of a connection's buffer, which is also the most that a request's line and headers may have.
const BUFFER_BYTES: usize = 128 << 10;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How many connections past the limit are kept, only to be told that they are too many. Any more are closed at once.
const MAX_SURPLUS: usize = 64;
/// How long such a connection is kept.
const SURPLUS_LIFETIME: Duration = Duration::from_secs(2);
/// How long a connection is drained after its last reply. Closing with unread bytes resets the connection, and the
/// caller would never see why it was refused.
const LINGER: Duration = Duration::from_secs(2);
/// How long the requests in hand may delay a stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);
/// The pause after a failure to accept a connection.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Whether a connection came within the limit.
#[derive(Clone, Copy, PartialEq)]
enum Admission {
    Admitted,
    /// It gets one reply, which is `SlowDown`.
    Surplus,
}

/// What the task of one connection needs.
struct Connection {
    gateway: Arc<Gateway>,
    admission: Admission,
    /// Changes when the gateway begins to stop. The stop then waits until every connection has dropped this.
    stopping: watch::Receiver<bool>,
}

/// Serves up to `limit` connections at a time until `stop`, and then lets the requests in hand finish.
pub async fn serve(
    tcp: TcpListener,
    https: Option<Https>,
    limit: usize,
    gateway: Arc<Gateway>,
    stop: impl Future<Output = ()>,
) {
    let slots = Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS)));
    let surplus_slots = Arc::new(Semaphore::new(MAX_SURPLUS));
    let https = https.map(Arc::new);
    let stopping = watch::Sender::new(false);
    let mut stop = pin!(stop);
    loop {
        let accepted = tokio::select! {
            accepted = tcp.accept() => accepted,
            () = &mut stop => break,
        };
        let Ok((stream, _)) = accepted else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };

        let (slot, admission) = if let Ok(slot) = slots.clone().try_acquire_owned() {
            (slot, Admission::Admitted)
        } else if let Ok(slot) = surplus_slots.clone().try_acquire_owned() {
            (slot, Admission::Surplus)
        } else {
            continue;
        };
        let lifetime = match admission {
            Admission::Admitted => Duration::MAX,
            Admission::Surplus => SURPLUS_LIFETIME,
        };

        let connection = Connection { gateway: gateway.clone(), admission, stopping: stopping.subscribe() };
        let https = https.clone();
        tokio::spawn(async move {
            timeout(lifetime, connection.open(stream, https)).await.ok();
            drop(slot);
        });
    }

    drop(tcp);
    stopping.send_replace(true);
    timeout(STOP_TIMEOUT, stopping.closed()).await.ok();
}

impl Connection {
    /// Does the TLS handshake if there is to be one, and then serves the connection.
    async fn open(self, tcp: TcpStream, https: Option<Arc<Https>>) {
        tcp.set_nodelay(true).ok();
        let Some(https) = https else { return self.serve(tcp).await };
        if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, https.accept(tcp)).await {
            self.serve(stream).await;
        }
    }

    async fn serve(self, stream: impl AsyncRead + AsyncWrite + Send) {
        let Connection { gateway, admission, mut stopping } = self;
        let mut stream = TimeoutWriter::new(stream);
        stream.set_timeout(Some(MAX_SILENCE));
        let mut stream = Box::pin(stream);

        let service = service_fn(move |request| {
            let gateway = gateway.clone();
            async move {
                let response = match admission {
                    Admission::Admitted => front::answer(gateway, request).await,
                    Admission::Surplus => front::turn_away(&gateway, &request),
                };
                Ok::<_, Infallible>(response)
            }
        });
        // The block ends hyper's borrow of the stream.
        {
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(MAX_SILENCE)
                .max_buf_size(BUFFER_BYTES)
                .keep_alive(admission == Admission::Admitted);
            let mut serving = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
            tokio::select! {
                _ = &mut serving => {}
                _ = stopping.changed() => {
                    serving.as_mut().graceful_shutdown();
                    serving.await.ok();
                    return;
                }
            }
        }
        timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await.ok();
    }
}
