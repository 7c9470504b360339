//! HAProxy in TCP mode.
//!
//! No one tuning is best at everything, so each is a lane and a row is judged by its best.

use anyhow::Result;

use super::chain::{Chain, Hop, Hops, Mode};
use super::{Binaries, LaneKind, RAW, Role, Traffic, programs};

pub const COPYING: LaneKind =
    LaneKind::peer("haproxy", RAW, needs, |binaries| Ok(start(binaries, Hops::Two, &COPY)?)).quick();
pub const COPYING_PINNED: LaneKind =
    LaneKind::peer("haproxy-pinned", RAW, needs, |binaries| Ok(start(binaries, Hops::Two, &COPY)?.pinned()?));
pub const SPLICING: LaneKind =
    LaneKind::peer("haproxy-splice", RAW, needs, |binaries| Ok(start(binaries, Hops::Two, &SPLICE)?)).quick();
pub const SPLICING_PINNED: LaneKind = LaneKind::peer("haproxy-splice-pinned", RAW, needs, |binaries| {
    Ok(start(binaries, Hops::Two, &SPLICE)?.pinned()?)
});
/// It holds two CPUs even when idle, which Ringway may not, so it is no peer. With many connections it
/// only starves the client.
pub const SPINNING: LaneKind = LaneKind::peer("haproxy-spinning", &[Traffic::Stream], needs, |binaries| {
    Ok(start(binaries, Hops::Two, &SPIN)?.pinned()?.spinning())
})
.role(Role::Reference);
pub const ONE: LaneKind =
    LaneKind::peer("haproxy-one", RAW, needs, |binaries| Ok(start(binaries, Hops::One, &COPY)?))
        .role(Role::OneHop);
pub const ONE_SPLICING: LaneKind =
    LaneKind::peer("haproxy-one-splice", RAW, needs, |binaries| Ok(start(binaries, Hops::One, &SPLICE)?))
        .role(Role::OneHop);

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
    let [listen, target] = [hop.listen, hop.target].map(|end| end.spell(|path| format!("'unix@{path}'")));
    // By default it takes only 4 new connections a turn, for the sake of other threads.
    let mut lines = ["global", "nbthread 1", "maxconn 1500", "tune.maxaccept 64"].map(String::from).to_vec();
    for (side, is_unix) in [("client", !hop.is_first()), ("server", !hop.is_last())] {
        let bytes = tuning.unix_buffer_bytes.filter(|_| is_unix);
        lines.extend(bytes.map(|bytes| format!("tune.sndbuf.{side} {bytes}")));
    }
    lines.extend(tuning.spins.then(|| "busy-polling".to_owned()));
    lines.extend(tuning.global.iter().map(ToString::to_string));
    lines.extend(["listen relay", "mode tcp", "backlog 4096"].map(String::from));
    // Each saves a new connection one bare ACK.
    lines.extend(["option tcp-smart-accept", "option tcp-smart-connect"].map(String::from));
    lines.extend(tuning.proxy.iter().map(ToString::to_string));
    lines.extend([format!("bind {listen}"), format!("server next {target}\n")]);
    lines.join("\n")
}

fn start(binaries: &Binaries, hops: Hops, tuning: &Tuning) -> Result<Box<Chain>> {
    Chain::start(binaries, hops, Mode::Tcp, |hop| {
        hop.command("haproxy", &["-db", "-f"], "haproxy.cfg", &configuration(hop, tuning))
    })
}
