//! The data plane: one thread and one ring per core.
//!
//! A guest's device, tunnels, listeners and connections all belong to one core, so nothing on the path takes a
//! lock. The control plane holds a [`Guest`] and sends that core messages. HTTP routes are in [`Web`].

#![forbid(unsafe_code)]

mod agent_wait;
mod caps;
mod core;
mod descriptors;
mod edge;
mod forwards;
mod guest;
mod hybrid;
mod limits;
mod listener;
mod mailbox;
mod outbound;
mod own_ports;
mod sandbox;
mod sandboxes;
mod start;
mod status;
mod stdio;
mod web;
mod wire;

pub use caps::{CapChoices, Load, load};
pub use descriptors::has_room_for_client;
pub use edge::{Tls, TlsError};
pub use guest::{Error, ForwardId, Guest, GuestConfig};
pub use hybrid::{HybridError, HybridSocket};
pub use limits::{
    DEFAULT_BUFFER_BYTES, DEFAULT_SANDBOX_BUFFER_BYTES, DEFAULT_SANDBOX_CONNECTIONS, DEFAULT_STREAMS,
    MAX_OUTBOUND_CONNECTIONS, drain_patience,
};
pub use listener::{Released, prepare_listener};
pub use outbound::Outbound;
pub use own_ports::{OwnPort, is_own_port};
pub use ringway_relay::Counters;
pub use ringway_relay::socket::{finish_on_close, reset_on_close};
pub use ringway_tunnel::control::Port;
pub use start::{Config, Proxy, StartError};
pub use status::Status;
pub use stdio::{Stdio, Streams};
pub use web::{OnApiRequest, Web, WebConfig};
