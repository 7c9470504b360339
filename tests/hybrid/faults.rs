//! A VMM that does not answer as it should.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::rig::Rig;
use crate::support::{Daemon, PATIENCE, assert_echoes, dial, eventually};
use crate::vmm::{Manner, beside};

/// The proxy says why, tries again at a calm pace, serves a neighbour on the same core, and recovers.
fn endure(manner: Manner, complaint: &str) {
    let mut rig = Rig::without_vm(Daemon::start(), "v.sock");
    let neighbour = dial(rig.daemon.echo_server().forward(crate::support::ECHO_PORT));
    rig.boot(manner, None);
    let state = rig.vmm.as_ref().unwrap().state.clone();
    eventually("the proxy complains and tries again", || {
        assert_echoes(&neighbour, b"unharmed");
        rig.daemon.log().contains(complaint) && state.lock().unwrap().commands.len() > 1
    });
    rig.assert_calm();
    assert_eq!(rig.sandbox.record()["state"], "starting");
    assert!(state.lock().unwrap().commands.len() < 60, "the retries do not slow down");
    state.lock().unwrap().manner = Manner::Proper;
    rig.exchange(1000);
}

#[test]
fn nothing() {
    endure(Manner::Stalling(b""), "did not answer");
}

#[test]
fn half_a_line() {
    endure(Manner::Stalling(b"OK 10"), "did not answer");
}

#[test]
fn half_a_line_and_a_close() {
    endure(Manner::Closing(b"OK 10"), r#"answered "OK 10""#);
}

#[test]
fn a_refusal() {
    endure(Manner::Closing(b""), "");
}

#[test]
fn garbage() {
    endure(Manner::Stalling(b"OK \xff\x1b[\n"), r#"answered "OK \xff\x1b[\n""#);
}

#[test]
fn a_line_with_no_end() {
    endure(Manner::Stalling(&[b'7'; 1000]), r#"answered "77777777777777""#);
}

#[test]
fn a_good_line_and_nothing_more() {
    endure(Manner::Stalling(b"OK 1073741824\n"), "did not answer");
}

#[test]
fn a_good_line_and_garbage() {
    endure(Manner::Stalling(b"OK 1073741824\nThis is not HTTP/2 at all."), "a tunnel failed");
}

#[test]
fn idle_and_garbled_dials_of_the_guest_do_not_keep_its_agent_out() {
    let mut rig = Rig::without_vm(Daemon::start(), "v.sock");
    let mut garbled = UnixStream::connect(beside(&rig.path)).unwrap();
    garbled.set_read_timeout(Some(PATIENCE)).unwrap();
    garbled.write_all(b"GET / HTTP/1.1\r\nHost: not the tunnel\r\n\r\n").unwrap();
    garbled.read_to_end(&mut Vec::new()).expect("the proxy closes it");

    let descriptors = rig.daemon.descriptors();
    let _idle = Vec::from_iter((0..200).map(|_| UnixStream::connect(beside(&rig.path)).unwrap()));
    eventually("few of them are kept", || rig.daemon.descriptors() <= descriptors + 8);
    rig.boot(Manner::Proper, None);
    rig.exchange(1000);
}
