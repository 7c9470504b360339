//! A task's end of a pipe.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use ringway_relay::pipe::Far;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::runtime::Runtime;

/// Another core may refill a pipe as fast as we empty it, so this too counts against the task's allowance.
fn poll_receive(runtime: &Runtime, far: &Far, cx: &mut Context<'_>) -> Poll<io::Result<Vec<u8>>> {
    ready!(runtime.reads().poll(cx));
    let bytes = ready!(far.poll_receive(cx))?;
    runtime.reads().spend(bytes.len());
    Poll::Ready(Ok(bytes))
}

/// All that waits. Nothing is a FIN.
pub(super) fn receive(runtime: &Runtime, far: &Far) -> impl Future<Output = io::Result<Vec<u8>>> {
    poll_fn(|cx| poll_receive(runtime, far, cx))
}

pub(super) async fn send_all(far: &Far, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes[poll_fn(|cx| far.poll_send(cx, bytes)).await?..];
    }
    Ok(())
}

/// A pipe as a transport for `h2`.
pub(super) struct Pipe {
    runtime: Runtime,
    far: Far,
    unread: Bytes,
    /// The other end has sent a byte or a FIN, so something listens there.
    pub(super) is_heard: Rc<Cell<bool>>,
}

impl Pipe {
    pub(super) fn new(runtime: &Runtime, far: Far) -> Self {
        Self { runtime: runtime.clone(), far, unread: Bytes::new(), is_heard: Rc::default() }
    }
}

impl AsyncRead for Pipe {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            self.unread = ready!(poll_receive(&self.runtime, &self.far, cx))?.into();
            self.is_heard.set(true);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..length]);
        self.unread.advance(length);
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    /// What is sent after a reset is dropped. The reset is then read, behind the app's last words.
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.far.poll_send(cx, bytes).map(|sent| Ok(sent.unwrap_or(bytes.len())))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.far.finish();
        Poll::Ready(Ok(()))
    }
}
