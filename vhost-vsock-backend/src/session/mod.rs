//! Serves vhost-user frontends on a listening socket, one after another.

mod backend;
mod vring;

use std::io;
use std::os::unix::net::UnixListener;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use vhost::vhost_user::{Error as ProtocolError, Listener};
use vhost_user_backend::{Error as DaemonError, ShutdownHandle, VhostUserDaemon};
use vm_memory::GuestMemoryAtomic;

use crate::change::Change;
use backend::Backend;

/// The rest after a frontend fails, or cannot be served for want of descriptors or threads.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Carries a change to the thread that owns the device.
type Courier = Arc<dyn Fn(Change) + Send + Sync>;

pub struct Options {
    /// For logs.
    pub name: String,
    /// Refuse guest memory whose file could shrink, which would kill this process. Set it unless the frontend is
    /// trusted.
    pub require_sealed_memory: bool,
}

/// Dropping it hangs up on the frontend and ends its threads, without waiting for them.
pub struct Server(Arc<Shared>);

struct Shared {
    options: Options,
    listener: UnixListener,
    courier: Courier,
    state: Mutex<State>,
    stopped: Condvar,
}

#[derive(Default)]
struct State {
    is_stopped: bool,
    frontend: Option<ShutdownHandle>,
}

impl Server {
    pub fn start(
        listener: UnixListener,
        options: Options,
        courier: impl Fn(Change) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        listener.set_nonblocking(false)?;
        let (state, stopped) = (Mutex::default(), Condvar::new());
        let shared = Arc::new(Shared { options, listener, courier: Arc::new(courier), state, stopped });
        let server = Self(shared.clone());
        std::thread::Builder::new().name("ringway-vhost".into()).spawn(move || shared.serve())?;
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.is_stopped = true;
        state.frontend.take().inspect(ShutdownHandle::shutdown);
        // This wakes the thread if it waits for a frontend.
        let _ = rustix::net::shutdown(&self.0.listener, rustix::net::Shutdown::Both);
        self.0.stopped.notify_all();
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self) {
        let mut failures = 0u64;
        loop {
            let _ = poll(&mut [PollFd::new(&self.listener, PollFlags::IN)], None);
            let result = self.serve_one();
            let state = self.state();
            if state.is_stopped {
                return;
            }
            if let Err(error) = result {
                failures += 1;
                if failures.is_power_of_two() {
                    tracing::warn!(
                        sandbox = self.options.name,
                        failures,
                        "dropped a vhost-user frontend: {error}"
                    );
                }
                drop(self.stopped.wait_timeout(state, RETRY_PAUSE));
            }
        }
    }

    fn serve_one(&self) -> Result<(), DaemonError> {
        let mut listener = Listener::from(self.listener.try_clone().map_err(DaemonError::StartDaemon)?);
        let backend = Arc::new(Backend::new(self.courier.clone(), self.options.require_sealed_memory));
        let memory = GuestMemoryAtomic::new(Default::default());
        let mut daemon = VhostUserDaemon::new("ringway-vhost".into(), backend.clone(), memory)?;
        backend.adopt_vrings();
        daemon.start(&mut listener)?;
        drop(listener);
        match &mut *self.state() {
            State { is_stopped: true, .. } => daemon.request_shutdown(),
            State { frontend, .. } => *frontend = daemon.shutdown_handle(),
        }
        let result = daemon.wait();
        self.state().frontend = None;
        backend.reset();
        match result {
            Err(DaemonError::HandleRequest(ProtocolError::Disconnected)) => Ok(()),
            other => other,
        }
    }
}
