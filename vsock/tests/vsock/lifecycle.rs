//! Opening, shutting down and resetting, packet by packet.

use ringway_vsock::packet::{Header, op, shutdown};
use ringway_vsock::{Arrival, Channel, HOST_CID, Link};

use crate::GUEST;
use crate::script::{Script, packet};

fn shut(flags: u32) -> Header {
    Header { flags, ..packet(2000, op::SHUTDOWN) }
}

/// Has the host dial, and returns the guest's packet `op` that would answer it.
fn dial(script: &mut Script, op: u16) -> (Channel, Header) {
    let channel = script.host.connect().unwrap();
    script.run();
    let [request] = script.heard()[..] else { panic!("not one request") };
    assert_eq!((request.op, request.src.cid, request.dst), (op::REQUEST, HOST_CID, GUEST));
    (channel, Header { dst: request.src, ..packet(GUEST.port, op) })
}

#[test]
fn the_header_is_laid_out_as_the_specification_says() {
    let bytes = std::array::from_fn(|index| index as u8);
    let header = Header::decode(&bytes);
    assert_eq!((header.src.cid, header.dst.cid), (0x0706_0504_0302_0100, 0x0f0e_0d0c_0b0a_0908));
    assert_eq!((header.src.port, header.dst.port, header.len), (0x1312_1110, 0x1716_1514, 0x1b1a_1918));
    assert_eq!((header.kind, header.op, header.flags), (0x1d1c, 0x1f1e, 0x2322_2120));
    assert_eq!((header.buf_alloc, header.fwd_cnt), (0x2726_2524, 0x2b2a_2928));
    assert_eq!(header.encode(), bytes);
}

#[test]
fn a_dial_is_answered_or_refused() {
    let mut script = Script::new();
    let (refused, reset) = dial(&mut script, op::RST);
    assert_eq!(script.tell(reset), [Arrival::Closed(refused)]);
    let (channel, response) = dial(&mut script, op::RESPONSE);
    assert_ne!(response.dst, reset.dst);
    assert_eq!(script.tell(response), [Arrival::Connected(channel)]);
    assert_eq!((script.write(channel, 5), script.host.connection_count()), (5, 1));
}

#[test]
fn a_dial_given_up_is_reset_and_so_is_its_late_answer() {
    let mut script = Script::new();
    let (channel, response) = dial(&mut script, op::RESPONSE);
    script.host.close(channel);
    assert_eq!(script.tell(response), []);
    assert_eq!((script.heard_ops(), script.host.connection_count()), (vec![op::RST; 2], 0));
}

#[test]
fn after_the_peers_half_close_we_still_send() {
    let mut script = Script::new();
    let channel = script.accept(2000);
    assert_eq!(script.tell(shut(shutdown::SEND)), [Arrival::Ended(channel)]);
    assert_eq!(script.tell(shut(shutdown::SEND)), []);
    assert_eq!(script.write(channel, 5), 5);
    assert_eq!(script.tell(shut(shutdown::RECEIVE)), [Arrival::Closed(channel)]);
    assert_eq!((script.heard_ops(), script.host.connection_count()), (vec![op::RW, op::RST], 0));
}

#[test]
fn after_our_half_close_we_still_receive() {
    let mut script = Script::new();
    let channel = script.accept(2000);
    script.host.end(channel);
    assert_eq!(script.write(channel, 5), 0);
    assert_eq!(script.send(2000, b"more"), [Arrival::Data(channel)]);
    let first = script.heard().into_iter().find(|header| header.op != op::CREDIT_REQUEST).unwrap();
    assert_eq!((first.op, first.flags, &script.received[..]), (op::SHUTDOWN, shutdown::SEND, &b"more"[..]));
}

#[test]
fn a_peer_that_stops_receiving_is_sent_nothing() {
    let mut script = Script::new();
    let channel = script.accept(2000);
    assert_eq!(script.tell(shut(shutdown::RECEIVE)), []);
    assert_eq!(script.write(channel, 5), 0);
    assert_eq!(script.send(2000, b"more"), [Arrival::Data(channel)]);
}

#[test]
fn our_close_follows_our_data_and_waits_in_silence_for_the_reset() {
    let mut script = Script::new();
    let channel = script.accept(2000);
    script.write(channel, 5);
    script.host.close(channel);
    assert_eq!(script.send(2000, b"in flight"), []);
    let sent: Vec<_> = script.heard().iter().map(|header| (header.op, header.flags)).collect();
    assert_eq!(sent, [(op::RW, 0), (op::SHUTDOWN, shutdown::BOTH)]);
    assert_eq!(script.tell(packet(2000, op::RST)), []);
    assert_eq!((script.heard_ops(), script.host.connection_count()), (vec![], 0));
}

#[test]
fn a_reset_ends_one_connection_and_frees_its_ports() {
    let mut script = Script::new();
    let (channel, other) = (script.accept(2000), script.accept(2001));
    assert_eq!(script.tell(packet(2000, op::RST)), [Arrival::Closed(channel)]);
    assert_eq!((script.write(channel, 5), script.heard_ops()), (0, vec![]));
    assert_eq!(script.send(2001, b"unharmed"), [Arrival::Data(other)]);
    assert_ne!(script.accept(2000), channel);
}

#[test]
fn a_restarted_peer_is_found_out_or_forgotten() {
    let mut script = Script::new();
    let channels = [script.accept(2000), script.accept(2001)];
    script.host.confirm_all();
    script.run();
    let probes = script.heard();
    assert_eq!(probes.len(), 2);
    assert_eq!(script.tell(probes[0].reset()), [Arrival::Closed(channels[0])]);

    script.host.forget_all();
    assert_eq!(script.run(), [Arrival::Closed(channels[1])]);
    assert_eq!((script.heard_ops(), script.host.connection_count()), (vec![], 0));
}
