//! Holds a VMM's vhost-user connection while daemons come and go.
//!
//! QEMU's vsock device never connects a second time, and our own VMM may not make a socket. So the frontend talks
//! to the keeper, which passes each message on, remembers the device's [`setup`], and says that again to the next
//! daemon. Packets, kicks and interrupts never come this way.

mod knock;
mod message;
mod setup;

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::retry_on_intr;

use self::message::{GET_FEATURES, Message};
use self::setup::Setup;
use super::{DEVICE_SOCKET_NAME, dial, node};

/// How long a frontend may stall halfway through a message, or with its answers unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a new frontend may say nothing, whoever waits.
const SILENCE: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };
/// The rest after a frontend could not be taken.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How often the device is looked for, if no daemon calls.
const RETRY_INTERVAL: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// What the keeper's loop knows of the daemon.
pub(super) struct Daemon {
    is_present: AtomicBool,
    has_called: OwnedFd,
}

impl Daemon {
    pub fn new() -> io::Result<Self> {
        let has_called = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { is_present: AtomicBool::new(true), has_called })
    }

    pub fn note(&self, is_present: bool) {
        self.is_present.store(is_present, Ordering::SeqCst);
        if is_present {
            // This fails only if it has been rung very often already.
            let _ = rustix::io::write(&self.has_called, &1u64.to_ne_bytes());
        }
    }
}

/// Serves frontends one after another, as the device itself does.
pub(super) fn serve(listener: &UnixListener, daemon: &Daemon) {
    for frontend in listener.incoming() {
        match frontend {
            Ok(frontend) if !speaks_in_time(&frontend, listener) => {}
            // However it ends, all that is left to do is to hang up.
            Ok(frontend) => drop(Passage { frontend, setup: Setup::default(), pending: None }.run(daemon)),
            Err(_) => std::thread::sleep(ACCEPT_PAUSE),
        }
    }
}

/// QEMU may take long between connecting and speaking, so a silent frontend loses its place only if another waits.
fn speaks_in_time(frontend: &UnixStream, listener: &UnixListener) -> bool {
    let mut sources = [PollFd::new(frontend, PollFlags::IN), PollFd::new(listener, PollFlags::IN)];
    let _ = retry_on_intr(|| poll(&mut sources[..1], Some(&SILENCE)));
    retry_on_intr(|| poll(&mut sources, None)).is_ok() && !sources[0].revents().is_empty()
}

/// One frontend. An error of any method here means that it is lost.
struct Passage {
    frontend: UnixStream,
    setup: Setup,
    /// A request that has had no answer yet, and is not part of the set-up until it has.
    pending: Option<Message>,
}

impl Passage {
    fn run(mut self, daemon: &Daemon) -> io::Result<()> {
        self.frontend.set_read_timeout(Some(STALL_TIMEOUT))?;
        self.frontend.set_write_timeout(Some(STALL_TIMEOUT))?;
        loop {
            let (node, backend) = self.find_backend(daemon)?;
            let resumed = self.setup.replay(&backend);
            if resumed.and_then(|()| self.pending.iter().try_for_each(|it| it.send(&backend))).is_ok() {
                self.carry(&backend)?;
            }
            drop(backend);
            // A backend that still serves has hung up on purpose.
            if greet(&node).is_ok() {
                return Ok(());
            }
        }
    }

    /// Meanwhile the frontend's requests wait.
    fn find_backend(&self, daemon: &Daemon) -> io::Result<(OwnedFd, UnixStream)> {
        let mut has_knocked = false;
        loop {
            if let Ok(node) = node(DEVICE_SOCKET_NAME.as_ref())
                && let Ok(backend) = greet(&node)
            {
                return Ok((node, backend));
            }
            let mut sources = [
                PollFd::new(&self.frontend, PollFlags::RDHUP),
                PollFd::new(&daemon.has_called, PollFlags::IN),
            ];
            retry_on_intr(|| poll(&mut sources, Some(&RETRY_INTERVAL)))?;
            match sources.map(|source| !source.revents().is_empty()) {
                [true, _] => return Err(ErrorKind::UnexpectedEof.into()),
                [_, true] => _ = rustix::io::read(&daemon.has_called, &mut [0; 8]),
                // The last daemon has left, and has had time to let go of the queues.
                _ if !has_knocked && !daemon.is_present.load(Ordering::SeqCst) => {
                    has_knocked = knock::knock(&self.setup).is_some();
                }
                _ => {}
            }
        }
    }

    /// Returns once the backend has hung up.
    fn carry(&mut self, backend: &UnixStream) -> io::Result<()> {
        loop {
            let mut sources = [backend, &self.frontend].map(|socket| PollFd::new(socket, PollFlags::IN));
            retry_on_intr(|| poll(&mut sources, None))?;
            if !sources[0].revents().is_empty() {
                let Ok(answer) = Message::receive(backend) else { return Ok(()) };
                self.settle();
                answer.send(&self.frontend)?;
                continue;
            }
            // What it has left unread no longer matters, and could take long at the backend's pace.
            if sources[1].revents().contains(PollFlags::HUP) {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let request = Message::receive(&self.frontend)?;
            self.settle();
            let request = self.pending.insert(request);
            let sent = request.send(backend);
            if !request.awaits_answer() {
                self.settle();
            }
            if sent.is_err() {
                return Ok(());
            }
        }
    }

    fn settle(&mut self) {
        if let Some(request) = self.pending.take() {
            self.setup.note(request);
        }
    }
}

/// Connects, and waits for proof that somebody serves the socket. A daemon that is dying may still listen.
fn greet(node: &OwnedFd) -> io::Result<UnixStream> {
    let backend = dial(node)?;
    Message::new(GET_FEATURES, &[]).send(&backend)?;
    Message::receive(&backend)?;
    Ok(backend)
}
