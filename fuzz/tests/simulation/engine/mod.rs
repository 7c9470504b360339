//! The agent's own virtio driver, compiled from its source. That expects to lie at this path.

mod driver;

use std::path::PathBuf;

use ringway_relay::{Relay, Role};
use ringway_tunnel::VSOCK_PORT;
use ringway_vsock::packet::Address;
use ringway_vsock::{Endpoint, GUEST_CID, HOST_CID};

pub use driver::{Plug, Rings};

pub fn new_relay() -> Relay<Endpoint<Rings>> {
    let [guest, host] = [GUEST_CID, HOST_CID].map(|cid| Address { cid, port: VSOCK_PORT });
    Relay::new(Endpoint::new(Rings::new(PathBuf::new()), guest, host), Role::Agent, 0)
}
