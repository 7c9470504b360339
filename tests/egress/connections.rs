//! TCP and UDP, over both families.

use std::io::Write;
use std::net::TcpListener;

use serde_json::json;

use crate::guest::{Guest, REFUSED};
use crate::support::{Daemon, eventually};
use crate::world::{HOST, RESOLVER, World, run};

#[test]
fn connect_itself_tells_the_truth() {
    let Some(mut world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "*.good.test:8080,9 203.0.113.0/24 3fff::/20");
    guest.expect(&[
        ("reach('192.0.2.10')", REFUSED),
        ("reach('2001:db8::10')", REFUSED),
        ("reach('a.good.test')", "hello"),
        ("reach('six.good.test')", "hello"),
        ("reach('::ffff:192.0.2.10')", "hello"),
        // Another port, another address and its other spelling.
        ("reach('a.good.test', 8081)", REFUSED),
        ("reach('six.good.test', 8081)", REFUSED),
        ("reach('192.0.2.11')", REFUSED),
        ("reach('::ffff:192.0.2.11')", REFUSED),
        // Allowed, but closed or with no route.
        ("reach('a.good.test', 9)", REFUSED),
        ("reach('203.0.113.1')", "EHOSTUNREACH"),
        ("reach('3fff::1')", "EHOSTUNREACH"),
    ]);
    // What one sandbox has resolved is not open to another.
    Guest::start(&world, &daemon, "*.good.test").expect(&[("reach('192.0.2.10')", REFUSED)]);
    Guest::with(&world, &daemon, json!({}))
        .expect(&[("reach('a.good.test')", "no such name"), ("reach('192.0.2.10')", REFUSED)]);
    assert_eq!(world.outside("dialled"), json!(["192.0.2.10", "2001:db8::10", "192.0.2.10"]));
}

#[test]
fn a_host_without_ipv6_falls_back_to_ipv4() {
    let Some(mut world) = World::enter() else { return };
    run("ip -6 address flush dev near");
    let daemon = world.daemon();
    Guest::start(&world, &daemon, "*.good.test").expect(&[("reach('both.good.test')", "hello")]);
    assert_eq!(world.outside("dialled"), json!(["192.0.2.10"]));
}

#[test]
fn the_host_needs_its_exact_address_and_ringways_own_ports_never_open() {
    let Some(world) = World::enter() else { return };
    let listener = TcpListener::bind("[::]:8080").unwrap();
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|mut peer| _ = peer.write_all(b"hello"))
    });
    let daemon = Daemon::with_key(&["--dns", RESOLVER, "--api", "0.0.0.0:7700", "--gateway", "0.0.0.0:7701"]);
    let mut guest = Guest::start(&world, &daemon, "* *.good.test 192.0.2.0/24 ::/0");
    run("ip address add 192.0.2.77/24 dev near");
    for host in
        [HOST, "home.good.test", "::ffff:192.0.2.1", "2001:db8::1", "192.0.2.77", "127.0.0.1", "0.0.0.0"]
    {
        guest.expect(&[(&format!("reach('{host}')"), REFUSED)]);
    }
    guest.change("PATCH", json!([{ "action": "allow", "target": HOST }]));
    guest.expect(&[
        ("reach('192.0.2.1')", "hello"),
        ("reach('192.0.2.77')", REFUSED),
        ("reach('192.0.2.1', 7700)", REFUSED),
        ("reach('192.0.2.1', 7701)", REFUSED),
    ]);
}

#[test]
fn datagrams_of_every_size_go_only_where_allowed() {
    let Some(mut world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "*.good.test:5000");
    let mut events = daemon.events("", "");
    guest.eval("send_datagram('192.0.2.11', 7)");
    let denial = events.wait_for("denial");
    assert_eq!((&denial["kind"], &denial["flag"]), (&json!("udp"), &json!("--allow 192.0.2.11:5000")));

    for (host, most) in [("a.good.test", 65_507), ("six.good.test", 65_527)] {
        for size in [0, 1, 1473, most] {
            guest.expect(&[(&format!("datagram_echoes('{host}', {size})"), "true")]);
        }
    }
    assert_eq!(world.outside("datagrams"), json!([0, 1, 1473, 65_507, 0, 1, 1473, 65_527]));
}

#[test]
fn many_names_and_connections_at_once_all_work_and_leave_nothing() {
    let Some(mut world) = World::enter() else { return };
    world.outside("zone.update({f'n{number}.good.test': ['192.0.2.10'] for number in range(1500)})");
    let daemon = world.daemon();
    // The resolver's thread starts with the first lookup, and stays.
    let mut first = Guest::start(&world, &daemon, "*.good.test");
    first.expect(&[("addresses('a.good.test')", r#"["192.0.2.10"]"#)]);
    let baseline = daemon.descriptors();

    let mut guest = Guest::start(&world, &daemon, "*.good.test");
    guest.expect(&[("reach_many(1500)", "1500"), ("reach('a.good.test', keep_as='open')", "hello")]);
    guest.sandbox.delete();
    drop(guest);
    eventually("the descriptors are back", || daemon.descriptors() <= baseline);
}
