//! The same in a virtual machine, whose kernel has to load its own firewall.

use std::path::Path;

use serde_json::json;

use crate::guest::{Guest, REFUSED, SLOW, policy};
use crate::hosting::DENIED;
use crate::real_programs::CURL;
use crate::support::{Client, cannot_run};
use crate::world::World;

fn goes_only_where_allowed(version: &str) {
    let kernel = Path::new(env!("CARGO_TARGET_TMPDIR")).join("guest-kernels").join(version).join("vmlinuz");
    if !kernel.exists() || ringway_vmm::qemu::find().is_err() {
        return cannot_run("it needs QEMU and the guest kernels (scripts/test fetches them)");
    }
    let Some(mut world) = World::enter() else { return };
    let mut daemon = world.daemon();
    daemon.api = Client::with_patience(daemon.api.address(), SLOW);
    let fields = json!({ "runtime": "qemu", "kernel": kernel, "network_policy": policy("*.good.test") });
    let mut guest = Guest::with(&world, &daemon, fields);
    guest.expect(&[
        ("reach('a.good.test', keep_as='a')", "hello"),
        ("reach('six.good.test')", "hello"),
        ("reach('other.test')", "no such name"),
        ("reach('192.0.2.11')", REFUSED),
        ("reach('2001:db8::11')", REFUSED),
        ("reach('a.good.test', 9)", REFUSED),
        ("len(addresses('big.good.test'))", "250"),
        ("ask('127.0.0.53', 'a.good.test')", "[0,1,false]"),
        ("datagram_echoes('a.good.test', 65507)", "true"),
        ("datagram_echoes('six.good.test', 65527)", "true"),
        ("handshake('a.good.test', 'shared.test', 100, 50)", DENIED),
        (&format!("shell('{CURL} https://a.good.test/')[1]"), "page of a.good.test"),
    ]);
    guest.change("PUT", json!({}));
    guest.expect(&[("next_on('a')", "ECONNRESET"), ("reach('192.0.2.10')", REFUSED)]);
    assert_eq!(world.outside("['other.test' in asked, 'shared.test' in spoken]"), json!([false, false]));
}

#[test]
fn a_guest_with_the_oldest_kernel_goes_only_where_allowed() {
    goes_only_where_allowed("oldest");
}

#[test]
fn a_guest_with_the_newest_kernel_goes_only_where_allowed() {
    goes_only_where_allowed("newest");
}
