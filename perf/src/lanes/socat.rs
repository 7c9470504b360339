//! Two socat. Each forks for every connection, so it alone is not held to one thread a hop.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::Result;

use super::chain::{Chain, End, Hops, Mode};
use super::{Binaries, Lane, LaneKind, RAW, programs};

pub const LANE: LaneKind = LaneKind::peer("socat", RAW, || programs::need("socat"), start);

/// By default it moves 8 KiB at a time, and closes half a second after either direction has ended.
pub const FLAGS: [&str; 2] = ["-b262144", "-t10"];
/// Unlike TCP's, a Unix socket's send buffer does not grow by itself.
pub const UNIX_BUFFER: &str = "sndbuf=4194304";
/// The default backlog is 5.
const SERVE: &str = "fork,backlog=4096";

pub fn tcp_listener(address: SocketAddr) -> String {
    format!("TCP4-LISTEN:{},bind={},nodelay,{SERVE}", address.port(), address.ip())
}

fn start(binaries: &Binaries) -> Result<Box<dyn Lane>> {
    let chain = Chain::start(binaries, Hops::Two, Mode::Tcp, |hop| {
        let listen = match hop.listen {
            End::Tcp(address) => tcp_listener(address),
            // An accepted Unix socket does not inherit its listener's buffer size.
            End::Link(path) => format!("UNIX-LISTEN:{},sndbuf-late=4194304,{SERVE}", path.display()),
        };
        let target = match hop.target {
            End::Tcp(address) => format!("TCP4:{address},nodelay"),
            End::Link(path) => format!("UNIX-CONNECT:{},{UNIX_BUFFER}", path.display()),
        };
        let mut command = Command::new(programs::find("socat")?);
        command.args(FLAGS).args([listen, target]);
        Ok(command)
    })?;
    Ok(chain.forking())
}
