//! In the steady state, neither the proxy nor the agent allocates for a message.
//!
//! This is a test program of its own, as it counts the whole process's allocations.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering};

#[allow(dead_code)]
#[path = "datapath/rig.rs"]
mod rig;

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
        // SAFETY: our caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: our caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn allocations_in_round_trips(client: &TcpStream, app: &TcpStream) -> usize {
    let (before, mut buffer) = (ALLOCATIONS.load(Ordering::Relaxed), [0; 40_000]);
    for size in [64, 64, 3000, 40_000].into_iter().cycle().take(4000) {
        for (mut from, mut to) in [(client, app), (app, client)] {
            from.write_all(&buffer[..size]).unwrap();
            to.read_exact(&mut buffer[..size]).unwrap();
        }
    }
    ALLOCATIONS.load(Ordering::Relaxed) - before
}

#[test]
fn messages_cost_no_allocation() {
    let rig = rig::Rig::new();
    let (client, app) = rig.pair();
    assert!(allocations_in_round_trips(&client, &app) > 0, "the first messages size the batches");
    // A batch that is larger than any before it may still grow a list, once.
    assert!((0..5).any(|_| allocations_in_round_trips(&client, &app) == 0));
}
