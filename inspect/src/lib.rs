//! What the proxy reads of a sandbox's outbound connections. No I/O, no `unsafe`, no timers.
//!
//! The *client* is the guest, and the *server* is the socket that the host has dialled. An [`Inspector`]
//! stands between them. On a host port it rewrites `Host`, and may say which sandbox is asking. On egress it
//! asks whether each name that the client speaks is allowed. It is shown heads, hellos and lines of framing.
//! Of payload, and of any other protocol, it is only told how much has passed.
//!
//! [`gate`] judges the `CONNECT` that opens a gated forward.

#![forbid(unsafe_code)]

mod answers;
mod budget;
mod egress;
mod framing;
pub mod gate;
mod head;
mod host_port;
mod inspector;
pub mod limits;
mod reader;
mod request_line;

pub use budget::Budget;
pub use inspector::Inspector;
pub use ringway_http::Want;

/// Where a client has named a site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spoken {
    /// In a hello's `server_name`.
    Tls,
    /// In `Host`, a request's target or `:authority`, perhaps with a port.
    Http,
}

/// Decides what a connection that leaves the host may say.
pub trait Judge {
    /// The name is the guest's, and may be any bytes.
    fn allows(&mut self, spoken: Spoken, name: &[u8]) -> bool;

    /// Told of a hello or a request whose name cannot be told. Says whether the rest may pass unseen, which it
    /// does only if the inspector is [`watching`](Inspector::watching).
    fn allows_unreadable(&mut self, spoken: Spoken) -> bool;
}
