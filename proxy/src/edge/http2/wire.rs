//! What lies between `h2` and a transport.
//!
//! `h2` flushes after nearly every DATA frame. Here its frames are gathered instead, and the connection's task
//! sends them once `h2` has no more, so that many answers share a TLS record and a system call.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::census::Census;
use crate::edge::limits::MAX_GATHERED_BYTES;
use crate::edge::runtime::Runtime;

pub(crate) trait Transport: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Transport for T {}

/// `h2` holds one clone, and the connection's task another.
#[derive(Clone)]
pub(crate) struct Wire(Rc<RefCell<State>>);

struct State {
    runtime: Runtime,
    transport: Box<dyn Transport>,
    gathered: Vec<u8>,
    /// How much of it the transport has taken.
    taken: usize,
    /// Only a client's frames are counted.
    census: Option<Census>,
}

impl Wire {
    pub(crate) fn to_client(runtime: &Runtime, transport: Box<dyn Transport>) -> Self {
        Self::new(runtime, transport, Some(Census::new()))
    }

    pub(crate) fn to_app(runtime: &Runtime, transport: Box<dyn Transport>) -> Self {
        Self::new(runtime, transport, None)
    }

    fn new(runtime: &Runtime, transport: Box<dyn Transport>, census: Option<Census>) -> Self {
        let (runtime, gathered) = (runtime.clone(), Vec::new());
        Self(Rc::new(RefCell::new(State { runtime, transport, gathered, taken: 0, census })))
    }

    /// Sends what has been gathered. It must follow every poll of the `h2` connection.
    pub(crate) fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.borrow_mut();
        ready!(state.poll_empty(cx))?;
        if state.gathered.capacity() > 0 {
            let empty = std::mem::take(&mut state.gathered);
            state.runtime.spare().set(empty);
        }
        Pin::new(&mut state.transport).poll_flush(cx)
    }

    /// Since when the client's preface or a header block has been incomplete.
    pub(super) fn head_began(&self) -> Option<Instant> {
        self.0.borrow().census.as_ref()?.head_began()
    }

    /// The client's RST_STREAM frames since the last call.
    pub(super) fn take_resets(&self) -> u32 {
        self.0.borrow_mut().census.as_mut().map_or(0, Census::take_resets)
    }
}

impl State {
    fn poll_empty(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.taken < self.gathered.len() {
            match ready!(Pin::new(&mut self.transport).poll_write(cx, &self.gathered[self.taken..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                length => self.taken += length,
            }
        }
        self.gathered.clear();
        self.taken = 0;
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (mut state, before) = (self.0.borrow_mut(), buffer.filled().len());
        ready!(Pin::new(&mut state.transport).poll_read(cx, buffer))?;
        if let Some(census) = &mut state.census {
            census.note(&buffer.filled()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.0.borrow_mut();
        if state.gathered.len() >= MAX_GATHERED_BYTES {
            ready!(state.poll_empty(cx))?;
        } else if state.gathered.capacity() == 0 {
            state.gathered = state.runtime.spare().take();
        }
        let before = state.gathered.len();
        for part in parts {
            let room = MAX_GATHERED_BYTES - state.gathered.len();
            state.gathered.extend_from_slice(&part[..part.len().min(room)]);
        }
        Poll::Ready(Ok(state.gathered.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.0.borrow_mut().transport).poll_shutdown(cx)
    }
}
