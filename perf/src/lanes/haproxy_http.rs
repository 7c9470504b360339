//! HAProxy in HTTP mode. The front routes by `Host` and sets the forwarding fields.

use anyhow::Result;

use super::chain::{Chain, Hop, Hops, Mode};
use super::{Binaries, LaneKind, Role, WEB, programs};
use crate::web::HOST;

pub const HTTP1: LaneKind =
    LaneKind::peer("haproxy-http", WEB, needs, |binaries| Ok(start(binaries, Hops::Two, Link::Http1)?));
pub const HTTP1_PINNED: LaneKind = LaneKind::peer("haproxy-http-pinned", WEB, needs, |binaries| {
    Ok(start(binaries, Hops::Two, Link::Http1)?.pinned()?)
});
pub const HTTP2: LaneKind =
    LaneKind::peer("haproxy-h2", WEB, needs, |binaries| Ok(start(binaries, Hops::Two, Link::Http2)?)).quick();
pub const HTTP2_PINNED: LaneKind = LaneKind::peer("haproxy-h2-pinned", WEB, needs, |binaries| {
    Ok(start(binaries, Hops::Two, Link::Http2)?.pinned()?)
});
/// Only its front is in HTTP mode. Ringway too reads HTTP only once.
pub const HALF: LaneKind =
    LaneKind::peer("haproxy-http-tcp", WEB, needs, |binaries| Ok(start(binaries, Hops::Two, Link::Bytes)?));
pub const HALF_PINNED: LaneKind = LaneKind::peer("haproxy-http-tcp-pinned", WEB, needs, |binaries| {
    Ok(start(binaries, Hops::Two, Link::Bytes)?.pinned()?)
});
pub const ONE: LaneKind =
    LaneKind::peer("haproxy-one-http", WEB, needs, |binaries| Ok(start(binaries, Hops::One, Link::Http1)?))
        .role(Role::OneHop);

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
    let [listen, target] =
        [hop.listen, hop.target].map(|end| end.spell(|path| format!("'unix@{path}' {protocol}")));
    let mode = if !hop.is_first() && link == Link::Bytes { "tcp" } else { "http" };
    let routing = hop.tls.map_or_else(String::new, |(address, certificate)| {
        format!(
            "bind {address} ssl crt '{}' alpn h2 ssl-min-ver TLSv1.3
            http-request deny deny_status 404 unless {{ req.hdr(host) -i {HOST} }}
            http-request set-header X-Forwarded-For %[src]
            http-request set-header X-Forwarded-Host %[req.hdr(host)]
            http-request set-header X-Forwarded-Proto %[ssl_fc,iif(https,http)]",
            certificate.combined.display()
        )
    });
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

fn start(binaries: &Binaries, hops: Hops, link: Link) -> Result<Box<Chain>> {
    Chain::start(binaries, hops, Mode::Http, |hop| {
        hop.command("haproxy", &["-db", "-f"], "haproxy.cfg", &configuration(hop, link))
    })
}
