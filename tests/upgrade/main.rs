//! How the daemon stops, and how it is replaced by another binary.

#[path = "../support/mod.rs"]
mod support;

mod drain;
mod failures;
mod handover;
mod http2;
mod load;
mod rig;
