//! The tunnel against the `h2` crate, against itself, and against a hostile peer.

mod end;
mod h2_client;
mod h2_server;
mod hostile;
mod pair;
mod wire;

use proptest::test_runner::{Config, RngSeed};

/// `PROPTEST_RNG_SEED` and `PROPTEST_CASES` override this.
fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(53), failure_persistence: None, ..Config::default() }
}

/// Bytes in which a loss, a repeat or another stream's bytes would show.
fn noise(seed: usize, length: usize) -> Vec<u8> {
    let byte_at = |place: u64| (place.wrapping_mul(place).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
    ((seed as u64 + 1) << 24..).take(length).map(byte_at).collect()
}
