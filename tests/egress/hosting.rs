//! `a.good.test` and `shared.test` are sites on one address.

use serde_json::json;

use crate::guest::{Guest, policy};
use crate::world::World;

pub const DENIED: &str = "TLSV1_ALERT_ACCESS_DENIED";

#[test]
fn a_hello_must_name_an_allowed_site_however_it_is_split() {
    let Some(mut world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "*.good.test");
    let mut events = daemon.events("", "");
    for split in ["16384, 16384", "16384, 1", "1, 16384", "7, 5", "130, 100"] {
        guest.expect(&[
            (&format!("handshake('a.good.test', 'a.good.test', {split})"), "secured"),
            (&format!("handshake('a.good.test', 'shared.test', {split})"), DENIED),
        ]);
    }
    assert_eq!(world.outside("spoken"), json!(vec!["a.good.test"; 5]));
    let denial = events.wait_for("denial");
    assert_eq!((&denial["kind"], &denial["flag"]), (&json!("tls"), &json!("--allow shared.test:443")));
}

#[test]
fn every_request_of_a_connection_must_name_an_allowed_site() {
    let Some(mut world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "*.good.test");
    guest.expect(&[
        ("http('a.good.test', 'shared.test')", "[403]"),
        (
            "http('a.good.test', 'A.good.test:80', '192.0.2.10', 'b.good.test', 'shared.test')",
            "[200,200,200,403]",
        ),
    ]);
    // An address that is open by itself takes any name but a denied one.
    guest.change("PUT", policy("192.0.2.10 !shared.test"));
    guest.expect(&[("http('192.0.2.10', 'any.test', 'shared.test')", "[200,403]")]);
    assert_eq!(world.outside("spoken"), json!(["A.good.test:80", "192.0.2.10", "b.good.test", "any.test"]));
}

#[test]
fn a_change_cuts_a_connection_by_the_name_that_it_spoke() {
    let Some(world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "a.good.test shared.test");
    guest.expect(&[
        ("reach('a.good.test', keep_as='silent')", "hello"),
        ("handshake('a.good.test', 'shared.test', keep_as='spoken')", "secured"),
    ]);
    guest.change("DELETE", json!(["shared.test"]));
    guest.expect(&[("next_on('spoken')", "ECONNRESET"), ("echoes('silent')", "ping")]);
}
