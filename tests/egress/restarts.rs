//! A sandbox's way out, under a new daemon.

use rustix::process::Signal;

use crate::guest::{Guest, REFUSED};
use crate::world::World;

#[test]
fn connections_are_reset_and_new_ones_are_judged_as_before() {
    let Some(world) = World::enter() else { return };
    let mut daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "a.good.test");
    for _ in 0..2 {
        guest.expect(&[("reach('a.good.test', keep_as='old')", "hello")]);
        daemon.restart(Signal::KILL);
        guest.reconnect();
        guest.expect(&[("next_on('old')", "ECONNRESET")]);
    }
    guest.expect(&[("reach('a.good.test')", "hello"), ("reach('192.0.2.11')", REFUSED)]);
}
