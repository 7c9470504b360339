//! A connection in memory, between a task and whoever would otherwise hold a socket.
//!
//! The [`Near`] end behaves as a non-blocking socket does, and reports to a reactor. The [`Far`] end wakes a task.
//! They may be on different threads.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use ringway_vsock::{Cursor, Span};
use rustix::event::PollFlags;
use rustix::io::Errno;

use crate::caps::Held;
use crate::limits::{PIPE_BYTES, TIGHT_PIPE_BYTES};
use crate::reactor::{Poster, Token};

/// An empty queue keeps this much memory for its next bytes.
const KEPT_BYTES: usize = 1 << 10;

#[derive(Default)]
struct State {
    /// From the far end to the near one, and back.
    inward: VecDeque<u8>,
    inward_ended: bool,
    outward: Vec<u8>,
    outward_ended: bool,
    is_near_gone: bool,
    held: Held,
    /// What the near end is told, once the far one has gone too soon.
    error: Option<Errno>,

    watch: Option<(Poster, Token)>,
    room_watch: Option<(Poster, Token)>,
    receiver: Option<Waker>,
    sender: Option<Waker>,
    /// Waits only for the near end to go.
    survivor: Option<Waker>,
}

/// How much more a queue takes.
fn room_after(queued_bytes: usize) -> usize {
    (if Held::is_full() { TIGHT_PIPE_BYTES } else { PIPE_BYTES }).saturating_sub(queued_bytes)
}

impl State {
    fn charge(&mut self) {
        self.held.set(self.inward.len() + self.outward.len());
    }

    fn events(&self) -> PollFlags {
        let mut events = PollFlags::empty();
        events.set(PollFlags::IN, !self.inward.is_empty());
        events.set(PollFlags::RDHUP, self.inward_ended);
        events.set(PollFlags::ERR | PollFlags::HUP, self.error.is_some());
        events
    }

    fn report(&self) {
        if let Some((poster, token)) = self.watch.as_ref().filter(|_| !self.events().is_empty()) {
            poster.post_events(*token, self.events());
        }
    }

