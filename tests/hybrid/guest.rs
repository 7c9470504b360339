//! A guest: the agent's engine, with Unix sockets in place of `AF_VSOCK`. It outlives a VMM, as a snapshot does.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, mpsc};

use ringway_agent::engine::{Engine, Sockets};

/// What a VMM sees of its guest.
#[derive(Clone, Default)]
pub struct Driver(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    listener: Option<SocketAddr>,
    dials: Option<mpsc::Sender<UnixStream>>,
    /// The far end of each of the guest's connections, which holds it open when its VMM is gone.
    connections: Vec<UnixStream>,
}

impl Driver {
    /// From now on, the guest's dials come out of the returned queue.
    pub fn plug(&self) -> mpsc::Receiver<UnixStream> {
        let (dials, dialled) = mpsc::channel();
        self.0.lock().unwrap().dials = Some(dials);
        dialled
    }

    /// Dials the agent, if it listens.
    pub fn connect(&self) -> Option<UnixStream> {
        let mut state = self.0.lock().unwrap();
        let stream = UnixStream::connect_addr(state.listener.as_ref()?).ok()?;
        state.connections.push(stream.try_clone().unwrap());
        Some(stream)
    }

    /// `VIRTIO_VSOCK_EVENT_TRANSPORT_RESET`: connections end, and listeners stay.
    pub fn reset_transport(&self) {
        self.0.lock().unwrap().connections.drain(..).for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }

    pub fn start_agent(&self) -> Engine {
        static AGENTS: AtomicU32 = AtomicU32::new(0);
        let name = format!("ringway-test-{}-{}", std::process::id(), AGENTS.fetch_add(1, Ordering::Relaxed));
        let address = SocketAddr::from_abstract_name(name).unwrap();
        let listener = UnixListener::bind_addr(&address).unwrap();
        listener.set_nonblocking(true).unwrap();
        self.0.lock().unwrap().listener = Some(address);
        Engine::start_over(AgentSockets { listener, driver: self.clone() }, |_| {}).unwrap()
    }
}

struct AgentSockets {
    listener: UnixListener,
    driver: Driver,
}

impl Sockets for AgentSockets {
    fn dial(&mut self) -> io::Result<OwnedFd> {
        let ((near, far), mut state) = (UnixStream::pair()?, self.driver.0.lock().unwrap());
        let copy = far.try_clone()?;
        state.dials.as_ref().and_then(|dials| dials.send(copy).ok()).ok_or(ErrorKind::ConnectionReset)?;
        state.connections.push(far);
        near.set_nonblocking(true)?;
        Ok(near.into())
    }

    fn listener(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }

    fn accept(&mut self) -> io::Result<Option<OwnedFd>> {
        let stream = self.listener.accept()?.0;
        stream.set_nonblocking(true)?;
        Ok(Some(stream.into()))
    }
}
