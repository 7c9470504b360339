//! The `process` runtime, as a command inside it and its user outside see it.

mod command;
mod files;
mod forbidden;
mod host_network;
mod isolation;
mod ports;
mod rootfs;
mod setting;
#[path = "../support/mod.rs"]
mod support;
