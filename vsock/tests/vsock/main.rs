//! Endpoints over rings in plain memory: against each other, and against a peer that the test scripts.

mod credit;
mod hostile;
mod lifecycle;
mod pair;
mod rings;
mod script;

use proptest::test_runner::{Config, RngSeed};
use ringway_vsock::packet::Address;
use ringway_vsock::{GUEST_CID, HOST_CID};

const HOST: Address = Address { cid: HOST_CID, port: 53 };
const GUEST: Address = Address { cid: GUEST_CID, port: 53 };

/// `PROPTEST_RNG_SEED` and `PROPTEST_CASES` override this.
fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(53), failure_persistence: None, ..Config::default() }
}
