//! A client of the TLS gateway, from its first byte to its last.
//!
//! | what happens | what is passed on |
//! |---|---|
//! | `close_notify` from the client | FIN. The answer still comes. |
//! | RST, or a FIN without `close_notify`, which anyone could forge | A reset, after the bytes that had arrived |
//! | FIN from the front | `close_notify` and FIN, after the last byte, however slow the reader |
//! | A reset from the front | RST without `close_notify`, after the bytes that had arrived |

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Poll, ready};
use std::time::Instant;

use ringway_http::{Caller, Refusal};
use ringway_relay::caps::Held;
use ringway_relay::limits::RESET_GRACE;
use ringway_relay::pipe::Far;
use tokio::io::{AsyncBufRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::certificate::{ALPN_HTTP2, Tls};
use super::http2;
use super::pipe::receive;
use super::runtime::{Runtime, Socket, Timer};
use super::side::Side;
use crate::limits::drain_patience;
use crate::web::Desk;

/// The type of the record that a ClientHello comes in.
const HANDSHAKE: u8 = 22;

pub(super) async fn serve(runtime: Runtime, socket: Socket, tls: Tls, desk: Desk, caller: Caller) {
    let handshake = async {
        if socket.peek().await? == HANDSHAKE {
            return TlsAcceptor::from(tls.config).accept(socket.clone()).await.ok();
        }
        let (answer, mut output) = (desk.turn_away(&caller, not_tls()), Vec::new());
        answer.write(&mut output);
        desk.record(answer.record);
        let _ = socket.clone().write_all(&output).await;
        None
    };
    // Boxed, so that a connection does not carry the handshake's state for life.
    match Box::pin(runtime.within_or_drained(desk.head_timeout(), drain_patience(true), handshake)).await {
        Some(Some(stream)) if stream.get_ref().1.alpn_protocol() == Some(ALPN_HTTP2) => {
            Box::pin(http2::serve(runtime, socket, Box::new(stream), desk, caller)).await
        }
        Some(Some(stream)) => {
            let pump = Pump::new(&runtime, &socket, Box::new(stream), desk.converse(&caller));
            if pump.run().await { socket.close().await } else { socket.prepare_to_reset().await }
        }
        // The client should get to read our alert or our answer.
        Some(None) => socket.close().await,
        None => {}
    }
}

fn not_tls() -> Refusal {
    Refusal {
        remediation: "Use https:// for this port.".into(),
        ..Refusal::malformed("plain HTTP was sent to the TLS gateway")
    }
}

/// Carries HTTP/1.1, and whatever it is upgraded to, between TLS and the front.
struct Pump<'a> {
    runtime: &'a Runtime,
    socket: &'a Socket,
    stream: RefCell<Box<TlsStream<Socket>>>,
    far: Far,
    has_received: Cell<bool>,
    has_sent: Cell<bool>,
}

impl<'a> Pump<'a> {
    fn new(runtime: &'a Runtime, socket: &'a Socket, stream: Box<TlsStream<Socket>>, far: Far) -> Self {
        let (has_received, has_sent) = Default::default();
        Self { runtime, socket, stream: RefCell::new(stream), far, has_received, has_sent }
    }

    /// Says whether the client has been given a clean end.
    async fn run(self) -> bool {
        let (upload, download) = (pin!(self.upload()), pin!(async { self.download().await.is_ok() }));
        let (mut upload, mut download) = (Side::new(upload), Side::new(download));
        let (mut timer, mut stuck_since) = (Timer::new(self.runtime), None);
        poll_fn(|cx| {
            let (uploaded, downloaded) = (upload.poll(cx), download.poll(cx));
            let end = Poll::Ready(downloaded == Poll::Ready(true));
            let (has_received, has_sent) = (self.has_received.take(), self.has_sent.take());
            // One side has been reset, and the other is slow to take the bytes that came before.
            let has_moved = match (uploaded, downloaded) {
                (Poll::Ready(false), _) | (Poll::Ready(true), Poll::Ready(_)) => return end,
                (Poll::Ready(true), _) if self.socket.has_failed() => return end,
                _ if self.socket.has_failed() => has_received,
                (_, Poll::Ready(false)) => return end,
                (_, Poll::Ready(true)) => return self.far.poll_closed(cx).map(|_| true),
                _ if self.far.poll_closed(cx) == Poll::Ready(false) => has_sent,
                _ => return Poll::Pending,
            };
            let since = stuck_since.filter(|_| !has_moved).unwrap_or_else(Instant::now);
            ready!(timer.poll_until(cx, *stuck_since.insert(since) + RESET_GRACE));
            end
        })
        .await
    }

    /// Says whether the client has ended its side cleanly.
    fn upload(&self) -> impl Future<Output = bool> {
        poll_fn(|cx| {
            let mut stream = self.stream.borrow_mut();
            loop {
                let length = match ready!(Pin::new(&mut **stream).poll_fill_buf(cx)) {
                    Ok([]) => break,
                    // Once the front has left, bytes are dropped: a client that is stuck writing reads no answer.
                    Ok(bytes) => ready!(self.far.poll_send(cx, bytes)).unwrap_or(bytes.len()),
                    Err(_) => return Poll::Ready(false),
                };
                Pin::new(&mut **stream).consume(length);
                self.has_received.set(true);
            }
            self.far.finish();
            Poll::Ready(true)
        })
    }

    async fn download(&self) -> io::Result<()> {
        loop {
            let bytes = receive(self.runtime, &self.far).await?;
            if bytes.is_empty() {
                return poll_fn(|cx| Pin::new(&mut **self.stream.borrow_mut()).poll_shutdown(cx)).await;
            }
            let (mut rest, _held) = (&bytes[..], Held::of(bytes.len()));
            poll_fn(|cx| {
                let mut stream = self.stream.borrow_mut();
                while !rest.is_empty() {
                    rest = &rest[ready!(Pin::new(&mut **stream).poll_write(cx, rest))?..];
                    self.has_sent.set(true);
                }
                Pin::new(&mut **stream).poll_flush(cx)
            })
            .await?;
        }
    }
}
