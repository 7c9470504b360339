//! Serves a folder to a hostile guest, as a vhost-user virtio-fs device.
//!
//! virtio-fs is FUSE over virtqueues. The guest looks up one name at a time and is given a *node* for each
//! file, which it keeps until it says that it has forgotten it. Opening a node gives a *handle*. Symbolic
//! links, FIFOs, sockets and devices mean something only to the guest's own kernel.
//!
//! `fuse-backend-rs` speaks the protocol. Its own passthrough file system holds a descriptor for every
//! node unless it is privileged, so one `node_modules` would use them up. [`nodes`] remembers names instead.
//!
//! What is writable, and what is hidden, is for the mounts of the calling process to say.

mod attributes;
mod changes;
mod device;
mod fuse;
mod handles;
mod limits;
mod nodes;
mod output;
mod share;
mod volumes;

pub use self::device::serve;
pub use self::share::Share;
