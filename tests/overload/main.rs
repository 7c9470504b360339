//! `ringway serve` with more connections, bytes and slow clients than it allows, and with no descriptor left.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, reason = "only its guest is used")]
#[path = "../outbound/rig.rs"]
mod dialler;

mod buffers;
mod connections;
mod descriptors;
mod http2;
mod page;
mod rig;
mod slow;
