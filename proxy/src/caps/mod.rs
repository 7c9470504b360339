//! The operator's caps: their defaults, what is said when one acts, and how they treat an HTTP client.
//!
//! The sums are in [`ringway_relay::caps`].

mod report;
mod visit;

use std::num::NonZeroUsize;

use ringway_relay::caps::{self, Caps};

pub(crate) use report::refusal;
pub use report::{Load, load};
pub(crate) use visit::{Standing, Visit};

use crate::descriptors::Ceiling;
use crate::limits::{
    DEFAULT_BUFFER_BYTES, DEFAULT_SANDBOX_BUFFER_BYTES, DEFAULT_SANDBOX_CONNECTIONS, DEFAULT_STREAMS,
};

/// `None` is the default.
#[derive(Clone, Copy, Debug, Default)]
pub struct CapChoices {
    pub connections: Option<NonZeroUsize>,
    pub sandbox_connections: Option<NonZeroUsize>,
    pub client_connections: Option<NonZeroUsize>,
    pub streams: Option<NonZeroUsize>,
    pub buffer_bytes: Option<NonZeroUsize>,
    pub sandbox_buffer_bytes: Option<NonZeroUsize>,
}

/// They hold for the whole process.
pub(crate) fn set(choices: CapChoices) {
    let or = |choice: Option<NonZeroUsize>, default| choice.map_or(default, NonZeroUsize::get);
    let descriptors = Ceiling::read().descriptors();
    // The rest is for the sandboxes' own descriptors, and for clients that are being refused.
    let connections = or(choices.connections, descriptors - descriptors / 10);
    visit::set_client_cap(or(choices.client_connections, connections.div_ceil(2)));
    let caps = Caps {
        descriptors,
        connections,
        sandbox_connections: or(choices.sandbox_connections, DEFAULT_SANDBOX_CONNECTIONS),
        streams: or(choices.streams, DEFAULT_STREAMS),
        buffer_bytes: or(choices.buffer_bytes, DEFAULT_BUFFER_BYTES),
        sandbox_buffer_bytes: or(choices.sandbox_buffer_bytes, DEFAULT_SANDBOX_BUFFER_BYTES),
    };
    if connections > descriptors {
        tracing::warn!(
            "`--max-connections` is {connections}, but there are descriptors for {descriptors}; raise `ulimit -Hn`"
        );
    }
    caps::set(caps, report::note);
}
