//! Every cell of the FIN/RST table, from each side, with data in flight.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use ringway_relay::limits::RESET_GRACE;

use crate::rig::{both_ways, find_socket};
use crate::traffic::*;

/// Small enough to reach the far socket although nobody reads.
const FEW: usize = 20_000;

#[test]
fn a_fin_follows_the_last_byte_and_leaves_the_other_direction_open() {
    both_ways(|first, second| {
        let sent = fill(&first);
        first.shutdown(Shutdown::Write).unwrap();
        assert_eq!(receive_to_end(&second), (sent, Ok(())));
        carry(&second, &first, 8 << 20);
        drop(second);
        assert_eq!(receive_to_end(&first), (0, Ok(())));
    });
}

#[test]
fn a_fin_needs_no_bytes_before_it() {
    both_ways(|first, second| {
        first.shutdown(Shutdown::Write).unwrap();
        assert_eq!(receive_to_end(&second), (0, Ok(())));
        carry(&second, &first, FEW);
    });
}

#[test]
fn fins_cross_while_both_directions_are_full() {
    both_ways(|first, second| {
        let sent = [&first, &second].map(|socket| {
            let sent = fill(socket);
            socket.shutdown(Shutdown::Write).unwrap();
            sent
        });
        assert_eq!(receive_to_end(&second), (sent[0], Ok(())));
        assert_eq!(receive_to_end(&first), (sent[1], Ok(())));
    });
}

#[test]
fn a_late_reader_gets_every_byte_of_a_writer_that_has_gone() {
    both_ways(|first, second| {
        let sent = fill(&first);
        drop(first);
        assert_eq!(receive_to_end(&second), (sent, Ok(())));
    });
}

#[test]
fn writing_to_a_peer_that_has_gone_fails() {
    both_ways(|first, second| {
        send(&first, FEW);
        drop(first);
        assert!(matches!(write_until_refused(&second), BrokenPipe | ConnectionReset));
        assert_eq!(receive_to_end(&second), (FEW, Ok(())));
    });
}

#[test]
fn a_reset_arrives_as_a_reset() {
    both_ways(|first, second| {
        converse(&first, &second);
        reset(first);
        assert_eq!(receive_to_end(&second), (0, Err(ConnectionReset)));
    });
}

#[test]
fn the_bytes_before_a_reset_arrive_first() {
    for _ in 0..20 {
        both_ways(|first, second| {
            send(&first, FEW);
            reset(first);
            assert_eq!(receive_to_end(&second), (FEW, Err(ConnectionReset)));
        });
    }
}

/// As when a server answers 413 and closes on an upload.
#[test]
fn an_early_answer_survives_the_reset_that_unread_bytes_cause() {
    both_ways(|first, second| {
        fill(&second);
        send(&first, FEW);
        drop(first);
        assert_eq!(receive_to_end(&second), (FEW, Err(ConnectionReset)));
    });
}

#[test]
fn a_reset_that_cuts_a_transfer_short_never_looks_like_its_end() {
    both_ways(|first, second| {
        let sent = fill(&first);
        reset(first);
        let (received, end) = receive_to_end(&second);
        assert!(received < sent);
        assert_eq!(end, Err(ConnectionReset));
    });
}

#[test]
fn a_reset_reaches_a_peer_that_never_reads() {
    both_ways(|first, second| {
        fill(&first);
        reset(first);
        await_reset(&second);
    });
}

#[test]
fn a_reset_frees_a_writer_that_is_stuck() {
    both_ways(|first, second| {
        fill(&first);
        fill(&second);
        reset(first);
        assert_eq!(write_until_refused(&second), ConnectionReset);
    });
}

#[test]
fn a_reset_follows_its_senders_fin() {
    both_ways(|first, second| {
        send(&first, FEW);
        first.shutdown(Shutdown::Write).unwrap();
        reset(first);
        await_reset(&second);
        assert_eq!(receive_to_end(&second), (FEW, Ok(())));
    });
}

#[test]
fn a_reset_behind_a_finished_transfer_waits_for_a_reader_that_pauses() {
    both_ways(|first, second| {
        // Chunk by chunk, until some bytes wait at the first hop and none in the sender.
        let hop = find_socket(first.peer_addr().unwrap(), first.local_addr().unwrap()).unwrap();
        let (mut sent, mut first) = (0, first);
        while !stays_unread(&hop) {
            first.write_all(pattern(sent, FEW)).unwrap();
            sent += FEW;
        }
        drop(hop);
        first.shutdown(Shutdown::Write).unwrap();
        reset(first);
        // The pause is the case itself.
        std::thread::sleep(3 * RESET_GRACE);
        assert_eq!(receive_to_end(&second), (sent, Ok(())));
    });
}

fn stays_unread(socket: &TcpStream) -> bool {
    (0..1000).all(|_| {
        std::thread::sleep(Duration::from_micros(100));
        rustix::io::ioctl_fionread(socket).unwrap() > 0
    })
}

#[test]
fn a_reset_behind_a_finished_transfer_still_frees_a_stuck_writer() {
    both_ways(|first, second| {
        send(&first, 1 << 20);
        first.shutdown(Shutdown::Write).unwrap();
        fill(&second);
        drop(first);
        assert!(matches!(write_until_refused(&second), BrokenPipe | ConnectionReset));
    });
}

#[test]
fn a_reset_answers_a_fin() {
    both_ways(|first, second| {
        first.shutdown(Shutdown::Write).unwrap();
        assert_eq!(receive_to_end(&second), (0, Ok(())));
        send(&second, FEW);
        reset(second);
        assert_eq!(receive_to_end(&first), (FEW, Err(ConnectionReset)));
    });
}

#[test]
fn resets_cross() {
    both_ways(|first, second| {
        fill(&first);
        fill(&second);
        reset(first);
        reset(second);
    });
}
