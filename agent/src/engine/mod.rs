//! The agent's data path: one thread that runs a relay over either transport.

mod driver;
mod kernel;
mod outbox;
mod worker;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

pub use ringway_relay::Sockets;
use ringway_relay::pipe::Near;
use ringway_relay::{Reactor, RingSize, SocketLink};
use ringway_tunnel::control::Message;

use crate::Network;
use crate::ports::OwnSockets;
use outbox::Outbox;
use worker::{Carrier, EngineWorker};

#[derive(Clone, Debug)]
pub enum Transport {
    /// The kernel's `AF_VSOCK`. Only ever inside a VM.
    Vsock,
    /// Our own virtio driver, as the frontend of the vhost-user socket at this path.
    VhostUser(PathBuf),
}

/// Asked before each attempt to reach an app, on the engine's thread. False counts as a refusal.
pub type DialGuard = Box<dyn FnMut(SocketAddr) -> bool + Send>;

/// What the proxy's streams may lead to, and what leads to the proxy.
#[derive(Default)]
pub(crate) struct Reach {
    pub guard: Option<DialGuard>,
    pub datagram_guard: Option<DialGuard>,
    /// Without one, the engine listens on nothing. With one of the guest's own, that does the guarding.
    pub network: Option<(Network, OwnSockets)>,
    /// The command's standard streams, each with its authority.
    pub offers: Vec<(&'static str, Near)>,
}

/// The data path's thread. It connects, and reconnects, by itself. Dropping it closes every connection.
pub struct Engine {
    outbox: Arc<Outbox>,
    thread: Option<JoinHandle<()>>,
}

impl Engine {
    /// Returns once the thread has made its io_uring; it never makes another.
    ///
    /// `on_message` gets the proxy's messages. It runs on that thread, so it must not block.
    pub fn start(transport: Transport, on_message: impl FnMut(Message) + Send + 'static) -> io::Result<Self> {
        Self::start_guarded(transport, None, on_message)
    }

    /// As [`Engine::start`], dialling only what `guard` allows.
    pub fn start_guarded(
        transport: Transport,
        guard: Option<DialGuard>,
        on_message: impl FnMut(Message) + Send + 'static,
    ) -> io::Result<Self> {
        Self::start_with(transport, Reach { guard, ..Reach::default() }, on_message)
    }

    pub(crate) fn start_with(
        transport: Transport,
        reach: Reach,
        on_message: impl FnMut(Message) + Send + 'static,
    ) -> io::Result<Self> {
        match transport {
            Transport::Vsock => Self::spawn(kernel::new_link, reach, on_message),
            Transport::VhostUser(path) => Self::spawn(|| Ok(driver::new_link(path)), reach, on_message),
        }
    }

    /// As [`Engine::start`] in a VM, with the caller's `sockets` in place of `AF_VSOCK`.
    pub fn start_over(
        sockets: impl Sockets + Send + 'static,
        on_message: impl FnMut(Message) + Send + 'static,
    ) -> io::Result<Self> {
        Self::spawn(|| SocketLink::new(sockets), Reach::default(), on_message)
    }

    fn spawn<L: Carrier>(
        make_link: impl FnOnce() -> io::Result<L> + Send + 'static,
        reach: Reach,
        on_message: impl FnMut(Message) + Send + 'static,
    ) -> io::Result<Self> {
        let outbox = Arc::new(Outbox::new()?);
        let (shared, (report, started)) = (outbox.clone(), mpsc::sync_channel(1));
        let body = move || run(make_link(), reach, shared, on_message, report);
        let thread = thread::Builder::new().name("ringway-engine".into()).spawn(body)?;
        started.recv().map_err(io::Error::other)??;
        Ok(Self { outbox, thread: Some(thread) })
    }

    /// Reports `Ports` or `Exit`, without blocking. The newest of each is sent again after a reconnection.
    pub fn report(&self, message: Message) {
        self.outbox.post(message);
    }

    /// If it waits to dial again, has it dial now.
    pub fn prompt(&self) {
        self.outbox.doorbell.ring();
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.outbox.close();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn run(
    link: io::Result<impl Carrier>,
    reach: Reach,
    outbox: Arc<Outbox>,
    on_message: impl FnMut(Message),
    report: mpsc::SyncSender<io::Result<()>>,
) {
    let make_reactor = || {
        let mut reactor = Reactor::new(RingSize::Small).map_err(io::Error::other)?;
        if !reach.offers.is_empty() {
            reactor.poster()?;
        }
        io::Result::Ok(reactor)
    };
    match link.and_then(|link| Ok((link, make_reactor()?))) {
        Ok((link, mut reactor)) => {
            let _ = report.send(Ok(()));
            let mut worker = EngineWorker::new(&mut reactor, link, reach, outbox, on_message);
            ringway_relay::run(&mut reactor, &mut worker);
        }
        Err(error) => drop(report.send(Err(error))),
    }
}
