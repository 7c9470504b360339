//! What the end-to-end tests share: a real daemon, its API, its sandboxes, and waiting.

// Each test program uses a part of this.
#![allow(dead_code, unused_imports)]

mod client;
mod daemon;
mod datagrams;
mod events;
mod host;
mod mirror;
mod sandbox;
mod wait;

pub use self::client::{Answer, Client};
pub use self::daemon::Daemon;
pub use self::datagrams::{
    UDP_ECHO_PORT, assert_echoes_datagram, receive_datagram, udp_client, udp_echo_server,
};
pub use self::events::Events;
pub use self::host::{
    Reaped, accept, assert_echoes, cannot_run, descendants, dial, free_port, is_alive, names_in, python,
    read_head, ringway, send_signal,
};
pub use self::mirror::{MIRROR_PORT, MIRROR_SERVER};
pub use self::sandbox::{ECHO_PORT, ECHO_SERVER, Sandbox};
pub use self::wait::{PATIENCE, eventually, wait_for, wait_for_within};
