//! Cases in which the guest stays up, and connections behave as TCP does.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::Duration;

use ringway_test_guest::{ECHO_V6_PORT, Noise, Order, PASSING_PORT, SPEECH_BYTES, digest, pour};
use serde_json::json;
use socket2::SockRef;

use crate::rig::Rig;
use crate::support::{assert_echoes, dial, eventually};

/// Sends and reads at once, half-closes, and compares the hashes.
pub fn echo_both_ways(stream: &TcpStream, seed: u32, bytes: usize) {
    thread::scope(|scope| {
        scope.spawn(|| {
            pour(Noise::new(seed, bytes), stream, |_| {}).expect("send");
            stream.shutdown(Shutdown::Write).unwrap();
        });
        assert_eq!(digest(stream).expect("read the echo"), digest(Noise::new(seed, bytes)).unwrap());
    });
}

#[track_caller]
pub fn assert_reset(mut stream: &TcpStream) {
    assert_eq!(stream.read(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
}

pub fn bulk(rig: &Rig, mebibytes: usize) {
    echo_both_ways(&dial(rig.echo), 1, mebibytes << 20);
}

pub fn half_close_by_the_client(rig: &mut Rig) {
    let stream = rig.order(Order::Digest);
    pour(Noise::speech(), &stream, |_| {}).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(io::read_to_string(stream).unwrap(), digest(Noise::speech()).unwrap());
}

pub fn half_close_by_the_app(rig: &mut Rig) {
    let stream = rig.order(Order::SpeakFirst);
    assert_eq!(digest(&stream).unwrap(), digest(Noise::speech()).unwrap());
    pour(Noise::new(2, SPEECH_BYTES), &stream, |_| {}).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(rig.ask(Order::Recall), digest(Noise::new(2, SPEECH_BYTES)).unwrap());
}

pub fn reset_each_way(rig: &mut Rig) {
    let bystander = dial(rig.echo);
    let mut stream = rig.order(Order::Attend);
    stream.read_exact(&mut [0]).unwrap();
    SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
    drop(stream);
    assert_eq!(rig.ask(Order::Recall), ErrorKind::ConnectionReset.to_string());

    let mut stream = rig.order(Order::Reset);
    stream.read_exact(&mut [0]).unwrap();
    stream.write_all(&[0]).unwrap();
    assert_reset(&stream);
    assert_echoes(&bystander, b"unharmed");
}

pub fn two_hundred_connections(rig: &mut Rig) {
    let streams: Vec<_> = (0..200).map(|_| dial(rig.echo)).collect();
    streams.iter().for_each(|stream| assert_echoes(stream, b"open"));
    thread::scope(|scope| {
        for (seed, stream) in (0..).zip(&streams) {
            scope.spawn(move || echo_both_ways(stream, seed, 100_000));
        }
    });
}

pub fn a_stalled_client_delays_no_other(rig: &mut Rig) {
    let stalled = dial(rig.echo);
    // The echo is not read, so every buffer on the way out and back fills, and then a write times out.
    stalled.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let full = pour(Noise::new(3, 256 << 20), &stalled, |_| {}).unwrap_err();
    assert_eq!(full.kind(), ErrorKind::WouldBlock);
    bulk(rig, 4);
    assert!(rig.daemon.metric("ringway_buffered_bytes") <= 1 << 20);
}

/// Linux charges a socket for each packet that it queues, and not only for the bytes that credit counts.
pub fn small_packets_pile_up_behind_a_stalled_agent(rig: &mut Rig) {
    const MESSAGE_BYTES: usize = 150;
    const ROUNDS: usize = 400;
    let streams: Vec<_> = (0..10).map(|_| dial(rig.echo)).collect();
    streams.iter().for_each(|stream| assert_echoes(stream, b"open"));
    let mut stall = rig.order(Order::StallAgent);
    stall.read_exact(&mut [0]).unwrap();
    stall.write_all(&[0]).unwrap();
    for _ in 0..ROUNDS {
        for mut stream in &streams {
            stream.write_all(&[7; MESSAGE_BYTES]).expect("send");
            // This is the pace of the load: each message should be a packet of its own.
            thread::sleep(Duration::from_micros(200));
        }
    }
    for stream in &streams {
        stream.shutdown(Shutdown::Write).unwrap();
        assert_eq!(digest(stream).unwrap(), digest(&[7; MESSAGE_BYTES * ROUNDS][..]).unwrap());
    }
}

pub fn ports_come_and_go(rig: &mut Rig) {
    assert_echoes(&dial(rig.sandbox.forward(ECHO_V6_PORT)), b"on ::1 alone");
    let forward = rig.sandbox.forward(PASSING_PORT);
    assert_reset(&dial(forward));

    let listening = rig.order(Order::Listen);
    rig.sandbox.wait_for_port(PASSING_PORT);
    let ports = rig.daemon.api.get(&format!("{}/ports", rig.sandbox.path)).json(200);
    assert_eq!(ports[3], json!({ "port": PASSING_PORT, "protocol": "tcp", "process": "init" }));
    drop(listening);
    eventually("the port is gone", || !rig.sandbox.ports().contains(&PASSING_PORT));
}
