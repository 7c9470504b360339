//! The daemon's handle on a queue that another thread runs.
//!
//! Here the queue is only a description. Each request that changes it first stops the running queue and reads
//! back where that got to, and afterwards starts it again if it is ready. So the two never disagree.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error, Queue, QueueT};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};

use super::Courier;
use crate::bell::Bell;
use crate::change::{Change, Request};
use crate::guard::Guard;
use crate::queue::Virtqueue;

pub(super) type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

thread_local! {
    /// The daemon makes its vrings itself, and shows them only to worker threads, of which we have none.
    static MADE: RefCell<Vec<Vring>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone)]
pub(super) struct Vring {
    description: VringMutex<Memory>,
    memory: Memory,
    remote: Arc<Mutex<Remote>>,
}

#[derive(Default)]
struct Remote {
    /// The queue's index, and the way to its owner. The event queue has neither.
    route: Option<(usize, Courier)>,
    kick: Option<Arc<File>>,
    call: Option<Arc<File>>,
    bell: Option<Arc<Bell>>,
    /// That of the current memory table.
    guard: Option<Arc<Guard>>,
    is_running: bool,
}

impl Vring {
    /// The vrings that were made on this thread since the last call, in order.
    pub(super) fn take_made() -> Vec<Self> {
        MADE.take()
    }

    pub(super) fn connect(&self, index: usize, courier: Courier, bell: Option<Bell>) {
        let mut remote = self.remote();
        (remote.route, remote.bell) = (Some((index, courier)), bell.map(Arc::new));
    }

    /// Has a running queue pick up the current memory table, which has this guard.
    pub(super) fn move_to(&self, guard: Arc<Guard>) {
        self.change(|remote| remote.guard = Some(guard));
    }

    fn remote(&self) -> MutexGuard<'_, Remote> {
        self.remote.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(&self, change: impl FnOnce(&mut Remote) -> T) -> T {
        let mut remote = self.remote();
        self.stop(&mut remote);
        let result = change(&mut remote);
        self.start_if_ready(&mut remote);
        result
    }

    fn stop(&self, remote: &mut Remote) {
        if std::mem::take(&mut remote.is_running)
            && let Some((index, courier)) = &remote.route
        {
            let (answer, answered) = mpsc::sync_channel(1);
            courier(Change(Request::Stop { index: *index, answer }));
            if let Ok(state) = answered.recv() {
                self.description.set_queue_next_avail(state.next_avail);
                self.description.set_queue_next_used(state.next_used);
            }
        }
    }

    fn start_if_ready(&self, remote: &mut Remote) {
        let description = self.description.get_ref();
        if description.is_enabled()
            && description.get_queue().ready()
            && let Some((index, courier)) = &remote.route
            && let Some(kick) = &remote.kick
            && let Ok(queue) = Queue::try_from(description.get_queue().state())
        {
            let mut queue =
                Virtqueue::new(queue, self.memory.memory().into_inner(), kick.clone(), remote.call.clone());
            (queue.bell, queue.guard) = (remote.bell.clone(), remote.guard.clone());
            courier(Change(Request::Start { index: *index, queue: Box::new(queue) }));
            remote.is_running = true;
        }
    }
}

fn without_blocking(file: File) -> io::Result<File> {
    fcntl_setfl(&file, fcntl_getfl(&file)? | OFlags::NONBLOCK)?;
    Ok(file)
}

fn or_log<T>(result: io::Result<T>) -> Option<T> {
    result.inspect_err(|error| tracing::debug!("ignored a queue's kick or call descriptor: {error}")).ok()
}

impl<'a> VringStateGuard<'a, Memory> for Vring {
    type G = MutexGuard<'a, VringState<Memory>>;
}

impl<'a> VringStateMutGuard<'a, Memory> for Vring {
    type G = MutexGuard<'a, VringState<Memory>>;
}

impl VringT<Memory> for Vring {
    fn new(memory: Memory, max_size: u16) -> Result<Self, Error> {
        let vring =
            Self { description: VringMutex::new(memory.clone(), max_size)?, memory, remote: Arc::default() };
        MADE.with_borrow_mut(|made| made.push(vring.clone()));
        Ok(vring)
    }

    fn get_ref(&self) -> MutexGuard<'_, VringState<Memory>> {
        self.description.get_ref()
    }

    fn get_mut(&self) -> MutexGuard<'_, VringState<Memory>> {
        self.description.get_mut()
    }

    fn set_enabled(&self, enabled: bool) {
        self.change(|_| self.description.set_enabled(enabled));
    }

    fn set_queue_info(&self, descriptors: u64, available: u64, used: u64) -> Result<(), Error> {
        // The daemon goes on to read the used index and set `next_used` to it, so the queue stays stopped.
        self.stop(&mut self.remote());
        self.description.set_queue_info(descriptors, available, used)
    }

    fn queue_next_avail(&self) -> u16 {
        self.description.queue_next_avail()
    }

    fn set_queue_next_avail(&self, base: u16) {
        self.change(|_| self.description.set_queue_next_avail(base));
    }

    fn set_queue_next_used(&self, index: u16) {
        self.change(|_| self.description.set_queue_next_used(index));
    }

    fn queue_used_idx(&self) -> Result<u16, Error> {
        self.description.queue_used_idx()
    }

    fn set_queue_size(&self, size: u16) {
        self.change(|_| self.description.set_queue_size(size));
    }

    fn set_queue_event_idx(&self, enabled: bool) {
        self.change(|_| self.description.set_queue_event_idx(enabled));
    }

    fn set_queue_ready(&self, ready: bool) {
        self.change(|_| self.description.set_queue_ready(ready));
    }

    fn set_kick(&self, file: Option<File>) {
        self.change(|remote| {
            remote.kick = file.as_ref().and_then(|file| or_log(file.try_clone())).map(Arc::new);
            // The daemon looks here to see whether the queue has been started.
            self.description.set_kick(file);
        });
    }

    fn set_call(&self, file: Option<File>) {
        self.change(|remote| match &remote.bell {
            Some(bell) => _ = or_log(bell.point_at(file.as_ref())),
            None => remote.call = file.and_then(|file| or_log(without_blocking(file))).map(Arc::new),
        });
    }

    /// Faults are logged instead.
    fn set_err(&self, _file: Option<File>) {}

    // The rest is for worker threads, and the daemon never calls it.

    fn add_used(&self, _head: u16, _length: u32) -> Result<(), Error> {
        Err(Error::QueueNotReady)
    }

    fn signal_used_queue(&self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn enable_notification(&self) -> Result<bool, Error> {
        Err(Error::QueueNotReady)
    }

    fn disable_notification(&self) -> Result<(), Error> {
        Err(Error::QueueNotReady)
    }

    fn needs_notification(&self) -> Result<bool, Error> {
        Err(Error::QueueNotReady)
    }

    fn read_kick(&self) -> io::Result<bool> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
