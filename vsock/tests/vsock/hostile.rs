//! A guest that breaks the rules loses at most the connection that it named, and costs bounded memory.

use proptest::prelude::*;
use ringway_vsock::limits::{BUF_ALLOC, MAX_CONNECTIONS, MAX_LOAN_BUFFERS, MAX_PENDING_RESETS, MAX_SPANS};
use ringway_vsock::packet::{Address, HEADER_BYTES, Header, op, shutdown};
use ringway_vsock::{Arrival, Link, Need};

use crate::script::{Script, packet};
use crate::{HOST, seeded};

#[test]
fn a_packet_of_no_connection_gets_a_reset_unless_it_is_one() {
    let mut script = Script::new();
    let request = packet(2000, op::REQUEST);
    for header in [
        Header { dst: Address { port: 54, ..HOST }, ..request },
        Header { dst: Address { cid: 1, ..HOST }, ..request },
        Header { src: Address { cid: 4, port: 2000 }, ..request },
        Header { kind: 2, ..request },
        packet(2000, op::RESPONSE),
        packet(2000, op::RW),
        packet(2000, 99),
    ] {
        assert_eq!(script.tell(header), []);
        assert_eq!(script.heard(), [header.reset()]);
    }
    script.tell(packet(2000, op::RST));
    assert!(script.post(&[&request.encode()[..HEADER_BYTES - 1]]));
    assert_eq!((script.run(), script.heard(), script.host.connection_count()), (vec![], vec![], 0));
}

#[test]
fn a_broken_rule_resets_that_connection_alone() {
    let half_close = Header { flags: shutdown::SEND, ..packet(2000, op::SHUTDOWN) };
    let data = |len| Header { len, ..packet(2000, op::RW) };
    for headers in [
        vec![data(5)],
        vec![data(u32::MAX)],
        vec![half_close, data(4)],
        vec![packet(2000, op::REQUEST)],
        vec![packet(2000, op::RESPONSE)],
        vec![packet(2000, 0)],
    ] {
        let mut script = Script::new();
        let (channel, other) = (script.accept(2000), script.accept(2001));
        let last = headers.iter().flat_map(|&header| script.tell_with(header, b"four")).last();
        assert_eq!(
            (last, script.heard_ops()),
            (Some(Arrival::Closed(channel)), vec![op::RST]),
            "{headers:?}"
        );
        assert_eq!(script.send(2001, b"unharmed"), [Arrival::Data(other)]);
        assert_eq!(script.received, b"unharmed");
    }
}

#[test]
fn bytes_beyond_a_packets_length_are_not_payload() {
    let mut script = Script::new();
    script.accept(2000);
    script.tell_with(Header { len: 4, ..packet(2000, op::RW) }, b"four and more");
    assert_eq!(script.received, b"four");
}

#[test]
fn sending_beyond_the_credit_resets_the_connection() {
    // The answer takes the only buffer and the guest keeps it, so no credit update can leave.
    let mut script = Script::with_buffers(&[vec![HEADER_BYTES]]);
    let [Arrival::Accepted(channel)] = script.tell(packet(2000, op::REQUEST))[..] else { panic!() };
    for _ in 0..BUF_ALLOC >> 16 {
        assert_eq!(script.send(2000, &[0; 1 << 16]), [Arrival::Data(channel)]);
    }
    assert_eq!(script.send(2000, b"x"), [Arrival::Closed(channel)]);
}

#[test]
fn an_oversized_packet_resets_the_connection() {
    let mut script = Script::new();
    let channel = script.accept(2000);
    assert_eq!(script.send(2000, &[0; (1 << 16) + 1]), [Arrival::Closed(channel)]);
}

#[test]
fn a_queue_of_useless_buffers_is_walked_a_piece_at_a_time() {
    let mut script = Script::with_buffers(&vec![vec![HEADER_BYTES]; 3 * MAX_LOAN_BUFFERS]);
    let channel = script.accept(2000);
    assert_eq!(script.host.claim(channel, Need { least: 1, enough: 1, most: 1 }, &mut Vec::new()), 0);
    script.host.commit(channel, &[]);
    assert_eq!((script.run(), script.heard().len()), (vec![Arrival::Room], MAX_LOAN_BUFFERS));
}

