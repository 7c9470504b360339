//! How the API's connections come to an end when the daemon stops or is upgraded.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use ringway_proxy::drain_patience;
use tokio::sync::{SetOnce, mpsc, watch};
use tokio::time::sleep;

use super::listener::Returned;

pub struct Drain {
    /// A copy of the listening socket.
    socket: Cell<Option<OwnedFd>>,
    /// Its queue holds the connections that are on their way back from the data plane.
    returned: mpsc::Sender<Returned>,
    /// The seats that must be left before the API is quiet.
    seats: Cell<usize>,
    /// Each call under way has a receiver.
    calls: RefCell<watch::Sender<()>>,
    begun: SetOnce<()>,
    cut: SetOnce<()>,
}

impl Drain {
    pub(super) fn new(socket: OwnedFd, returned: mpsc::Sender<Returned>) -> Self {
        let (seats, calls, begun, cut) = Default::default();
        Self { socket: Cell::new(Some(socket)), returned, seats, calls, begun, cut }
    }

    /// Waits until the calls that are under way now have their answers. Others may begin meanwhile.
    pub async fn outlast_calls(&self) {
        self.calls.take().closed().await;
    }

    /// No more connections are accepted, and each ends with its next answer or after a short silence.
    pub fn begin(&self) {
        let _ = self.begun.set(());
    }

    pub(super) async fn begun(&self) {
        self.begun.wait().await;
    }

    /// Whether no connection is left, but those that follow events.
    pub fn is_quiet(&self) -> bool {
        self.seats.get() == 0 && self.returned.capacity() == self.returned.max_capacity()
    }

    /// Resets the others.
    pub fn cut(&self) {
        let _ = self.cut.set(());
    }

    /// The listening socket, with the callers that wait in it.
    pub fn release_listener(&self) -> Option<OwnedFd> {
        self.socket.take()
    }
}

/// One connection's part in that.
pub(super) struct Seat {
    drain: Rc<Drain>,
    is_counted: Cell<bool>,
    has_called: Cell<bool>,
}

impl Seat {
    pub fn take(drain: &Rc<Drain>) -> Self {
        drain.seats.update(|seats| seats + 1);
        Self { drain: Rc::clone(drain), is_counted: Cell::new(true), has_called: Cell::new(false) }
    }

    /// A call is under way until this is dropped.
    pub fn begin_call(&self) -> watch::Receiver<()> {
        self.has_called.set(true);
        self.drain.calls.borrow().subscribe()
    }

    pub fn is_draining(&self) -> bool {
        self.drain.begun.initialized()
    }

    /// For a connection that would never end by itself: no drain waits for it, or cuts it.
    pub fn excuse(&self) {
        if self.is_counted.replace(false) {
            self.drain.seats.update(|seats| seats - 1);
        }
    }

    /// Returns when a drain has waited long enough for the client to say more.
    pub async fn outstayed(&self) {
        self.drain.begun().await;
        sleep(drain_patience(!self.has_called.get())).await;
    }

    /// Runs `work` for at most `time`, and for less in a drain.
    pub async fn linger(&self, time: Duration, work: impl Future) {
        let drained = async {
            self.drain.begun().await;
            sleep(drain_patience(false)).await;
        };
        tokio::select! {
            _ = tokio::time::timeout(time, work) => {}
            () = drained => {}
        }
    }

    pub async fn cut(&self) {
        self.drain.cut.wait().await;
        if !self.is_counted.get() {
            pending::<()>().await;
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.excuse();
    }
}
