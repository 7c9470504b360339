//! The guest's ways out: host ports, and transparent egress. `docs/guest-network.md` has the reasons.
//!
//! Default routes lead into loopback, where an nftables table catches what took them. The agent holds each SYN
//! until the host has decided and dialled, so an app's `connect` tells the truth. Nothing here confines the guest:
//! it has no other way to the host than the tunnel, and the host checks each stream.

mod connects;
mod egress;
mod family;
mod host_ports;
mod nftables;
mod outbound;
mod packet;
mod setup;
mod sockets;
mod syns;
mod sys;
mod table;
mod trial;
mod watched;

use std::os::fd::AsFd;

pub(crate) use self::outbound::Outbound;
use self::setup::Capture;
pub use self::trial::{main_if_trial, trial};

/// What a kernel must have for egress, worded to follow "needs".
pub const KERNEL_NEEDS: &str = "nf_tables, nfnetlink_log, nft_log, nft_socket and nft_tproxy";

/// A guest's network, ready for an [`Agent`](crate::Agent). By default it is as it was found, and gets host ports.
#[derive(Default)]
pub struct Network {
    way: Way,
    holds_command: bool,
}

#[derive(Default)]
enum Way {
    #[default]
    HostPortsOnly,
    Captured(Capture),
    /// Egress was wanted. There are still host ports.
    Lacking(String),
    /// It is the host's own.
    Shared,
}

impl Network {
    /// Changes the addresses, routes and nftables of the calling thread's network, whose loopback must be up.
    /// Needs `CAP_NET_ADMIN`, `CAP_NET_RAW` and `CAP_NET_BIND_SERVICE`, but only now.
    ///
    /// If that cannot be done the network stays as it was, and the agent tells the proxy why.
    pub fn with_egress() -> Self {
        Self { way: Capture::set_up().map_or_else(Way::Lacking, Way::Captured), holds_command: false }
    }

    /// Has the command start only once the proxy has named the host ports, so that its first connection works.
    pub fn before_command(self) -> Self {
        Self { holds_command: true, ..self }
    }

    /// Why there is no egress, though it was asked for.
    pub fn fault(&self) -> Option<&str> {
        if let Way::Lacking(reason) = &self.way { Some(reason) } else { None }
    }

    pub(crate) fn shared() -> Self {
        Self { way: Way::Shared, holds_command: false }
    }

    pub(crate) fn holds_command(&self) -> bool {
        self.holds_command
    }

    pub(crate) fn listeners(&self) -> impl Iterator<Item = impl AsFd> {
        let capture = if let Way::Captured(capture) = &self.way { Some(capture) } else { None };
        capture.into_iter().flat_map(|capture| &capture.sockets).map(|(_, sockets)| &sockets.listener)
    }
}
