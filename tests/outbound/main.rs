//! Host ports, from inside a sandbox to a service on the host's loopback.

#[path = "../support/mod.rs"]
mod support;
#[path = "../clients/tools.rs"]
mod tools;

mod bulk;
mod closing;
mod grants;
mod http;
mod identity;
mod real_programs;
mod rig;
