//! A thread's io_uring.
//!
//! Only polls stay in the ring, and they point at no memory. Receives and sends point into a link's buffers, so
//! [`Reactor::transfer`] does not return until they are over.
//!
//! Operations are queued, and submitted at the next entry into the kernel. A descriptor that one names must
//! therefore be closed by [`Reactor::close`], or after [`Reactor::flush`].

#![allow(unsafe_code)]

mod batch;
mod poster;
mod setup;
mod token;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::time::{Duration, Instant};

use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode};
use rustix::event::PollFlags;
use rustix::io::Errno;

pub use batch::Reads;
use batch::Target;
pub(crate) use batch::{Batch, Direction};
pub use poster::Poster;
pub use setup::{RingSize, SetupError};
pub use token::{Kind, Token};

use crate::courtesy::Courtesy;
use crate::limits::MAX_BATCH_SOCKETS;

/// What a write to an eventfd adds.
static ONE: u64 = 1;

/// The watch on a poster's doorbell, which only has to end a sleep.
const POSTER: Token = Token { index: 1, ..Token::only(Kind::Ignored) };

/// A poll has fired.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    pub token: Token,
    pub events: Result<PollFlags, Errno>,
    /// False if the poll is over. The kernel may end a watch at any time; its owner then starts another.
    pub continues: bool,
}

pub struct Reactor {
    ring: IoUring,
    completions: VecDeque<Completion>,
    /// The index, result and flags of each transfer of the running batch that is over.
    transferred: Vec<(u32, i32, u32)>,
    messages: Vec<libc::msghdr>,
    generation: u32,
    poster: Option<Poster>,
    watches_poster: bool,
    /// Shared by all the relays of the thread.
    pub(crate) courtesy: Courtesy,
}

impl Reactor {
    /// Makes a ring that only the calling thread can use.
    pub fn new(size: RingSize) -> Result<Self, SetupError> {
        let ring = setup::make_ring(size)?;
        Ok(Self {
            ring,
            completions: VecDeque::new(),
            transferred: Vec::new(),
            messages: Vec::new(),
            generation: 0,
            poster: None,
            watches_poster: false,
            courtesy: Courtesy::default(),
        })
    }

    /// How any thread gives this reactor a completion. Ask for it once before watching a pipe.
    pub fn poster(&mut self) -> io::Result<Poster> {
        let poster = self.poster.take().map_or_else(Poster::new, Ok)?;
        Ok(self.poster.insert(poster).clone())
    }

    pub(crate) fn pipe_poster(&self) -> Poster {
        self.poster.clone().expect("a reactor that watches pipes has made its poster")
    }

    /// A generation for a slot that has just been filled.
    pub fn next_generation(&mut self) -> u32 {
        self.generation = (self.generation + 1) % Token::MAX_GENERATIONS;
        self.generation
    }

    /// Reports each time that something new can be read from `descriptor`, and now if something can.
    pub fn watch(&mut self, descriptor: BorrowedFd<'_>, token: Token) {
        self.poll(descriptor, libc::POLLIN | libc::POLLRDHUP, token);
    }

    /// Like [`watch`](Self::watch), and also reports room after a send that was refused.
    pub fn watch_both(&mut self, socket: BorrowedFd<'_>, token: Token) {
        self.poll(socket, libc::POLLIN | libc::POLLOUT | libc::POLLRDHUP, token);
    }

    /// Reports when `socket` has room. The kernel adds `POLLRDHUP` to every poll, so it also reports the peer's FIN,
    /// and a one-shot poll of a half-closed socket would never wait.
    pub(crate) fn watch_for_room(&mut self, socket: BorrowedFd<'_>, token: Token) {
        self.poll(socket, libc::POLLOUT, token);
    }

    fn poll(&mut self, descriptor: BorrowedFd<'_>, events: libc::c_short, token: Token) {
        self.queue(
            opcode::PollAdd::new(Fd(descriptor.as_raw_fd()), events as u32).multi(true).build(),
            token,
        );
    }

