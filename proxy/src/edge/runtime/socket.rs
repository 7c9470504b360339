//! A client's socket, for the one task that owns it.
//!
//! The ring's poll is edge-triggered. A transfer that comes up short shows that the next would find nothing, so no
//! system call is spent to learn that. No waker is kept: the executor wakes the owner at every event.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::{Buf, Bytes};
use ringway_relay::limits::{RESET_GRACE, TICK};
use ringway_relay::socket::{finish_on_close, reset_on_close, unsent_bytes};
use ringway_relay::{Reactor, Token};
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendAncillaryBuffer, SendFlags, Shutdown};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Runtime;
use crate::edge::limits::{CLOSE_LINGER, READ_BYTES_PER_POLL};
use crate::limits::drain_patience;

/// Unless [`Socket::close`] has run its course, the end of its task resets the connection.
#[derive(Clone)]
pub(crate) struct Socket(Rc<State>);

struct State {
    descriptor: OwnedFd,
    runtime: Runtime,
    /// Received, and not yet asked for.
    unread: RefCell<Bytes>,
    may_read: Cell<bool>,
    may_write: Cell<bool>,
    /// A FIN or an error waits behind the bytes, and no further event will announce it.
    has_end: Cell<bool>,
    has_failed: Cell<bool>,
    is_closed_cleanly: Cell<bool>,
}

impl Socket {
    pub(super) fn new(runtime: &Runtime, descriptor: OwnedFd, read: Vec<u8>) -> Self {
        Self(Rc::new(State {
            descriptor,
            runtime: runtime.clone(),
            unread: RefCell::new(read.into()),
            may_read: Cell::new(false),
            may_write: Cell::new(true),
            has_end: Cell::new(false),
            has_failed: Cell::new(false),
            is_closed_cleanly: Cell::new(false),
        }))
    }

    pub(super) fn watch(&self, reactor: &mut Reactor, token: Token) {
        reactor.watch_both(self.0.descriptor.as_fd(), token);
    }

    pub(super) fn note(&self, events: Result<PollFlags, Errno>) {
        let (state, events) = (&self.0, events.unwrap_or(PollFlags::ERR));
        let raise = |flag: &Cell<bool>, on| flag.set(flag.get() || events.intersects(on | PollFlags::ERR));
        raise(&state.may_read, PollFlags::IN | PollFlags::RDHUP | PollFlags::HUP);
        raise(&state.may_write, PollFlags::OUT | PollFlags::HUP);
        raise(&state.has_end, PollFlags::RDHUP | PollFlags::HUP);
        raise(&state.has_failed, PollFlags::ERR);
    }

    /// Cancels the poll, which holds the socket open, and then closes it.
    pub(super) fn release(self, reactor: &mut Reactor, token: Token) {
        match self.0.is_closed_cleanly.get() {
            true => finish_on_close(self.0.descriptor.as_fd()),
            false => reset_on_close(self.0.descriptor.as_fd()),
        }
        reactor.cancel(token);
        match Rc::try_unwrap(self.0) {
            Ok(state) => reactor.close(state.descriptor),
            // Its other holder will close it, and by then no queued operation may name it.
            Err(_) => reactor.flush(),
        }
    }

    /// Whether the connection has been reset. Bytes that came before that can still be read.
    pub(crate) fn has_failed(&self) -> bool {
        self.0.has_failed.get()
    }

    /// The next byte, which stays unread. `None` if there will be none.
    pub(crate) async fn peek(&self) -> Option<u8> {
        poll_fn(|cx| self.poll_receive(cx, &mut ReadBuf::new(&mut []))).await.ok()?;
        self.0.unread.borrow().first().copied()
    }

