//! Tells a service manager what the daemon is doing, as `sd_notify(3)` does. Without one it does nothing.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::limits::NOTIFY_TIMEOUT;

pub(super) const VARIABLE: &str = "NOTIFY_SOCKET";

/// After a start, and after an upgrade whether it has worked or not.
pub fn ready() {
    send("READY=1");
}

pub fn reloading() {
    send(&format!("RELOADING=1\nMONOTONIC_USEC={}", super::clock().as_micros()));
}

pub fn stopping() {
    send("STOPPING=1");
}

fn send(news: &str) {
    let Some(name) = std::env::var_os(VARIABLE).filter(|name| !name.is_empty()) else { return };
    let deliver = || -> io::Result<usize> {
        let address = match name.as_encoded_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(&name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(NOTIFY_TIMEOUT))?;
        socket.send_to_addr(news.as_bytes(), &address)
    };
    if let Err(error) = deliver() {
        tracing::warn!("cannot reach the service manager at {}: {error}", name.display());
    }
}