    /// Ends a poll. Until then it holds its file open, so that closing a socket would send no FIN.
    pub fn cancel(&mut self, token: Token) {
        // Unlike POLL_REMOVE, this also works on a poll that is firing at this moment.
        self.queue_quietly(opcode::AsyncCancel::new(token.encode()).build());
    }

    /// Closes `descriptor`, after the operations that are queued for it.
    pub fn close(&mut self, descriptor: OwnedFd) {
        self.queue_quietly(opcode::Close::new(Fd(descriptor.into_raw_fd())).build());
    }

    /// Signals an eventfd, which must be non-blocking.
    pub fn signal(&mut self, eventfd: BorrowedFd<'_>) {
        let write = opcode::Write::new(Fd(eventfd.as_raw_fd()), (&raw const ONE).cast(), 8);
        self.queue_quietly(write.rw_flags(libc::RWF_NOWAIT).build());
    }

    fn queue_quietly(&mut self, entry: Entry) {
        self.queue(entry.flags(Flags::SKIP_SUCCESS), Token::only(Kind::Ignored));
    }

    /// Queues an operation that points at no memory, or at a static.
    fn queue(&mut self, entry: Entry, token: Token) {
        // SAFETY: as said, there is no memory that could go away.
        unsafe { self.queue_unchecked(entry, token) }
    }

