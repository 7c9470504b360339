//! One program with three roles in the test guest: init, the app that the agent runs, and a probe.

mod app;
mod init;

use std::io;
use std::path::Path;

use ringway_test_guest::MARKER;
use rustix::net::{AddressFamily, SocketType};

fn main() -> io::Result<()> {
    if !Path::new(MARKER).exists() {
        return Err(io::Error::other("this program runs only in the guest that the QEMU tests boot"));
    }
    match std::env::args().nth(1).as_deref() {
        Some("app") => app::serve(),
        Some("probe") => probe(),
        _ => init::run(),
    }
}

/// Says which ways to a vsock socket are open. A ring can make sockets too.
fn probe() -> io::Result<()> {
    let socket = rustix::net::socket(AddressFamily::VSOCK, SocketType::STREAM, None);
    println!("socket: {}, io_uring: {}", socket.is_ok(), io_uring::IoUring::new(2).is_ok());
    Ok(())
}
