//! The io_uring loop that joins sockets to tunnel streams. Proxy and agent both run it.
//!
//! A thread has one [`Reactor`], and [`run`] drives a [`Worker`] with it. The worker holds a [`Relay`] for each
//! sandbox: its link, the tunnels on that link, and a *splice* for each socket that is joined to a stream.
//! A socket is the relay's for good, or on [`loan`] for one exchange of some protocol.
//!
//! No operation ever waits while it points into the link's buffers. The ring reports which sockets are ready;
//! then one system call runs a whole batch of receives or sends that finish at once.

pub mod caps;
mod conduit;
mod counters;
mod courtesy;
mod datagram;
mod doorbell;
mod event_loop;
pub mod limits;
pub mod loan;
mod outbound;
mod pacer;
pub mod pipe;
mod pool;
pub mod pump;
mod reactor;
mod relay;
pub mod socket;
mod socket_link;
mod splice;
mod tally;
pub mod terminal;

pub use conduit::Conduit;
pub use counters::Counters;
pub use doorbell::Doorbell;
pub use event_loop::{Worker, run};
pub use outbound::{Admission, Flow, Outlet, Ticket};
pub use reactor::{Completion, Kind, Poster, Reactor, Reads, RingSize, SetupError, Token};
pub use relay::{Notice, Relay, Role, loopback_authority};
pub use socket_link::{SocketLink, Sockets};
pub use tally::Tally;
