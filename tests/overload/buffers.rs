//! The caps on bytes that wait for slow peers. They push back, and every byte arrives.

use std::io::{Read, Write};

use crate::http2;
use crate::rig::{Rig, assert_refuses, assert_shed, pattern, read_answer, request, route, send, try_echoing};
use crate::support::eventually;

const ANSWER_BYTES: usize = 600_000;

/// Has `count` answers begin, and then come, for a client that takes none of them yet.
fn stall(rig: &Rig, count: usize) -> (http2::Client, Vec<u32>) {
    let (mut client, path) = (http2::Client::new(rig.daemon.gateway), route("busy", "later/"));
    let streams = Vec::from_iter((0..count).map(|_| client.begin(&format!("{path}{ANSWER_BYTES}"))));
    streams.iter().for_each(|&stream| client.finish(stream));
    (client, streams)
}

fn assert_whole((mut client, streams): (http2::Client, Vec<u32>)) {
    let expected = pattern(ANSWER_BYTES);
    streams.into_iter().for_each(|stream| assert!(client.body(stream) == expected));
}

/// Both ways.
fn assert_calm_carries_bulk(rig: &Rig) {
    let mut client = rig.tls();
    send(&mut client, &request(&route("calm", ""), ANSWER_BYTES));
    client.write_all(&pattern(ANSWER_BYTES)).and_then(|()| client.flush()).unwrap();
    let answer = read_answer(&mut client);
    assert!(answer == (200, pattern(ANSWER_BYTES)), "{}", answer.0);
}

#[test]
fn a_sandbox_whose_readers_stall_takes_no_more_connections_until_they_read() {
    // The cap on all is not reached. It makes the gauge's steps small.
    let rig = Rig::with_flags(&["--max-sandbox-buffer", "1MiB", "--max-buffer", "16MiB"]);
    let baseline = rig.daemon.descriptors();
    for _ in 0..3 {
        let stalled = stall(&rig, 12);
        // Answers are still on their way, and only a pipe that is full for good keeps the sandbox at its cap.
        eventually("the pipes are full", || rig.daemon.metric("ringway_capped_bytes") > 11 << 17);
        eventually("it is refused", || try_echoing(rig.to_busy).is_none());
        assert_refuses(rig.plain(), &route("busy", ""), "--max-sandbox-buffer");
        assert_calm_carries_bulk(&rig);
        assert_whole(stalled);
        rig.wait_for_baseline(baseline);
        rig.assert_serves("busy");
    }
}

#[test]
fn at_the_cap_on_all_bytes_a_stalled_stream_holds_little_more_than_its_window() {
    const STREAMS: u64 = 40;
    let rig = Rig::with_flags(&["--max-buffer", "512KiB"]);
    let (baseline, held) = (rig.daemon.descriptors(), || rig.daemon.metric("ringway_capped_bytes"));
    for _ in 0..3 {
        let (before, stalled) = (rig.reached("buffer"), stall(&rig, STREAMS as usize));
        eventually("each stream has used its window", || held() > STREAMS * 40_000);
        assert!(rig.reached("buffer") > before);
        assert_refuses(rig.plain(), &route("busy", ""), "--max-buffer");
        let mut long_head = rig.plain();
        send(&mut long_head, &format!("GET / HTTP/1.1\r\nLong: {}", "x".repeat(30_000)));
        assert_shed(&mut long_head, "--max-buffer");
        drop(long_head);
        assert_calm_carries_bulk(&rig);
        // With no cap, each holds from 128 to 384 KiB.
        assert!(held() < (512 + STREAMS * 96) << 10, "{} bytes", held());
        assert_whole(stalled);
        rig.wait_for_baseline(baseline);
        rig.assert_serves("busy");
    }
}

#[test]
fn unfinished_heads_count_until_their_clients_leave() {
    let rig = Rig::with_flags(&["--max-buffer", "4MiB", "--head-timeout", "1h"]);
    let (baseline, held) = (rig.daemon.descriptors(), || rig.daemon.metric("ringway_capped_bytes"));
    for connect in [Rig::plain, Rig::tls] {
        let mut clients = [(); 4].map(|()| connect(&rig));
        clients
            .iter_mut()
            .for_each(|it| send(it, &format!("GET /status.ok HTTP/1.1\r\nA: {}", "x".repeat(50_000))));
        eventually("the heads are counted", || (190_000..210_000).contains(&held()));
        send(&mut clients[0], "\r\nHost: localhost\r\n\r\n");
        clients[0].read_exact(&mut [0]).unwrap();
        eventually("a whole head is not", || held() < 160_000);
        drop(clients);
        rig.wait_for_baseline(baseline);
    }
}