#[test]
fn connections_are_bounded_and_an_unfinished_close_gives_up_its_place() {
    let mut script = Script::new();
    let channels: Vec<_> = (2000..).take(MAX_CONNECTIONS).map(|port| script.accept(port)).collect();
    assert_eq!((script.tell(packet(3000, op::REQUEST)), script.heard_ops()), (vec![], vec![op::RST]));
    assert!(script.host.connect().is_err());

    script.host.close(channels[0]);
    script.run();
    assert!(matches!(script.tell(packet(3000, op::REQUEST))[..], [Arrival::Accepted(_)]));
    assert_eq!(script.heard_ops(), [op::SHUTDOWN, op::RST, op::RESPONSE]);
    assert_eq!(script.host.connection_count(), MAX_CONNECTIONS);
}

#[test]
fn a_guest_that_takes_no_resets_is_made_to_wait_and_loses_none() {
    let mut script = Script::with_buffers(&[vec![HEADER_BYTES]]);
    let mut posted = 0;
    while script.post(&[&packet(2000, op::RW).encode()]) {
        script.run();
        posted += 1;
        assert!(posted < 2 * MAX_PENDING_RESETS, "resets pile up");
    }
    for _ in 0..posted {
        assert_eq!(script.heard_ops(), [op::RST]);
        script.run();
    }
    assert_eq!(script.heard(), []);
}

#[test]
fn buffers_too_small_for_use_are_spent_and_not_claimed_for_ever() {
    let mut script = Script::with_buffers(&[vec![HEADER_BYTES], vec![HEADER_BYTES, 3]]);
    let channel = script.accept(2000);
    let mut spans = Vec::new();
    assert_eq!(script.host.claim(channel, Need { least: 10, enough: 10, most: 10 }, &mut spans), 0);
    script.host.commit(channel, &[]);
    assert_eq!((spans.len(), script.run()), (0, vec![]));
    assert_eq!(script.heard_ops(), [op::CREDIT_UPDATE; 2]);
    assert_eq!(script.run(), [Arrival::Room]);
}

#[test]
fn a_claim_never_has_more_spans_than_a_system_call_takes() {
    let mut script = Script::with_buffers(&vec![vec![1; 700]; 4]);
    let channel = script.accept(2000);
    let mut spans = Vec::new();
    let room = script.host.claim(channel, Need { least: 1, enough: 5000, most: 5000 }, &mut spans);
    assert_eq!((room, spans.len()), (MAX_SPANS, MAX_SPANS));
    script.host.commit(channel, &[room]);
    assert_eq!(script.heard().iter().map(|header| header.len as usize).sum::<usize>(), room);
}

/// Mostly packets that name one of a few connections, and some noise.
fn any_packet() -> impl Strategy<Value = Vec<u8>> {
    let word = || prop_oneof![4 => 0..20u32, 1 => any::<u32>()];
    let ops = prop_oneof![Just(op::REQUEST), 0..9u16];
    let plausible = (2000..2003u32, ops, word(), word(), word(), word(), 0..40usize).prop_map(
        |(port, op, len, flags, buf_alloc, fwd_cnt, payload_bytes)| {
            let header = Header { len, flags, buf_alloc, fwd_cnt, ..packet(port, op) };
            [&header.encode()[..], &vec![0; payload_bytes]].concat()
        },
    );
    prop_oneof![9 => plausible, 1 => prop::collection::vec(any::<u8>(), 0..100)]
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_packets_leave_a_bystander_alone(packets in prop::collection::vec(any_packet(), 1..60)) {
        let mut script = Script::new();
        let bystander = script.accept(3000);
        let mut open = Vec::new();
        for bytes in packets {
            prop_assert!(script.post(&[&bytes]));
            for arrival in script.run() {
                match arrival {
                    Arrival::Accepted(channel) => open.push(channel),
                    Arrival::Data(channel) | Arrival::Ended(channel) => prop_assert!(open.contains(&channel)),
                    Arrival::Closed(channel) => _ = open.remove(open.binary_search_by_key(&channel.0, |each| each.0).unwrap()),
                    Arrival::Connected(_) => panic!("nothing was dialled"),
                    Arrival::Room => {}
                }
            }
            open.iter().for_each(|&channel| _ = script.write(channel, 30));
            script.heard();
        }
        prop_assert_eq!(script.host.connection_count(), open.len() + 1);
        prop_assert_eq!(script.send(3000, b"unharmed"), [Arrival::Data(bystander)]);
        prop_assert_eq!(script.write(bystander, 5), 5);
    }
}
