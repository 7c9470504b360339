//! Gives each port that listens in the guest an address on the host, and says so.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU16;

use ringway_proxy::{ForwardId, Guest, Port};
use serde_json::json;

use crate::cli::Mapping;
use crate::console;
use crate::error::{Code, Error, Result};
use crate::gateway::Public;
use crate::limits::MAX_AUTOMATIC_FORWARDS;
use crate::outbound::is_granted;
use crate::sandbox::{Choice, Entrance, Id, Protocol};
use crate::settings::{DEFAULT_API_PORT, DEFAULT_GATEWAY_PORT};

/// Never given to a guest unasked, even when free: it would be sent the keys and links meant for a daemon.
const RINGWAYS_PORTS: [u16; 2] = [DEFAULT_API_PORT, DEFAULT_GATEWAY_PORT];

/// A port from `-p`, bound and not yet served.
pub(super) struct Published {
    entrance: Entrance,
    host: SocketAddr,
    guest_port: NonZeroU16,
}

pub(super) struct Ports<'a> {
    guest: &'a Guest,
    id: &'a Id,
    gateway: &'a Public,
    choice: &'a Choice,
    json: bool,
    /// Those for TCP.
    forwards: Vec<Forward>,
    udp_forwards: Vec<ForwardId>,
    /// What listened when last we looked, and in which program.
    listening: BTreeMap<NonZeroU16, String>,
}

struct Forward {
    id: ForwardId,
    host: SocketAddr,
    guest_port: NonZeroU16,
    /// It comes and goes with the guest's listener.
    automatic: bool,
}

pub(super) fn bind(mappings: &[Mapping]) -> Result<Vec<Published>> {
    let leads_out = |it: &&Mapping| it.protocol.is_tcp() && is_granted(it.guest_port.get());
    if let Some(Mapping { guest_port, .. }) = mappings.iter().find(leads_out) {
        return Err(Code::Conflict.because(
            format!("guest port {guest_port} is a host port, so the command cannot listen on it"),
            "Use `-p` to reach the command, and `--host-port` for it to reach the host, on different ports.",
        ));
    }
    // Named host ports first, so that no mere preference takes one.
    let mut mappings = mappings.to_vec();
    mappings.sort_by_key(|mapping| mapping.host_port.is_none());
    let bind = |Mapping { host_port, guest_port, protocol }| {
        let (entrance, host) = match host_port {
            Some(_) => Entrance::bind(protocol, host_port)?,
            None => bind_preferably(protocol, guest_port)?,
        };
        Ok(Published { entrance, host, guest_port })
    };
    mappings.into_iter().map(bind).collect()
}

fn bind_preferably(protocol: Protocol, port: NonZeroU16) -> Result<(Entrance, SocketAddr)> {
    Entrance::bind(protocol, Some(port)).or_else(|_| Entrance::bind(protocol, None))
}

/// Said at the start, since the guest does not report what listens for UDP.
fn say_udp(port: NonZeroU16, host: SocketAddr, json: bool) {
    if json {
        console::say_json(
            &json!({ "event": "forwarding", "guest_port": port, "host": host, "protocol": "udp" }),
        );
    } else {
        console::say(&format!("port {port}/udp is at {host}"));
    }
}

impl<'a> Ports<'a> {
    pub async fn new(
        guest: &'a Guest,
        id: &'a Id,
        gateway: &'a Public,
        choice: &'a Choice,
        published: Vec<Published>,
        json: bool,
    ) -> Result<Self> {
        let (mut forwards, mut udp_forwards) = (Vec::new(), Vec::new());
        for Published { entrance, host, guest_port } in published {
            let is_udp = matches!(entrance, Entrance::Udp(_));
            let id = entrance.forward(guest, guest_port).await?;
            if is_udp {
                udp_forwards.push(id);
                say_udp(guest_port, host, json);
            } else {
                forwards.push(Forward { id, host, guest_port, automatic: false });
            }
        }
        Ok(Self { guest, id, gateway, choice, json, forwards, udp_forwards, listening: BTreeMap::new() })
    }

    /// Takes the guest's newest list of what listens.
    pub async fn follow(&mut self, ports: &[Port]) {
        let tcp = ports.iter().filter(|port| port.protocol == "tcp");
        let now = tcp.filter_map(|port| Some((NonZeroU16::new(port.port)?, port.process.clone()))).collect();
        let before = std::mem::replace(&mut self.listening, now);
        let now = self.listening.clone();
        for &port in before.keys().filter(|port| !now.contains_key(port)) {
            self.stopped(port).await;
        }
        for (&port, process) in now.iter().filter(|(port, _)| !before.contains_key(port)) {
            match self.ensure_forward(port).await {
                Ok(()) => self.hosts(port).for_each(|host| self.say_listening(port, host, process)),
                Err(error) => self.say_failed(port, &error),
            }
        }
    }

    /// Accepts no more clients. Those connected carry on.
    pub async fn close_all(self) {
        for id in self.forwards.iter().map(|forward| forward.id).chain(self.udp_forwards) {
            self.guest.close_forward(id).await;
        }
    }

    async fn ensure_forward(&mut self, guest_port: NonZeroU16) -> Result<()> {
        if self.hosts(guest_port).next().is_some() {
            return Ok(());
        }
        if self.forwards.iter().filter(|forward| forward.automatic).count() >= MAX_AUTOMATIC_FORWARDS {
            let cause = format!("{MAX_AUTOMATIC_FORWARDS} ports are forwarded already");
            return Err(Code::TooManyStreams.because(cause, format!("Ask for it with `-p {guest_port}`.")));
        }
        let (entrance, host) = if RINGWAYS_PORTS.contains(&guest_port.get()) {
            Entrance::bind(Protocol::Tcp, None)?
        } else {
            bind_preferably(Protocol::Tcp, guest_port)?
        };
        let id = entrance.forward(self.guest, guest_port).await?;
        self.forwards.push(Forward { id, host, guest_port, automatic: true });
        Ok(())
    }

    async fn stopped(&mut self, port: NonZeroU16) {
        let hosts: Vec<_> = self.hosts(port).collect();
        let automatic =
            self.forwards.extract_if(.., |forward| forward.automatic && forward.guest_port == port).next();
        if let Some(forward) = automatic {
            self.guest.close_forward(forward.id).await;
        }
        if self.json {
            for host in hosts {
                console::say_json(&json!({ "event": "stopped", "guest_port": port, "host": host }));
            }
        } else if !hosts.is_empty() {
            console::say(&format!("port {port} has stopped listening"));
        }
    }

    fn hosts(&self, guest_port: NonZeroU16) -> impl Iterator<Item = SocketAddr> {
        self.forwards
            .iter()
            .filter(move |forward| forward.guest_port == guest_port)
            .map(|forward| forward.host)
    }

    fn say_listening(&self, port: NonZeroU16, host: SocketAddr, process: &str) {
        let url = self.gateway.url(self.id, port);
        if self.json {
            console::say_json(&json!({
                "event": "listening", "guest_port": port, "host": host, "url": url, "process": process,
                "runtime": self.choice.runtime, "runtime_reason": self.choice.reason,
            }));
        } else if process.is_empty() {
            console::say(&format!("port {port} is at {host} and {url}"));
        } else {
            console::say(&format!("port {port} ({process:.32}) is at {host} and {url}"));
        }
    }

    fn say_failed(&self, port: NonZeroU16, error: &Error) {
        if self.json {
            console::say_json(&json!({ "event": "not_forwarded", "guest_port": port, "error": error }));
        } else {
            console::say(&format!("port {port} is not forwarded: {error}. {}", error.remediation));
        }
    }
}
