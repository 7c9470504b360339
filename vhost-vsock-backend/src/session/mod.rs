//! Serves vhost-user frontends on a listening socket, one after another.

mod backend;
mod screen;
mod vet;
mod vring;

use std::io;
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use vhost::vhost_user::{Error as ProtocolError, Listener};
use vhost_user_backend::{Error as DaemonError, VhostUserDaemon};
use vm_memory::GuestMemoryAtomic;

use crate::change::Change;
use crate::limits::REQUESTS_PER_CONNECTION;
use backend::Backend;
use screen::{Pace, Screen};

/// The rest after a frontend fails, or cannot be served for want of descriptors or threads.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Carries a change to the thread that owns the device.
type Courier = Arc<dyn Fn(Change) + Send + Sync>;

pub struct Options {
    /// For logs.
    pub name: String,
    /// Set it for a frontend of our own: its memory must be sealed, and the device's owner is given its call
    /// descriptors to signal. Any other may share any file, and the device signals it in a way that cannot block.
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
    frontend: Option<Arc<UnixStream>>,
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
        state.frontend.iter().for_each(|frontend| _ = frontend.shutdown(Shutdown::Both));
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
        let (mut failures, mut pace) = (0u64, Pace::new());
        loop {
            let _ = poll(&mut [PollFd::new(&self.listener, PollFlags::IN)], None);
            if self.state().is_stopped {
                return;
            }
            pace.wait_for(REQUESTS_PER_CONNECTION);
            let result = self.serve_one(&mut pace);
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

    fn serve_one(&self, pace: &mut Pace) -> io::Result<()> {
        let require_sealed_memory = self.options.require_sealed_memory;
        let explain = |error: DaemonError| io::Error::other(error.to_string());
        let backend = Arc::new(Backend::new(self.courier.clone()));
        let memory = GuestMemoryAtomic::new(Default::default());
        let mut daemon =
            VhostUserDaemon::new("ringway-vhost".into(), backend.clone(), memory).map_err(explain)?;
        backend.adopt_vrings(!require_sealed_memory)?;
        let (private, line) = screen::private_line()?;
        daemon.start(&mut Listener::from(private)).map_err(explain)?;

        // Until here a failure has left the frontend waiting for the next try.
        let frontend = Arc::new(self.listener.accept()?.0);
        match &mut *self.state() {
            State { is_stopped: true, .. } => return Ok(()),
            state => state.frontend = Some(frontend.clone()),
        }
        let listener = &self.listener;
        let screened =
            Screen { frontend: &frontend, daemon: line, listener, pace, require_sealed_memory }.run();
        let _ = frontend.shutdown(Shutdown::Both);
        let served = daemon.wait();
        self.state().frontend = None;
        backend.reset();
        screened.and(match served {
            Err(DaemonError::HandleRequest(ProtocolError::Disconnected)) => Ok(()),
            other => other.map_err(explain),
        })
    }
}
