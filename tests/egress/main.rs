//! Egress, from a sandbox of a real daemon to a resolver and origins of the test's own.
//!
//! Each test runs in a network namespace of its own, whose only link leads to a second one. No packet can leave
//! the pair.

#[path = "../support/mod.rs"]
mod support;

mod changes;
mod connections;
mod dns;
mod guest;
mod hosting;
mod own_agent;
mod real_programs;
mod restarts;
mod vm;
mod world;
