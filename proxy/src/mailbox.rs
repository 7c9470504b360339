//! How other threads have a core do something.

use std::io;
use std::sync::{Arc, mpsc};

use ringway_relay::{Doorbell, Reactor};

use crate::core::Core;
use crate::sandbox::Sandbox;

pub(crate) type Errand = Box<dyn FnOnce(&mut Core, &mut Reactor) + Send>;

/// Names a guest for the life of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct GuestId(pub(crate) u64);

/// Senders wait for an answer before they send again, which bounds the queue.
#[derive(Clone)]
pub(crate) struct Mailbox {
    errands: mpsc::Sender<Errand>,
    doorbell: Arc<Doorbell>,
}

pub(crate) struct Inbox {
    pub(crate) errands: mpsc::Receiver<Errand>,
    pub(crate) doorbell: Arc<Doorbell>,
}

pub(crate) fn new() -> io::Result<(Mailbox, Inbox)> {
    let ((sender, receiver), doorbell) = (mpsc::channel(), Arc::new(Doorbell::new()?));
    Ok((Mailbox { errands: sender, doorbell: doorbell.clone() }, Inbox { errands: receiver, doorbell }))
}

impl Mailbox {
    /// If the core has stopped, the errand is dropped.
    pub(crate) fn send(&self, errand: impl FnOnce(&mut Core, &mut Reactor) + Send + 'static) {
        if self.errands.send(Box::new(errand)).is_ok() {
            self.doorbell.ring();
        }
    }

    /// If the guest has been removed, the errand is dropped.
    pub(crate) fn send_to(
        &self,
        id: GuestId,
        errand: impl FnOnce(&mut Sandbox, &mut Reactor) + Send + 'static,
    ) {
        self.send(move |core, reactor| {
            if let Some(sandbox) = core.sandboxes.wake_guest(id) {
                errand(sandbox, reactor);
            }
        });
    }
}
