//! Tells a guest that its proxy is gone, so that its connections are reset and do not hang.
//!
//! Nobody serves the queues now, so the keeper fills two receive buffers itself: a request for the agent's port,
//! and the knock that a proxy would send on it. The agent then ends its session. Every number read here is the
//! guest's to choose, and `None` means that it was not told.

use std::time::Duration;

use ringway_tunnel::control::KNOCK_AUTHORITY;
use ringway_tunnel::{Connection, VSOCK_PORT};
use ringway_vsock::packet::{Address, Header, TYPE_STREAM, op};
use ringway_vsock::{GUEST_CID, HOST_CID};

use super::setup::{INDEX, Setup, Space};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;

/// Where a ring's entries start.
const ENTRIES: u64 = 4;

/// A descriptor's flags.
const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

/// Drivers offer a buffer as one descriptor, or as a table of two.
const MAX_DESCRIPTORS: usize = 8;

/// Far from the ports that a proxy dials from.
const FIRST_PORT: u32 = 1 << 31;

/// How often, and how many times, to look for the guest's answer to the request.
const ANSWER_POLL: Duration = Duration::from_millis(10);
const ANSWER_LOOKS: usize = 100;

pub fn knock(setup: &Setup) -> Option<()> {
    let (receive, transmit) = setup.queue(RECEIVE).zip(setup.queue(TRANSMIT))?;
    // The guest may still hold the connection of an earlier knock.
    let port = FIRST_PORT + u32::from(setup.read_u16(receive.used, INDEX)?);
    let header = Header {
        src: Address { cid: HOST_CID, port },
        dst: Address { cid: GUEST_CID, port: VSOCK_PORT },
        kind: TYPE_STREAM,
        buf_alloc: 1 << 16,
        ..Header::default()
    };
    let sent = || setup.read_u16(transmit.available, INDEX);
    let before = sent();
    deliver(setup, &Header { op: op::REQUEST, ..header }.encode())?;
    // A guest whose transmit queue is full cannot show its answer.
    for _ in (0..ANSWER_LOOKS).take_while(|_| sent() == before) {
        std::thread::sleep(ANSWER_POLL);
    }
    let mut tunnel = Connection::client();
    tunnel.open(KNOCK_AUTHORITY, ()).ok()?;
    let header = Header { op: op::RW, len: tunnel.output().len() as u32, ..header };
    deliver(setup, &[&header.encode()[..], tunnel.output()].concat())
}

fn deliver(setup: &Setup, packet: &[u8]) -> Option<()> {
    let queue = setup.queue(RECEIVE).filter(|queue| queue.is_enabled)?;
    let used = setup.read_u16(queue.used, INDEX)?;
    setup.read_u16(queue.available, INDEX).filter(|&available| available != used)?;
    let slot = u64::from(used).checked_rem(queue.size.into())?;
    let head = setup.read_u16(queue.available, ENTRIES + 2 * slot)?;
    fill(setup, queue.descriptors, head, packet)?;

    let entry = [head.into(), packet.len() as u32].map(u32::to_le_bytes);
    setup.write(Space::Frontend, queue.used.checked_add(ENTRIES + 8 * slot)?, entry.as_flattened())?;
    setup.write(Space::Frontend, queue.used + INDEX, &used.wrapping_add(1).to_le_bytes())?;
    rustix::io::write(queue.call?, &1u64.to_ne_bytes()).ok().map(drop)
}

/// Writes `rest` into the chain that starts at `index` of `table`.
fn fill(setup: &Setup, mut table: u64, mut index: u16, mut rest: &[u8]) -> Option<()> {
    let mut space = Space::Frontend;
    for _ in 0..MAX_DESCRIPTORS {
        let descriptor = u128::from_le_bytes(setup.read(space, table.checked_add(16 * u64::from(index))?)?);
        let (address, length) = (descriptor as u64, (descriptor >> 64) as u32);
        let (flags, next) = ((descriptor >> 96) as u16, (descriptor >> 112) as u16);
        if flags & INDIRECT != 0 {
            (space, table, index) = (Space::Guest, address, 0);
            continue;
        }
        let part = rest.split_off(..rest.len().min(length as usize)).filter(|_| flags & WRITE != 0)?;
        setup.write(Space::Guest, address, part)?;
        if rest.is_empty() {
            return Some(());
        }
        index = (flags & NEXT != 0).then_some(next)?;
    }
    None
}
