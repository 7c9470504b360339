//! Nobody sends more than the other has room for, and nobody waits for ever.

use ringway_vsock::limits::{BUF_ALLOC, MAX_PAYLOAD_BYTES};
use ringway_vsock::packet::{HEADER_BYTES, Header, op};
use ringway_vsock::{Arrival, Link, Need};

use crate::script::{GUEST_BUF_ALLOC, Script, packet};

const PAST_THE_WRAP: u64 = (4 << 30) + (64 << 20);

fn credit(buf_alloc: u32, fwd_cnt: u32) -> Header {
    Header { buf_alloc, fwd_cnt, ..packet(2000, op::CREDIT_UPDATE) }
}

#[test]
fn every_credit_request_is_answered() {
    let mut script = Script::new();
    script.accept(2000);
    for round in 1..=3 {
        script.send(2000, b"12345");
        script.tell(packet(2000, op::CREDIT_REQUEST));
        let [answer] = script.heard()[..] else { panic!("not one answer") };
        assert_eq!((answer.op, answer.buf_alloc, answer.fwd_cnt), (op::CREDIT_UPDATE, BUF_ALLOC, 5 * round));
    }
}

#[test]
fn a_credit_request_is_answered_once_there_is_a_buffer() {
    let mut script = Script::with_buffers(&[vec![100]]);
    let channel = script.accept(2000);
    assert_eq!(script.write(channel, 10), 10);
    script.tell(packet(2000, op::CREDIT_REQUEST));
    assert_eq!(script.heard_ops(), [op::RW]);
    assert!(script.host.has_arrival());
    script.run();
    assert_eq!(script.heard_ops(), [op::CREDIT_UPDATE]);
}

#[test]
fn a_sender_without_credit_asks_once_and_is_woken() {
    let mut script = Script::new();
    let (channel, other) = (script.accept(2000), script.accept(2001));
    script.tell(credit(100, 0));
    assert_eq!([500; 3].map(|bytes| script.write(channel, bytes)), [100, 0, 0]);
    assert_eq!(script.heard_ops(), [op::RW, op::CREDIT_REQUEST]);
    assert_eq!(script.write(other, 500), 500);

    assert_eq!(script.tell(credit(100, 0)), []);
    assert_eq!(script.tell(credit(100, 60)), [Arrival::Room]);
    assert_eq!(script.write(channel, 500), 60);
}

#[test]
fn a_shrunken_buffer_or_a_count_from_the_future_gives_no_credit() {
    let mut script = Script::new();
    let channel = script.accept(2000);
    assert_eq!(script.write(channel, 1000), 1000);
    for update in [credit(500, 0), credit(GUEST_BUF_ALLOC, 1001)] {
        script.tell(update);
        assert_eq!(script.write(channel, 1), 0);
    }
}

#[test]
fn claims_of_one_loan_share_the_credit() {
    let mut script = Script::new();
    let channel = script.accept(2000);
    script.tell(credit(5000, 0));
    let need = Need { least: 10, enough: 3000, most: 3000 };
    assert_eq!([need; 3].map(|need| script.host.claim(channel, need, &mut Vec::new())), [3000, 2000, 0]);
    script.host.commit(channel, &[0, 700]);
    assert_eq!(script.run(), [Arrival::Room]);
    let sent: Vec<_> = script.heard().iter().map(|header| (header.op, header.len)).collect();
    assert_eq!(sent, [(op::CREDIT_UPDATE, 0), (op::RW, 700)]);
    assert_eq!(script.write(channel, 9000), 4300);
}

#[test]
fn our_count_of_bytes_sent_wraps() {
    let mut script = Script::with_buffers(&vec![vec![HEADER_BYTES + 100_000]; 8]);
    let channel = script.accept(2000);
    let (mut sent, mut taken) = (0, 0);
    while sent < PAST_THE_WRAP {
        let room = u64::from(GUEST_BUF_ALLOC) - (sent - taken);
        assert_eq!(script.write(channel, 1 << 20) as u64, room, "after {sent} bytes");
        assert!(script.heard().iter().all(|header| header.len as usize <= MAX_PAYLOAD_BYTES));
        sent += room;
        // The guest lags, so that one counter wraps before the other.
        taken = sent - 777;
        script.tell(credit(GUEST_BUF_ALLOC, taken as u32));
    }
}

#[test]
fn our_count_of_bytes_received_wraps_and_credit_comes_unasked() {
    let mut script = Script::new();
    let channel = script.accept(2000);
    let payload = [0; 65_521];
    let (mut sent, mut fwd_cnt) = (0u64, 0);
    while sent < PAST_THE_WRAP {
        sent += payload.len() as u64;
        assert!((sent as u32).wrapping_sub(fwd_cnt) <= BUF_ALLOC, "no credit after {sent} bytes");
        assert_eq!(script.send(2000, &payload), [Arrival::Data(channel)]);
        script.received.clear();
        for update in script.heard() {
            assert_eq!((update.op, update.fwd_cnt), (op::CREDIT_UPDATE, sent as u32));
            fwd_cnt = update.fwd_cnt;
        }
    }
}
