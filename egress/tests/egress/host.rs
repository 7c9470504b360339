//! Which addresses are the host's own, in a network namespace that has no way out.

use std::io::Write;
use std::process::Command;

use crate::bench::{Bench, OWN_PORT, authority, policy};

const INSIDE: &str = "RINGWAY_TEST_IN_NAMESPACE";

fn ip(words: &str) {
    assert!(Command::new("ip").args(words.split(' ')).status().unwrap().success(), "ip {words}");
}

/// Runs the calling test again in a new namespace, unless it is there already.
fn is_inside() -> bool {
    if std::env::var_os(INSIDE).is_some() {
        return true;
    }
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--user", "--map-root-user", "--net"]).env(INSIDE, "1").env("PATH", &path);
        command
    };
    let test = std::thread::current().name().unwrap().to_owned();
    if unshare().args(["ip", "link", "add", "type", "veth"]).status().is_ok_and(|status| status.success()) {
        let output =
            unshare().arg(std::env::current_exe().unwrap()).args(["--exact", &test]).output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && said.contains("1 passed"), "{said}");
    } else {
        assert!(std::env::var_os("CI").is_none(), "this test must run in CI");
        let _ = writeln!(std::io::stderr(), "\nNOT RUN: {test}: it needs user namespaces, veth and iproute2");
    }
    false
}

#[test]
fn an_address_is_guarded_from_the_moment_that_it_is_the_hosts() {
    if !is_inside() {
        return;
    }
    ip("link add one type veth peer name two");
    ["lo", "one", "two"].iter().for_each(|link| ip(&format!("link set {link} up")));
    let bench = Bench::under(authority(([127, 0, 0, 1], 53).into(), None).unwrap(), "*");
    for (address, change) in [
        ("192.0.2.1", "address add 192.0.2.1/24 dev one"),
        ("[2001:db8::1]", "address add 2001:db8::1/64 dev one nodad"),
        ("198.51.100.77", "route add local 198.51.100.0/25 dev lo"),
        ("[2001:db8:1::77]", "route add local 2001:db8:1::/64 dev lo"),
        ("198.51.100.200", "route add 198.51.100.128/25 dev lo"),
    ] {
        let to = format!("{address}:80");
        bench.egress.set_policy(policy("* 0.0.0.0/0 ::/0"));
        let pass = bench.admit(&to).expect(address);
        ip(change);
        crate::bench::eventually("the kernel has the route", || !bench.egress.still_allows(&pass));
        assert!(bench.admit(&to).is_none());
        assert!(bench.told()[0].contains("one of the host's own addresses"), "{address}");

        bench.egress.set_policy(policy(address));
        assert!(bench.admit(&to).is_some() && bench.admit(&format!("{address}:{OWN_PORT}")).is_none());
        assert!(bench.told()[0].contains("one of Ringway's own listeners"), "{address}");
    }

    for route in ["blackhole 203.0.113.1", "prohibit 203.0.113.2", "unreachable 203.0.113.3"] {
        ip(&format!("route add {route}"));
    }
    bench.egress.set_policy(policy("* 192.0.2.255"));
    for elsewhere in ["192.0.2.2", "[2001:db8::2]", "203.0.113.1", "203.0.113.2", "203.0.113.3"] {
        assert!(bench.admit(&format!("{elsewhere}:80")).is_some(), "{elsewhere}");
    }
    for closed in ["192.0.2.255", "[::ffff:192.0.2.1]", "[64:ff9b::192.0.2.1]"] {
        assert!(bench.admit(&format!("{closed}:80")).is_none(), "{closed}");
    }
}
