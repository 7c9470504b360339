//! The keeper's loop: its orders, its callers, and the sandbox's output.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread::sleep;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, ioctl_fionbio, retry_on_intr};

use super::ring::Writer;
use super::{ASSIGN, KEEP, Lines, MORE_MAY_COME, OUTPUT_HAS_ENDED, parcel};

/// The most that is taken from a pipe at once: what it usually holds.
const CHUNK_BYTES: usize = 64 << 10;
/// What a pipe holds at most, unless its writer is privileged.
const PIPE_CHUNKS: usize = 16;
/// The rest after each chunk, so that a chatty sandbox cannot keep the host's disk busy.
const OUTPUT_PAUSE: Duration = Duration::from_millis(2);
/// The rest after a caller could not be taken, for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// More are answered, and not held.
const MAX_CALLERS: usize = 8;
/// How often a keeper that has no daemon looks whether its socket still has a name.
const LOOK_INTERVAL: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

#[derive(PartialEq)]
pub(crate) enum Term {
    Endless,
    /// It stops when it has had pipes, and their last writers have gone.
    UntilOutputEnds,
}

/// Returns when the sandbox must end: its daemon has gone without keeping it, or no daemon can find it any more.
///
/// `on_daemon` is told `true` for each call, and `false` when the last daemon has left.
pub(crate) fn tend(lifeline: BorrowedFd, term: Term, on_daemon: impl Fn(bool)) -> io::Result<()> {
    let mut duties = take_order(lifeline, ASSIGN)?.into_iter();
    let (listener, node) = duties.next().zip(duties.next()).ok_or(ErrorKind::InvalidData)?;
    let (listener, mut outputs) = (UnixListener::from(listener), Outputs::new(duties)?);
    listener.set_nonblocking(true)?;
    // `held` has the lifelines of the sandbox's other processes, once it is kept.
    let (mut lifeline, mut held, mut callers) = (Some(lifeline), None, Vec::<UnixStream>::new());
    let mut was_alone = false;
    while term == Term::Endless || !outputs.have_ended() {
        let is_alone = lifeline.is_none() && callers.is_empty();
        if is_alone && rustix::fs::fstat(&node).is_ok_and(|status| status.st_nlink == 0) {
            break;
        }
        if !std::mem::replace(&mut was_alone, is_alone) && is_alone {
            on_daemon(false);
        }
        let sources = callers.iter().map(AsFd::as_fd).chain([listener.as_fd()]).chain(lifeline);
        let mut ready = wait(sources.chain(outputs.pipes()), is_alone.then_some(&LOOK_INTERVAL))?.into_iter();
        let mut is_ready = || ready.next() == Some(true);

        // A caller says nothing, so this is its end.
        callers.retain(|_| !is_ready());
        if is_ready() {
            match listener.accept() {
                Ok((caller, _)) => {
                    on_daemon(true);
                    was_alone = false;
                    outputs.copy(PIPE_CHUNKS);
                    let answer = if outputs.have_ended() { OUTPUT_HAS_ENDED } else { MORE_MAY_COME };
                    // It may have left already.
                    let _ = parcel::send(caller.as_fd(), &[answer], &[]);
                    callers.push(caller);
                    callers.truncate(MAX_CALLERS);
                }
                Err(_) => sleep(ACCEPT_PAUSE),
            }
        }
        if let Some(line) = lifeline
            && is_ready()
        {
            match take_order(line, KEEP) {
                Ok(lifelines) => _ = held.get_or_insert(lifelines),
                Err(_) if held.is_some() => lifeline = None,
                Err(error) => return Err(error),
            }
        }
        if ready.any(|is_ready| is_ready) {
            outputs.copy(1);
            sleep(OUTPUT_PAUSE);
        }
    }
    Ok(())
}

fn take_order(lifeline: BorrowedFd, wanted: u8) -> io::Result<Vec<OwnedFd>> {
    let (mut order, mut descriptors) = ([0], Vec::new());
    parcel::receive(lifeline, &mut order, &mut descriptors)?;
    if order == [wanted] { Ok(descriptors) } else { Err(ErrorKind::InvalidData.into()) }
}

/// Says of each source whether it is readable or closed.
fn wait<'a>(
    sources: impl Iterator<Item = BorrowedFd<'a>>,
    limit: Option<&Timespec>,
) -> io::Result<Vec<bool>> {
    let mut sources = Vec::from_iter(sources.map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN)));
    retry_on_intr(|| poll(&mut sources, limit))?;
    Ok(sources.iter().map(|source| !source.revents().is_empty()).collect())
}

struct Outputs {
    command: Option<Output>,
    console: Option<Output>,
    lines: Lines,
    chunk: Vec<u8>,
}

struct Output {
    /// Until its last writer has gone.
    pipe: Option<OwnedFd>,
    ring: Writer,
}

impl Outputs {
    fn new(mut descriptors: impl Iterator<Item = OwnedFd>) -> io::Result<Self> {
        let mut next = || -> io::Result<_> {
            let Some((pipe, ring)) = descriptors.next().zip(descriptors.next()) else { return Ok(None) };
            ioctl_fionbio(&pipe, true)?;
            Ok(Some(Output { pipe: Some(pipe), ring: Writer::new(ring.into())? }))
        };
        let (command, console) = (next()?, next()?);
        Ok(Self { command, console, lines: Lines::default(), chunk: Vec::with_capacity(CHUNK_BYTES) })
    }

    fn pipes(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.command.iter().chain(&self.console).flat_map(|output| &output.pipe).map(AsFd::as_fd)
    }

    fn have_ended(&self) -> bool {
        self.command.is_some() && self.pipes().next().is_none()
    }

    /// Takes up to so many chunks from each pipe, without waiting.
    fn copy(&mut self, chunks: usize) {
        let Self { command: Some(command), console, lines, chunk } = self else { return };
        if let Some(console) = console {
            let mut whole = Vec::new();
            console.copy(chunks, chunk, |chunk| lines.add(chunk, |line| whole.extend(line)));
            if console.pipe.is_none() {
                lines.finish(|line| whole.extend(line));
            }
            command.ring.append(&whole);
        }
        command.copy(chunks, chunk, |_| {});
    }
}

impl Output {
    fn copy(&mut self, chunks: usize, chunk: &mut Vec<u8>, mut also: impl FnMut(&[u8])) {
        for _ in 0..chunks {
            let Some(pipe) = &self.pipe else { return };
            chunk.clear();
            match rustix::io::read(pipe, spare_capacity(chunk)) {
                Ok(1..) => {
                    self.ring.append(chunk);
                    also(chunk);
                }
                Err(Errno::AGAIN | Errno::INTR) => return,
                Ok(0) | Err(_) => self.pipe = None,
            }
        }
    }
}
