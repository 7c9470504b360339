//! A virtio-vsock stream device over vhost-user. It knows nothing of what its connections carry.
//!
//! The device has two halves. A [`Server`] talks to the frontend on threads of its own, so that a frontend which
//! is stuck holds up nothing else. Whatever it learns becomes a [`Change`], which the caller carries to the thread
//! that owns the [`Device`] and passes to [`apply`]. That thread alone touches the queues, without locks, and
//! waits on their [kick descriptors](DeviceRings::kick) itself.

mod bell;
mod change;
pub mod direct;
mod guard;
pub mod limits;
mod memory;
mod queue;
mod rings;
mod session;

use ringway_vsock::packet::Address;
use ringway_vsock::{Endpoint, GUEST_CID, HOST_CID};

pub use change::{Change, apply};
pub use queue::Fault;
pub use rings::{DeviceRings, QUEUES};
pub use session::{Options, Server};

/// The connections and queues of one guest.
pub type Device = Endpoint<DeviceRings>;

/// A device that has no frontend yet. It listens on the host's `port`, and dials the guest's.
pub fn new_device(port: u32) -> Device {
    Endpoint::new(DeviceRings::default(), Address { cid: HOST_CID, port }, Address { cid: GUEST_CID, port })
}
