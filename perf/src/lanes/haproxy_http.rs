//! Two HAProxy in HTTP mode. The front routes by `Host` and sets the forwarding fields.

use anyhow::Result;

use super::pair::{Hop, Pair, Side};
use super::{Binaries, LaneKind, Role, Traffic, programs, wait_for_proxy};
use crate::web::HOST;

pub const HTTP1: LaneKind = LaneKind::peer("haproxy-http", &[Traffic::Http], needs, |binaries| {
    Ok(Box::new(start(binaries, Link::Http1)?))
});
pub const HTTP1_PINNED: LaneKind =
    LaneKind::peer("haproxy-http-pinned", &[Traffic::Http], needs, |binaries| {
        Ok(Box::new(start(binaries, Link::Http1)?.pinned()?))
    });
pub const HTTP2: LaneKind = LaneKind::peer("haproxy-h2", &[Traffic::Http], needs, |binaries| {
    Ok(Box::new(start(binaries, Link::Http2)?))
})
.quick();
pub const HTTP2_PINNED: LaneKind = LaneKind::peer("haproxy-h2-pinned", &[Traffic::Http], needs, |binaries| {
    Ok(Box::new(start(binaries, Link::Http2)?.pinned()?))
});
/// Only its front is in HTTP mode, so it is no peer. Ringway too reads HTTP only once.
pub const HALF: LaneKind = LaneKind::peer("haproxy-http-tcp", &[Traffic::Http], needs, |binaries| {
    Ok(Box::new(start(binaries, Link::Bytes)?.pinned()?))
})
.role(Role::Reference);

/// What the back takes the Unix socket's traffic for.
#[derive(Clone, Copy, PartialEq)]
enum Link {
    Http1,
    /// Many requests share a connection, and so a system call, as in Ringway's tunnel.
    Http2,
    Bytes,
}

fn needs() -> Result<()> {
    programs::need("haproxy")
}

fn configuration(hop: &Hop, link: Link) -> String {
    let protocol = if link == Link::Http2 { "proto h2" } else { "" };
    let (listen, target) = hop.ends(format!("'unix@{}' {protocol}", hop.link.display()));
    let mode = if hop.side == Side::Back && link == Link::Bytes { "tcp" } else { "http" };
    let routing = match hop.side {
        Side::Front => format!(
            "http-request deny deny_status 404 unless {{ req.hdr(host) -i {HOST} }}
            http-request set-header X-Forwarded-For %[src]
            http-request set-header X-Forwarded-Host %[req.hdr(host)]
            http-request set-header X-Forwarded-Proto http"
        ),
        Side::Back => String::new(),
    };
    // By default it keeps idle connections on only a fifth of its descriptors, and for a few seconds.
    format!(
        "global
            nbthread 1
            maxconn 2500
            tune.maxpollevents 1024
            tune.runqueue-depth 1024
            tune.pool-low-fd-ratio 100
            tune.pool-high-fd-ratio 100
            tune.h2.max-concurrent-streams 1024
        listen relay
            mode {mode}
            backlog 4096
            bind {listen}
            {routing}
            http-reuse always
            server next {target} pool-purge-delay 1h\n"
    )
}

fn start(binaries: &Binaries, link: Link) -> Result<Pair> {
    Pair::start(
        binaries,
        |hop| hop.start("haproxy", &["-db", "-f"], &configuration(hop, link)),
        wait_for_proxy,
    )
}
