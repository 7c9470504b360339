//! What the end-to-end tests share: a real daemon, its API, its sandboxes, and waiting.

// Each test program uses a part of this.
#![allow(dead_code, unused_imports)]

mod client;
mod daemon;
mod host;
mod mirror;
mod sandbox;
mod wait;

pub use self::client::{Answer, Client};
pub use self::daemon::Daemon;
pub use self::host::{
    Reaped, assert_echoes, cannot_run, descendants, dial, free_port, is_alive, names_in, python, ringway,
    send_signal,
};
pub use self::mirror::{MIRROR_PORT, MIRROR_SERVER};
pub use self::sandbox::{ECHO_PORT, ECHO_SERVER, Sandbox};
pub use self::wait::{PATIENCE, eventually, wait_for, wait_for_within};
