//! Init's system calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

/// From `linux/random.h`.
const RNDADDENTROPY: Opcode = opcode::write::<[i32; 2]>(b'R', 3);

#[repr(C)]
struct RandPoolInfo {
    entropy_bits: i32,
    bytes: i32,
    buffer: [u8; 32],
}

/// Mixes `seed` into the kernel's generator, and counts it, so that `getrandom` never waits.
pub(super) fn add_entropy(seed: [u8; 32]) -> io::Result<()> {
    let (device, bytes) = (File::open("/dev/urandom")?, seed.len() as i32);
    let info = RandPoolInfo { entropy_bits: bytes * 8, bytes, buffer: seed };
    // SAFETY: this request reads two `int`s, and then as many bytes as the second says.
    Ok(unsafe { ioctl(&device, Setter::<RNDADDENTROPY, _>::new(info)) }?)
}
