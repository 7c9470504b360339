//! A frontend that makes no progress does not keep the device from the next.

use std::io::Write;
use std::os::unix::net::UnixStream;

use vhost::vhost_user::message::FrontendReq;

use crate::machine::*;

/// The first frontend sends `bytes`, and then does nothing.
fn assert_gives_way(bytes: &[u8], hangs_up: bool) {
    let mut machine = Machine::new(true);
    let mut first = UnixStream::connect(machine.socket_path()).unwrap();
    first.write_all(bytes).unwrap();
    let _kept = (!hangs_up).then_some(first);
    machine.plug_in();
    let channel = machine.boot();
    machine.assert_carries(channel);
}

#[test]
fn a_silent_frontend_gives_way() {
    assert_gives_way(&[], false);
}

#[test]
fn a_frontend_that_is_stuck_in_a_header_gives_way() {
    assert_gives_way(&message(FrontendReq::SET_FEATURES, &[0; 8])[..5], false);
}

#[test]
fn a_frontend_that_is_stuck_before_a_body_gives_way() {
    assert_gives_way(&message(FrontendReq::SET_FEATURES, &[0; 8])[..12], false);
}

#[test]
fn a_frontend_that_reads_no_answers_gives_way() {
    assert_gives_way(&message(FrontendReq::GET_FEATURES, &[]).repeat(5000), false);
}

/// They would take over a minute.
#[test]
fn the_requests_of_a_frontend_that_has_left_are_not_read() {
    assert_gives_way(&message(FrontendReq::RESET_OWNER, &[]).repeat(17_000), true);
}
