//! The guest's end of the tunnel.
//!
//! The [`engine`] relays connections on a thread of its own. Around it, the [`Agent`] runs the guest's
//! command and tells the proxy which ports listen and how the command ended. The [`net`] leads out.

mod command;
pub mod engine;
pub mod init;
mod limits;
mod loopback;
pub mod net;
mod netlink;
mod ports;
mod supervisor;
mod sys;

pub use command::Command;
pub use engine::Transport;
pub use loopback::bring_up_loopback;
pub use net::Network;
pub use ringway_relay::SetupError;
pub use supervisor::{Agent, Options, run};
