//! Lookups, by the C library and by hand.

use serde_json::json;

use crate::guest::{Guest, REFUSED};
use crate::support::{Daemon, eventually};
use crate::world::World;

#[test]
fn any_resolver_address_gives_the_same_answers_and_no_denied_name_leaves() {
    let Some(mut world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "*.good.test 192.0.2.2");
    for server in ["192.0.2.2", "203.0.113.53", "127.0.0.1", "127.0.0.53", "2001:db8:53::53", "::1"] {
        for over_tcp in ["False", "True"] {
            guest.expect(&[
                (&format!("ask('{server}', 'A.good.TEST', {over_tcp})"), "[0,1,false]"),
                (&format!("ask('{server}', 'other.test', {over_tcp})"), "[3,0,false]"),
            ]);
        }
    }
    assert_eq!(world.outside("sorted(set(asked))"), json!(["a.good.test"]));
}

#[test]
fn names_of_every_shape_resolve() {
    let Some(world) = World::enter() else { return };
    let daemon = world.daemon();
    Guest::start(&world, &daemon, "a.good.test www.good.test both.good.test Bücher.good.test gone.good.test")
        .expect(&[
            ("reach('A.Good.Test.')", "hello"),
            ("reach('bücher.good.test')", "hello"),
            ("reach('www.good.test')", "hello"),
            ("reach('edge.cdn.test')", "no such name"),
            ("reach('gone.good.test')", "no such name"),
            ("addresses('both.good.test')", r#"["192.0.2.10","2001:db8::10"]"#),
            ("addresses('host.sand')", r#"["127.0.0.1","::1"]"#),
        ]);
}

#[test]
fn a_large_answer_is_truncated_over_udp_and_whole_over_tcp() {
    let Some(world) = World::enter() else { return };
    let daemon = world.daemon();
    Guest::start(&world, &daemon, "*.good.test").expect(&[
        ("reach('192.0.2.11')", REFUSED),
        ("ask('192.0.2.2', 'big.good.test')", "[0,30,true]"),
        ("ask('192.0.2.2', 'big.good.test', True)", "[0,250,false]"),
        ("len(addresses('big.good.test'))", "250"),
        ("reach('192.0.2.11')", "hello"),
    ]);
}

#[test]
fn a_rotating_name_cuts_no_connection_and_closes_no_address() {
    let Some(mut world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "a.good.test");
    guest.expect(&[("reach('a.good.test', keep_as='old')", "hello")]);
    world.outside("zone.update({'a.good.test': ['192.0.2.11']})");
    guest.expect(&[("reach('a.good.test')", "hello"), ("reach('192.0.2.10')", "hello")]);
    guest.change("PATCH", json!([{ "action": "allow", "target": "other.test" }]));
    guest.expect(&[("echoes('old')", "ping")]);
    assert_eq!(world.outside("dialled"), json!(["192.0.2.10", "192.0.2.11", "192.0.2.10"]));
}

#[test]
fn a_search_list_goes_on_past_a_denied_name_and_makes_one_denial() {
    let Some(world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "a.good.test");
    let search = |name: &str| {
        format!("shell('LOCALDOMAIN=\"denied.test good.test\" getent ahostsv4 {name}')[1].split()[:1]")
    };
    guest.expect(&[(&search("a"), r#"["192.0.2.10"]"#)]);
    let mut events = daemon.events("", "");
    guest.expect(&[(&search("other.test"), "[]"), ("reach('192.0.2.11')", REFUSED)]);
    assert_eq!(events.wait_for("denial")["name"], "other.test");
    assert_eq!(events.wait_for("denial")["address"], "192.0.2.11");
}

#[test]
fn a_search_list_that_comes_first_makes_no_denial_of_an_allowed_name() {
    let Some(world) = World::enter() else { return };
    world.set_resolv_conf(
        "nameserver 192.0.2.2\nsearch ns.svc.example svc.example example\noptions ndots:5\n",
    );
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "a.good.test");
    let mut events = daemon.events("", "");
    let lookups = "ask('192.0.2.2', 'a.good.test.svc.example'), ask('192.0.2.2', 'other.test.ns.svc.example'), \
                   ask('192.0.2.2', 'other.test.svc.example'), ask('192.0.2.2', 'other.test')";
    guest.expect(&[
        ("reach('a.good.test')", "hello"),
        (&format!("[code for code, *_ in [{lookups}]]"), "[3,3,3,3]"),
    ]);
    assert_eq!(
        [(); 2].map(|()| events.wait_for("denial")["name"].take()),
        ["other.test.ns.svc.example", "other.test"]
    );
}

#[test]
fn the_hosts_resolv_conf_is_followed_past_servers_that_are_silent_or_closed() {
    let Some(world) = World::enter() else { return };
    world.set_resolv_conf("nameserver 192.0.2.10\n");
    let daemon = Daemon::start();
    let mut guest = Guest::start(&world, &daemon, "*.good.test");
    guest.expect(&[("ask('192.0.2.2', 'a.good.test')", "[2,0,false]")]);
    world.set_resolv_conf("nameserver 192.0.2.3\nnameserver 192.0.2.10\nnameserver 192.0.2.2\n");
    eventually("the third server answers", || {
        guest.eval("ask('192.0.2.2', 'a.good.test')") == json!([0, 1, false])
    });
}