    /// # Safety
    ///
    /// The memory that `entry` points at must be valid until its completion has been reaped.
    unsafe fn queue_unchecked(&mut self, entry: Entry, token: Token) {
        let entry = entry.user_data(token.encode());
        // SAFETY: the caller vouches for the memory.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.enter(0);
        }
    }

    /// Runs every transfer of the batch, none of which waits, and records their results.
    pub(crate) fn transfer<T>(&mut self, direction: Direction, batch: &mut Batch<T>) {
        batch.prepare(direction);
        // SAFETY: a `msghdr` is integers and pointers, for which zero is valid.
        self.messages.resize(batch.transfers.len(), unsafe { std::mem::zeroed() });
        let messages = self.messages.as_mut_ptr();
        let mut queued = 0;
        for (index, transfer) in batch.transfers.iter().enumerate() {
            let Target::Socket(socket) = transfer.target else { continue };
            queued += 1;
            let (socket, spans) = (Fd(socket), &batch.spans[transfer.spans.clone()]);
            let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
            let message = messages.wrapping_add(index);
            // SAFETY: `messages` has an element for each transfer, and the kernel has not been given this one.
            // A `Span` is laid out as an `iovec`.
            unsafe {
                ((*message).msg_iov, (*message).msg_iovlen) = (spans.as_ptr().cast_mut().cast(), spans.len())
            };
            let entry = match (direction, spans) {
                (Direction::Receive, [span]) => {
                    opcode::Recv::new(socket, span.start(), span.len() as u32).flags(flags).build()
                }
                (Direction::Send, [span]) => {
                    opcode::Send::new(socket, span.start(), span.len() as u32).flags(flags).build()
                }
                (Direction::Receive, _) => opcode::RecvMsg::new(socket, message).flags(flags as u32).build(),
                (Direction::Send, _) => opcode::SendMsg::new(socket, message).flags(flags as u32).build(),
            };
            // SAFETY: the spans are on loan to our caller, and neither they, their list nor `messages` are
            // touched until the loop below has reaped every transfer.
            unsafe {
                self.queue_unchecked(entry, Token { index: index as u32, ..Token::only(Kind::Transfer) })
            };
        }
        while self.transferred.len() < queued {
            self.enter(1);
        }
        for (index, result, flags) in self.transferred.drain(..) {
            let transfer = &mut batch.transfers[index as usize];
            transfer.result = usize::try_from(result).map_err(|_| Errno::from_raw_os_error(-result));
            transfer.has_more = cqueue::sock_nonempty(flags);
        }
        self.messages.clear();
    }

    /// Submits what is queued and collects what has happened, with no system call if neither is needed. Returns
    /// how many completions wait.
    pub fn gather(&mut self) -> usize {
        // The kernel posts only a few deferred completions at each entry, and batches should be full.
        while self.try_enter() && self.completions.len() < MAX_BATCH_SOCKETS {}
        self.poster.iter().for_each(|poster| poster.take(&mut self.completions));
        self.completions.len()
    }

    pub fn next_completion(&mut self) -> Option<Completion> {
        self.completions.pop_front()
    }

    /// Ends a turn that did work, and says whether it has moved bulk beside small talk.
    pub fn end_turn(&mut self, now: Instant) -> bool {
        self.courtesy.end_turn(now)
    }

    /// Has the kernel take everything that is queued.
    pub fn flush(&mut self) {
        while !self.ring.submission().is_empty() {
            self.enter(0);
        }
    }

    /// Like [`flush`](Self::flush), and also waits until the cancelled poll `token` has let go of its file.
    pub fn flush_cancelled(&mut self, token: Token) {
        self.flush();
        let is_last = |completion: &Completion| completion.token == token && !completion.continues;
        while !self.completions.iter().any(is_last) && self.try_enter() {}
    }

    /// Waits for a completion, or for `timeout`.
    pub(crate) fn sleep(&mut self, timeout: Option<Duration>) {
        let poster = self.poster.clone();
        if let Some(poster) = poster.as_ref().filter(|_| !std::mem::replace(&mut self.watches_poster, true)) {
            self.watch(poster.doorbell().as_fd(), POSTER);
        }
        if self.completions.is_empty() && poster.iter().all(Poster::fall_asleep) {
            self.wait(timeout);
        }
        poster.iter().for_each(Poster::wake_up);
    }

    fn wait(&mut self, timeout: Option<Duration>) {
        let timeout = timeout.map(Timespec::from);
        let arguments =
            timeout.as_ref().map_or(SubmitArgs::new(), |timeout| SubmitArgs::new().timespec(timeout));
        // Otherwise the kernel books an idle thread's time as waiting for a disk.
        let flags = if self.ring.params().is_feature_no_iowait() {
            EnterFlags::NO_IOWAIT
        } else {
            EnterFlags::empty()
        };
        let result = self.ring.submitter().submit_with_args_and_flags(1, &arguments, flags);
        self.reap(result);
    }

    /// Enters the kernel if there is cause to, and says whether that brought a completion.
    ///
    /// The flag for deferred work is only a hint. Another CPU may raise it just after we have done that work, and
    /// it then stays up until there is more.
    fn try_enter(&mut self) -> bool {
        let (queue, before) = (self.ring.submission(), self.completions.len());
        let has_cause = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        if has_cause {
            self.enter(0);
        }
        self.completions.len() > before
    }

    fn enter(&mut self, completions: u32) {
        let queued = self.ring.submission().len() as u32;
        let flags = EnterFlags::GETEVENTS.bits();
        // SAFETY: no argument is passed, and each queued entry was vouched for when it was queued.
        let result =
            unsafe { self.ring.submitter().enter::<libc::sigset_t>(queued, completions, flags, None) };
        self.reap(result);
    }

    fn reap(&mut self, entered: io::Result<usize>) {
        if let Err(error) = entered
            && !matches!(error.raw_os_error(), Some(libc::EINTR | libc::ETIME | libc::EBUSY | libc::EAGAIN))
        {
            // Completions are lost or the ring is gone. Unwinding could free memory that the kernel still uses.
            tracing::error!(%error, "io_uring has failed");
            std::process::abort();
        }
        for entry in self.ring.completion() {
            let (token, result) = (Token::decode(entry.user_data()), entry.result());
            match token.kind {
                Kind::Ignored => self.watches_poster &= token != POSTER || cqueue::more(entry.flags()),
                Kind::Transfer => self.transferred.push((token.index, result, entry.flags())),
                _ => self.completions.push_back(Completion {
                    token,
                    events: match result {
                        0.. => Ok(PollFlags::from_bits_truncate(result as u16)),
                        _ => Err(Errno::from_raw_os_error(-result)),
                    },
                    continues: cqueue::more(entry.flags()),
                }),
            }
        }
    }
}