    /// Sends FIN, and waits until the client has been sent every byte, however long that takes.
    ///
    /// The kernel gives up on a closed socket whose reader pauses, and answers what a closed socket receives with a
    /// reset that overtakes the bytes on their way. So ours stays open, and discards.
    pub(crate) async fn close(&self) {
        let _ = net::shutdown(&self.0.descriptor, Shutdown::Write);
        // The acknowledgement of our FIN is an event.
        poll_fn(|cx| {
            let _ = self.poll_discard(cx);
            if self.is_sending() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
        let discard = poll_fn(|cx| self.poll_discard(cx));
        self.0.runtime.within_or_drained(CLOSE_LINGER, drain_patience(false), discard).await;
        self.0.is_closed_cleanly.set(true);
    }

    /// Waits until a reset would discard nothing, or until the bytes that it would have stopped moving.
    pub(crate) async fn prepare_to_reset(&self) {
        let (mut least, mut moved_at) = (self.unsent(), Instant::now());
        while least > 0 && !self.has_failed() && moved_at.elapsed() < RESET_GRACE {
            self.0.runtime.sleep(TICK).await;
            let unsent = self.unsent();
            if unsent < least {
                (least, moved_at) = (unsent, Instant::now());
            }
        }
    }

    /// Whether the kernel holds bytes that the client is alive to take.
    pub(super) fn is_sending(&self) -> bool {
        !self.has_failed() && self.unsent() > 0
    }

    pub(crate) fn unsent(&self) -> usize {
        unsent_bytes(self.0.descriptor.as_fd())
    }

    /// Ready once the client has no more to say.
    fn poll_discard(&self, cx: &Context<'_>) -> Poll<()> {
        loop {
            self.0.unread.take();
            let result = ready!(self.poll_receive(cx, &mut ReadBuf::new(&mut [])));
            if result.is_err() || self.0.unread.borrow().is_empty() {
                return Poll::Ready(());
            }
        }
    }

    /// Receives much at once, whatever the size of `buffer`: rustls asks for 4 KiB at a time.
    fn poll_receive(&self, cx: &Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (state, mut unread) = (&self.0, self.0.unread.borrow_mut());
        if !unread.is_empty() {
            let length = unread.len().min(buffer.remaining());
            buffer.put_slice(&unread[..length]);
            unread.advance(length);
            if unread.is_empty() {
                *unread = Bytes::new();
            }
            return Poll::Ready(Ok(()));
        }
        if !state.may_read.get() {
            return Poll::Pending;
        }
        ready!(state.runtime.reads().poll(cx));
        let mut scratch = state.runtime.0.scratch.borrow_mut();
        scratch.resize(READ_BYTES_PER_POLL, 0);
        let received = net::recv(&state.descriptor, &mut scratch[..], RecvFlags::DONTWAIT);
        let length = ready!(self.check(received.map(|(length, _)| length), &state.may_read))?;
        if length == 0 && self.has_failed() {
            // A send has taken the error, and this only looks like a FIN.
            return Poll::Ready(Err(Errno::CONNRESET.into()));
        }
        state.runtime.reads().spend(length);
        state.may_read.set(length == 0 || length == scratch.len() || state.has_end.get());
        let (now, later) = scratch[..length].split_at(length.min(buffer.remaining()));
        buffer.put_slice(now);
        *unread = Bytes::copy_from_slice(later);
        Poll::Ready(Ok(()))
    }

    fn poll_send(&self, cx: &Context<'_>, parts: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let state = &self.0;
        if !state.may_write.get() && !self.has_failed() {
            return Poll::Pending;
        }
        ready!(state.runtime.writes().poll(cx));
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        let sent = match parts {
            [only] => net::send(&state.descriptor, only, flags),
            _ => net::sendmsg(&state.descriptor, parts, &mut SendAncillaryBuffer::default(), flags),
        };
        let length = ready!(self.check(sent, &state.may_write))?;
        state.runtime.writes().spend(length);
        state.may_write.set(length == parts.iter().map(|part| part.len()).sum::<usize>());
        Poll::Ready(Ok(length))
    }

    fn check(&self, result: Result<usize, Errno>, may_go_on: &Cell<bool>) -> Poll<io::Result<usize>> {
        match result {
            Ok(length) => Poll::Ready(Ok(length)),
            Err(Errno::AGAIN) if !self.has_failed() => {
                may_go_on.set(false);
                Poll::Pending
            }
            Err(error) => {
                self.note(Err(error));
                // `WouldBlock` would make rustls wait for an event that cannot come.
                Poll::Ready(Err(if error == Errno::AGAIN { Errno::CONNRESET } else { error }.into()))
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_receive(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_send(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(net::shutdown(&self.0.descriptor, Shutdown::Write)?))
    }
}
