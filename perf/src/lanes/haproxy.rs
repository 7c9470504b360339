//! Two HAProxy in TCP mode.
//!
//! No one tuning is best at everything, so each is a lane and a row is judged by its best.

use anyhow::Result;

use super::pair::{Hop, Pair, Side};
use super::{Binaries, LaneKind, RAW, Role, programs, wait_for_echo};

pub const COPYING: LaneKind =
    LaneKind::peer("haproxy", RAW, needs, |binaries| Ok(Box::new(start(binaries, &COPY)?))).quick();
pub const COPYING_PINNED: LaneKind =
    LaneKind::peer("haproxy-pinned", RAW, needs, |binaries| Ok(Box::new(start(binaries, &COPY)?.pinned()?)));
pub const SPLICING: LaneKind =
    LaneKind::peer("haproxy-splice", RAW, needs, |binaries| Ok(Box::new(start(binaries, &SPLICE)?))).quick();
pub const SPLICING_PINNED: LaneKind = LaneKind::peer("haproxy-splice-pinned", RAW, needs, |binaries| {
    Ok(Box::new(start(binaries, &SPLICE)?.pinned()?))
});
/// It holds two CPUs even when idle, which Ringway may not, so it is no peer.
pub const SPINNING: LaneKind = LaneKind::peer("haproxy-spinning", RAW, needs, |binaries| {
    Ok(Box::new(start(binaries, &SPIN)?.pinned()?.spinning()))
})
.role(Role::Reference);

struct Tuning {
    global: &'static [&'static str],
    proxy: &'static [&'static str],
    /// The send buffer of both ends of the Unix socket, which unlike TCP's does not grow by itself.
    unix_buffer_bytes: Option<u32>,
    spins: bool,
}

const COPY: Tuning = Tuning {
    // One turn of its loop can then serve all 1,000 connections.
    global: &["tune.maxpollevents 1024", "tune.runqueue-depth 1024"],
    proxy: &[],
    unix_buffer_bytes: None,
    spins: false,
};

const SPIN: Tuning = Tuning { spins: true, ..COPY };

const SPLICE: Tuning = Tuning {
    global: &["tune.bufsize 262144", "tune.pipesize 1048576"],
    proxy: &["option splice-request", "option splice-response"],
    unix_buffer_bytes: Some(4 << 20),
    spins: false,
};

fn needs() -> Result<()> {
    programs::need("haproxy")
}

fn configuration(hop: &Hop, tuning: &Tuning) -> String {
    let (listen, target) = hop.ends(format!("'unix@{}'", hop.link.display()));
    let unix_side = if hop.side == Side::Front { "server" } else { "client" };
    let mut lines = vec!["global".to_owned(), "nbthread 1".to_owned(), "maxconn 1500".to_owned()];
    lines.extend(tuning.unix_buffer_bytes.map(|bytes| format!("tune.sndbuf.{unix_side} {bytes}")));
    lines.extend(tuning.spins.then(|| "busy-polling".to_owned()));
    lines.extend(tuning.global.iter().map(ToString::to_string));
    lines.extend(["listen relay", "mode tcp", "backlog 4096"].map(String::from));
    lines.extend(tuning.proxy.iter().map(ToString::to_string));
    lines.extend([format!("bind {listen}"), format!("server next {target}\n")]);
    lines.join("\n")
}

fn start(binaries: &Binaries, tuning: &Tuning) -> Result<Pair> {
    Pair::start(
        binaries,
        |hop| hop.start("haproxy", &["-db", "-f"], &configuration(hop, tuning)),
        wait_for_echo,
    )
}
