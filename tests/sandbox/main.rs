//! The `process` runtime, as a command inside it and its user outside see it.

mod command;
mod files;
mod forbidden;
mod hidden;
mod host_network;
mod isolation;
mod ports;
mod reach;
mod rootfs;
mod served;
mod setting;
#[path = "../support/mod.rs"]
mod support;
