//! Accepts HTTP connections, up to a limit, and ends those that stall.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ebb_net::tls::Https;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use s3s::s3_error;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutWriter;

use crate::{Gateway, errors, front};

/// How long a caller may go without sending or taking a byte.
pub const SILENCE: Duration = Duration::from_secs(60);
/// Also the most that a request's line and headers may have.
const BUFFER_BYTES: usize = 128 << 10;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Connections past the limit that are kept only to be told so, and for how long.
const SURPLUS: usize = 64;
const SURPLUS_LIFE: Duration = Duration::from_secs(2);
/// Closing with unread bytes resets the connection, and the caller would never see why it was refused.
const LINGER: Duration = Duration::from_secs(2);
const STOP_TIMEOUT: Duration = Duration::from_secs(15);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

struct Connection {
    gateway: Arc<Gateway>,
    is_surplus: bool,
    stopping: watch::Receiver<bool>,
}

pub async fn serve(
    tcp: TcpListener,
    https: Option<Https>,
    limit: usize,
    gateway: Arc<Gateway>,
    stop: impl Future<Output = ()>,
) {
    let [slots, surplus] = [limit.min(Semaphore::MAX_PERMITS), SURPLUS].map(|count| Arc::new(Semaphore::new(count)));
    let (https, stopping, mut stop) = (https.map(Arc::new), watch::Sender::new(false), pin!(stop));
    loop {
        let accepted = tokio::select! {
            accepted = tcp.accept() => accepted,
            () = &mut stop => break,
        };
        let Ok((stream, _)) = accepted else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let slot = slots.clone().try_acquire_owned();
        let connection =
            Connection { gateway: gateway.clone(), is_surplus: slot.is_err(), stopping: stopping.subscribe() };
        let Ok(slot) = slot.or_else(|_| surplus.clone().try_acquire_owned()) else { continue };
        let (life, https) = (if connection.is_surplus { SURPLUS_LIFE } else { Duration::MAX }, https.clone());
        tokio::spawn(async move {
            timeout(life, connection.open(stream, https)).await.ok();
            drop(slot);
        });
    }
    drop(tcp);
    stopping.send_replace(true);
    timeout(STOP_TIMEOUT, stopping.closed()).await.ok();
}

impl Connection {
    async fn open(self, tcp: TcpStream, https: Option<Arc<Https>>) {
        tcp.set_nodelay(true).ok();
        let Some(https) = https else { return self.serve(tcp).await };
        if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, https.accept(tcp)).await {
            self.serve(stream).await;
        }
    }

    async fn serve(self, stream: impl AsyncRead + AsyncWrite + Send) {
        let (Connection { gateway, is_surplus, mut stopping }, mut stream) = (self, TimeoutWriter::new(stream));
        stream.set_timeout(Some(SILENCE));
        let mut stream = Box::pin(stream);
        let answer = service_fn(move |request| {
            let gateway = gateway.clone();
            async move {
                Ok::<_, std::convert::Infallible>(match is_surplus {
                    true => errors::response(s3_error!(SlowDown, "the gateway has too many connections")),
                    false => front::answer(gateway, request).await,
                })
            }
        });
        {
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(SILENCE)
                .max_buf_size(BUFFER_BYTES)
                .keep_alive(!is_surplus);
            let mut serving = pin!(builder.serve_connection(TokioIo::new(&mut stream), answer));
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
