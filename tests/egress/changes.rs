//! New policies and rule files, while connections are open.

use std::fs;

use serde_json::json;

use crate::guest::{Guest, REFUSED, policy};
use crate::support::{eventually, ringway};
use crate::world::World;

#[test]
fn a_new_policy_cuts_just_what_it_denies() {
    let Some(mut world) = World::enter() else { return };
    let daemon = world.daemon();
    let mut guest = Guest::start(&world, &daemon, "a.good.test six.good.test other.test");
    guest.expect(&[
        ("reach('a.good.test', keep_as='a')", "hello"),
        ("reach('a.good.test', 8081, keep_as='port')", "hello"),
        ("reach('six.good.test', keep_as='six')", "hello"),
        ("reach('other.test', keep_as='other')", "hello"),
        ("datagram_echoes('other.test', 1, 'flow')", "true"),
    ]);
    guest.change("DELETE", json!(["Other.Test."]));
    guest.expect(&[
        ("next_on('other')", "ECONNRESET"),
        ("reach('192.0.2.11')", REFUSED),
        ("echoes('port')", "ping"),
    ]);
    let mut events = daemon.events("", "");
    eventually("the flow is denied", || {
        guest.eval("send_datagram('192.0.2.11', 2, 'flow')");
        daemon.metric("ringway_denials_total") > 1
    });
    assert_eq!(events.wait_for("denial")["kind"], "udp");

    guest.change("PATCH", policy("a.good.test:8080 !2001:db8::/64")["egress"].take());
    guest.expect(&[
        ("next_on('port')", "ECONNRESET"),
        ("next_on('six')", "ECONNRESET"),
        ("echoes('a')", "ping"),
    ]);
    guest.change("PUT", json!({}));
    guest.expect(&[("next_on('a')", "ECONNRESET")]);

    // The same source port works again.
    guest.change("PUT", policy("*"));
    guest.expect(&[("datagram_echoes('other.test', 3, 'flow')", "true")]);
    assert_eq!(world.outside("datagrams"), json!([1, 3]));
}

#[test]
fn rule_files_reach_every_sandbox_and_a_broken_one_changes_nothing() {
    let Some(world) = World::enter() else { return };
    let (deny, allow) = (world.path("rules/deny.always"), world.path("rules/allow.always"));
    fs::write(&allow, "other.test\n").unwrap();
    let daemon = world.daemon();
    let mut guests = ["*", "a.good.test !other.test"].map(|words| Guest::start(&world, &daemon, words));
    for guest in &mut guests {
        guest.expect(&[
            ("reach('a.good.test', keep_as='a')", "hello"),
            ("reach('other.test', keep_as='b')", "hello"),
        ]);
    }

    let mut events = daemon.events("", "");
    fs::write(&deny, "# one origin\n192.0.2.10/32\n").unwrap();
    for guest in &mut guests {
        guest.expect(&[
            ("next_on('a')", "ECONNRESET"),
            ("echoes('b')", "ping"),
            ("reach('a.good.test')", REFUSED),
        ]);
    }
    let rule = json!({ "source": "deny.always", "line": 2, "text": "deny 192.0.2.10/32" });
    assert_eq!(events.wait_for("denial")["rule"], rule);

    fs::write(&deny, "other.test\n\nhttps://a.good.test/\n").unwrap();
    let fault = "deny.always, line 3: the target \"https://a.good.test/\" is a URL";
    eventually("the fault is logged", || daemon.log().contains(fault));
    guests[0].expect(&[("reach('a.good.test')", REFUSED), ("echoes('b')", "ping")]);
    let mut second = ringway();
    second.args(["serve", "--api", "127.0.0.1:0", "--gateway", "127.0.0.1:0", "--rules-dir"]);
    let second =
        second.arg(world.path("rules")).arg("--state-dir").arg(world.path("state")).output().unwrap();
    assert!(
        !second.status.success() && String::from_utf8_lossy(&second.stderr).contains(fault),
        "{second:?}"
    );

    fs::remove_file(&allow).unwrap();
    guests[1].expect(&[("next_on('b')", "ECONNRESET")]);
    fs::remove_file(&deny).unwrap();
    eventually("the origin is open again", || guests[0].eval("reach('a.good.test')") == "hello");
    guests[0].expect(&[("echoes('b')", "ping")]);
    assert_eq!(daemon.log().matches(fault).count(), 1);
}