    fn report_room(&mut self) {
        let has_room = self.outward.is_empty() || self.error.is_some();
        if let Some((poster, token)) = self.room_watch.take_if(|_| has_room) {
            poster.post_events(token, PollFlags::OUT);
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Shared(Arc<Mutex<State>>);

/// Wakes a task once the lock is free, as it may be on another thread.
fn wake(mut state: MutexGuard<'_, State>, pick: impl FnOnce(&mut State) -> Option<Waker>) {
    let waker = pick(&mut state);
    drop(state);
    waker.into_iter().for_each(Waker::wake);
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For the near end. Also says whether there is more to read, or an end.
    pub(crate) fn receive(&self, spans: &[Span]) -> (Result<usize, Errno>, bool) {
        let mut state = self.lock();
        if state.inward.is_empty() {
            return (
                if state.inward_ended { Ok(0) } else { Err(state.error.unwrap_or(Errno::AGAIN)) },
                false,
            );
        }
        let mut target = Cursor::new(spans);
        let bytes = target.remaining().min(state.inward.len());
        let (front, back) = state.inward.as_slices();
        [front, back].into_iter().for_each(|part| target.copy_from(part));
        state.inward.drain(..bytes);
        state.charge();
        if state.inward.is_empty() {
            state.inward.shrink_to(KEPT_BYTES);
        }
        let has_more = !state.events().is_empty();
        wake(state, |state| state.sender.take());
        (Ok(bytes), has_more)
    }

    /// For the near end. `append` is told how many of its `bytes` to add.
    pub(crate) fn send(
        &self,
        bytes: usize,
        append: impl FnOnce(usize, &mut Vec<u8>),
    ) -> Result<usize, Errno> {
        let mut state = self.lock();
        let bytes = bytes.min(room_after(state.outward.len()));
        if let Some(error) = state.error.or((bytes == 0).then_some(Errno::AGAIN)) {
            return Err(error);
        }
        append(bytes, &mut state.outward);
        state.charge();
        wake(state, |state| state.receiver.take());
        Ok(bytes)
    }
}

pub fn pipe() -> (Near, Far) {
    let shared = Shared::default();
    (Near(shared.clone()), Far(shared))
}

/// Dropping it before [`finish`](Self::finish) is a reset, which follows the bytes that it has sent.
pub struct Near(pub(crate) Shared);

impl Near {
    pub(crate) fn watch(&self, watch: Option<(Poster, Token)>) {
        let mut state = self.0.lock();
        state.watch = watch;
        state.report();
    }

    /// Reports once.
    pub(crate) fn watch_for_room(&self, watch: Option<(Poster, Token)>) {
        let mut state = self.0.lock();
        state.room_watch = watch;
        state.report_room();
    }

    pub(crate) fn error(&self) -> Option<Errno> {
        self.0.lock().error
    }

    pub(crate) fn unread_bytes(&self) -> usize {
        self.0.lock().inward.len()
    }

    pub(crate) fn room_bytes(&self) -> usize {
        room_after(self.0.lock().outward.len())
    }

    pub(crate) fn finish(&self) {
        let mut state = self.0.lock();
        state.outward_ended = true;
        wake(state, |state| state.receiver.take());
    }
}

impl Drop for Near {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        (state.is_near_gone, state.inward, state.watch, state.room_watch) =
            (true, VecDeque::new(), None, None);
        state.charge();
        let wakers = [state.receiver.take(), state.sender.take(), state.survivor.take()];
        drop(state);
        wakers.into_iter().flatten().for_each(Waker::wake);
    }
}

/// Dropping it before both directions have ended is a reset, which follows the bytes that it has sent.
pub struct Far(Shared);

impl Far {
    /// Takes all that waits. Nothing means FIN.
    pub fn poll_receive(&self, context: &mut Context<'_>) -> Poll<io::Result<Vec<u8>>> {
        let mut state = self.0.lock();
        if !state.outward.is_empty() || state.outward_ended {
            let bytes = std::mem::take(&mut state.outward);
            state.charge();
            state.report_room();
            Poll::Ready(Ok(bytes))
        } else if state.is_near_gone {
            Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()))
        } else {
            state.receiver = Some(context.waker().clone());
            Poll::Pending
        }
    }

    pub fn poll_send(&self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut state = self.0.lock();
        if state.is_near_gone || state.inward_ended {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        let (was_empty, room) = (state.inward.is_empty(), room_after(state.inward.len()));
        if room == 0 {
            state.sender = Some(context.waker().clone());
            return Poll::Pending;
        }
        let bytes = &bytes[..bytes.len().min(room)];
        state.inward.extend(bytes);
        state.charge();
        if was_empty {
            state.report();
        }
        Poll::Ready(Ok(bytes.len()))
    }

    /// Ready once the near end has gone, whatever still waits to be received. Says whether it had sent FIN.
    pub fn poll_closed(&self, context: &mut Context<'_>) -> Poll<bool> {
        let mut state = self.0.lock();
        if state.is_near_gone {
            return Poll::Ready(state.outward_ended);
        }
        state.survivor = Some(context.waker().clone());
        Poll::Pending
    }

    /// Sends FIN.
    pub fn finish(&self) {
        let mut state = self.0.lock();
        if !std::mem::replace(&mut state.inward_ended, true) {
            state.report();
        }
    }

    /// Whether it is open both ways, with nothing on its way.
    pub fn is_quiet(&self) -> bool {
        let state = self.0.lock();
        let is_open = !(state.is_near_gone || state.inward_ended || state.outward_ended);
        is_open && state.inward.is_empty() && state.outward.is_empty()
    }
}

impl Drop for Far {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        (state.outward, state.receiver, state.sender, state.survivor) = (Vec::new(), None, None, None);
        state.charge();
        if !(state.inward_ended && state.outward_ended) {
            // The errors that a socket gives for a reset, with and without a FIN before it.
            state.error = Some(if state.inward_ended { Errno::PIPE } else { Errno::CONNRESET });
            state.report();
            state.report_room();
        }
    }
}
