//! The rigs of the crates' own tests.

#![allow(dead_code, reason = "each has parts that only its own tests use")]

use ringway_vsock::packet::Address;
use ringway_vsock::{GUEST_CID, HOST_CID};

#[path = "../../http/tests/http/bench.rs"]
pub mod bench;
#[path = "../../vhost-vsock-backend/tests/device/driver.rs"]
pub mod driver;
#[path = "../../vsock/tests/vsock/rings.rs"]
pub mod rings;
#[path = "../../vsock/tests/vsock/script.rs"]
pub mod script;
#[path = "../../inspect/tests/inspect/wire.rs"]
pub mod wire;

pub const HOST: Address = Address { cid: HOST_CID, port: 53 };
pub const GUEST: Address = Address { cid: GUEST_CID, port: 53 };

impl wire::Wire {
    /// Plays a whole conversation, with the client's turns in batches of `step` bytes.
    pub fn play(mut self, turns: &[&[u8]], step: usize) -> Self {
        for (index, turn) in turns.iter().enumerate() {
            if index % 2 == 0 {
                self.client_in_batches(turn, step)
            } else {
                self.server(turn)
            };
        }
        self.client_ends().server_ends();
        assert!(!self.inspector.holds_bytes(), "bytes are held after both ends have ended");
        let said = Vec::from_iter(turns.iter().skip(1).step_by(2).copied()).concat();
        assert!(self.is_cut() || self.to_client == said, "the server's bytes were altered");
        self
    }
}
