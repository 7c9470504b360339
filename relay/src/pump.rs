//! Copies one way between a stream and a descriptor that is no socket: a pipe, a file or a terminal.
//!
//! Each pump is a thread. The descriptor may be shared with other programs, so it cannot be made non-blocking, and
//! a file blocks in any case. The end that only takes bytes ends its own direction of the stream at once.
//!
//! | what happens | what is passed on |
//! |---|---|
//! | The source ends | The stream ends after its last byte, and the sink is closed |
//! | The sink fails, or loses its reader | The stream is reset, and the source is closed |

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::{FileType, fstat};
use rustix::io::{Errno, read, retry_on_intr, write};
use rustix::pipe::PIPE_BUF;

use crate::pipe::Far;

const READ_BYTES: usize = 64 << 10;

/// Dropping it stops the thread, which resets the stream and closes the descriptor.
pub struct Pump(Arc<Alarm>);

/// How a pump that takes a stream's bytes has ended.
#[derive(Debug)]
pub enum Ending {
    /// The sink has been given every byte.
    Whole,
    /// The sink took no more.
    Refused(io::Error),
    /// The stream was reset, or the pump was dropped.
    Cut,
}

impl Pump {
    pub fn to_stream(source: OwnedFd, stream: Far) -> io::Result<Self> {
        Self::start(move |alarm| _ = send(alarm, source, &stream))
    }

    /// `on_end` runs on the pump's thread, once `sink` is closed.
    pub fn from_stream(
        stream: Far,
        sink: OwnedFd,
        on_end: impl FnOnce(Ending) + Send + 'static,
    ) -> io::Result<Self> {
        Self::start(move |alarm| on_end(receive(alarm, stream, sink).unwrap_or(Ending::Cut)))
    }

    fn start(work: impl FnOnce(&Arc<Alarm>) + Send + 'static) -> io::Result<Self> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let pump = Self(Arc::new(Alarm { bell, is_stopped: AtomicBool::new(false) }));
        let alarm = Arc::clone(&pump.0);
        std::thread::Builder::new().name("ringway-stdio".into()).spawn(move || work(&alarm))?;
        Ok(pump)
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Ordering::Release);
        self.0.wake_by_ref();
    }
}

/// Wakes a pump's thread, for news of its stream or to stop it.
struct Alarm {
    bell: OwnedFd,
    is_stopped: AtomicBool,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        // This fails only if it has been rung very often already.
        let _ = write(&self.bell, &1u64.to_ne_bytes());
    }
}

impl Alarm {
    /// Waits for the alarm, or for `events` or a failure of a descriptor, and says whether it was the descriptor.
    /// `None` means that the pump must stop.
    fn wait(&self, watched: Option<(BorrowedFd<'_>, PollFlags)>) -> Option<bool> {
        let (descriptor, events) = watched.unwrap_or((self.bell.as_fd(), PollFlags::empty()));
        let mut sources = [PollFd::new(&self.bell, PollFlags::IN), PollFd::new(&descriptor, events)];
        retry_on_intr(|| poll(&mut sources, None)).ok()?;
        let [is_rung, is_ready] = sources.map(|source| !source.revents().is_empty());
        if is_rung {
            let _ = read(&self.bell, &mut [0; 8]);
        }
        (!self.is_stopped.load(Ordering::Acquire)).then_some(is_ready)
    }

    fn until<T>(&self, mut attempt: impl FnMut() -> Poll<T>) -> Option<T> {
        loop {
            match attempt() {
                Poll::Ready(outcome) => return Some(outcome),
                Poll::Pending => self.wait(None)?,
            };
        }
    }
}

fn send(alarm: &Arc<Alarm>, source: OwnedFd, stream: &Far) -> Option<()> {
    let waker = Waker::from(Arc::clone(alarm));
    let (context, mut buffer) = (&mut Context::from_waker(&waker), vec![0; READ_BYTES]);
    while stream.poll_closed(context).is_pending() {
        if !alarm.wait(Some((source.as_fd(), PollFlags::IN)))? {
            continue;
        }
        let mut rest = match read(&source, &mut buffer[..]) {
            Ok(bytes @ 1..) => &buffer[..bytes],
            Err(Errno::AGAIN | Errno::INTR) => continue,
            // A terminal ends with an error.
            Ok(0) | Err(_) => break,
        };
        while !rest.is_empty() {
            rest = &rest[alarm.until(|| stream.poll_send(context, rest))?.ok()?..];
        }
    }
    drop(source);
    stream.finish();
    // Leaving sooner would be a reset, which waits only so long for a slow reader.
    alarm.until(|| stream.poll_closed(context)).map(drop)
}

fn receive(alarm: &Arc<Alarm>, stream: Far, sink: OwnedFd) -> Option<Ending> {
    let waker = Waker::from(Arc::clone(alarm));
    let context = &mut Context::from_waker(&waker);
    // A pipe that has room takes this much without blocking, so a stalled reader cannot keep the thread for ever.
    let is_file = fstat(&sink).is_ok_and(|it| FileType::from_raw_mode(it.st_mode) == FileType::RegularFile);
    let portion = if is_file { usize::MAX } else { PIPE_BUF };
    stream.finish();
    loop {
        let bytes = match stream.poll_receive(context) {
            Poll::Ready(bytes) => bytes.ok()?,
            Poll::Pending if alarm.wait(Some((sink.as_fd(), PollFlags::empty())))? => {
                return Some(Ending::Refused(Errno::PIPE.into()));
            }
            Poll::Pending => continue,
        };
        if bytes.is_empty() {
            return Some(Ending::Whole);
        }
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            if alarm.wait(Some((sink.as_fd(), PollFlags::OUT)))? {
                match write(&sink, &rest[..rest.len().min(portion)]) {
                    Ok(written) => rest = &rest[written..],
                    Err(Errno::AGAIN | Errno::INTR) => {}
                    Err(error) => return Some(Ending::Refused(error.into())),
                }
            }
        }
    }
}
