//! `attach` with `vsock_uds`: the daemon and the agent's engine, with a mock of Firecracker's vsock device between.
//!
//! `tests/qemu/hybrid.rs` has a real device and a real guest.

mod events;
mod faults;
mod files;
mod guest;
mod restarts;
mod restores;
mod rig;
#[path = "../support/mod.rs"]
mod support;
mod traffic;
mod vmm;
