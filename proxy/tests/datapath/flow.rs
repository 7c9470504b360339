//! A stalled stream costs bounded memory and delays no other. Counters wrap.

use std::io::{Read, Write};
use std::thread;

use ringway_tunnel::limits::{BASE_WINDOW_BYTES, WINDOW_BUDGET_BYTES};
use socket2::SockRef;

use crate::rig::{Rig, both_ways, eventually, find_socket};
use crate::traffic::*;

#[test]
fn stalled_streams_hold_up_no_other_and_lose_nothing() {
    const STALLED: usize = 40;
    let rig = Rig::new();
    let pairs: Vec<_> = (0..STALLED).map(|_| rig.pair()).collect();
    let sent: Vec<_> = thread::scope(|scope| {
        let fillers: Vec<_> =
            pairs.iter().map(|(client, app)| scope.spawn(|| (fill(client), fill(app)))).collect();
        fillers.into_iter().map(|filler| filler.join().unwrap()).collect()
    });
    assert!(rig.counters().buffered_bytes <= (WINDOW_BUDGET_BYTES + STALLED * BASE_WINDOW_BYTES) as u64);

    let (client, app) = rig.pair();
    carry(&client, &app, 16 << 20);
    carry(&app, &client, 16 << 20);

    for ((client, app), (up, down)) in pairs.iter().zip(sent) {
        assert_eq!(receive_up_to(app, up), (up, Ok(())));
        assert_eq!(receive_up_to(client, down), (down, Ok(())));
    }
    assert_eq!(rig.counters().buffered_bytes, 0);
}

/// The kernel would let each hop's socket hold 4 MiB, and all of TCP slows down when their sum is too large.
#[test]
fn a_reader_that_never_reads_is_sent_little() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    let sent = fill(&app);
    assert!(rig.counters().direct_bytes < 1 << 20, "{:?}", rig.counters());
    assert_eq!(receive_up_to(&client, sent), (sent, Ok(())));
}

#[test]
fn a_slow_reader_is_sent_everything_uncopied() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    // A small receive buffer and small reads keep it behind.
    SockRef::from(&client).set_recv_buffer_size(128 << 10).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| send(&app, 32 << 20));
        (0..1 << 18).for_each(|_| (&client).read_exact(&mut [0; 128]).unwrap());
    });
    let counters = rig.counters();
    assert!(counters.spilled_bytes * 20 <= counters.direct_bytes, "{counters:?}");
}

#[test]
fn a_blocked_direction_leaves_the_other_free() {
    both_ways(|first, second| {
        let sent = fill(&first);
        carry(&second, &first, 16 << 20);
        assert_eq!(receive_up_to(&second, sent), (sent, Ok(())));
    });
}

#[test]
fn what_a_socket_will_not_take_is_copied_within_the_window() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    converse(&client, &app);
    let proxys_end = find_socket(rig.address, client.local_addr().unwrap()).unwrap();
    SockRef::from(&proxys_end).set_send_buffer_size(4096).unwrap();
    drop(proxys_end);

    let sent = fill(&app);
    eventually("the proxy holds bytes", || rig.counters().buffered_bytes > 0);
    assert!(rig.counters().buffered_bytes <= BASE_WINDOW_BYTES as u64);
    drop(app);
    assert_eq!(receive_to_end(&client), (sent, Ok(())));
    let counters = rig.counters();
    assert_eq!(counters.direct_bytes + counters.spilled_bytes, 64 + sent as u64);
}

#[test]
fn bulk_to_a_reading_client_is_not_copied() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    carry(&app, &client, 256 << 20);
    let counters = rig.counters();
    assert!(counters.spilled_bytes * 20 <= counters.direct_bytes, "{counters:?}");
}

/// Past vsock's 32-bit credit counters, HTTP/2's connection window and the queues' 16-bit indexes.
#[test]
fn more_than_four_gibibytes_pass_each_way_at_once() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    let bytes = (4 << 30) + (32 << 20);
    thread::scope(|scope| {
        scope.spawn(|| carry(&client, &app, bytes));
        carry(&app, &client, bytes);
    });
}

#[test]
fn more_busy_connections_than_buffers_all_get_their_turn() {
    let rig = Rig::new();
    let pairs: Vec<_> = (0..600).map(|_| rig.pair()).collect();
    for size in [1, 700, 17_000, 40_000] {
        for mut socket in pairs.iter().flat_map(|(client, app)| [client, app]) {
            socket.write_all(pattern(0, size)).unwrap();
        }
        for socket in pairs.iter().flat_map(|(client, app)| [client, app]) {
            assert_eq!(receive_up_to(socket, size), (size, Ok(())));
        }
    }
    drop(pairs);
    rig.wait_until_open(0);
}
