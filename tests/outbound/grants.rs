//! Who reaches a host port, by which names, and for how long.

use std::net::TcpListener;

use ringway_proxy::MAX_OUTBOUND_CONNECTIONS;
use serde_json::json;

use crate::rig::{Guest, Rig, assert_passes, has_many_descriptors, listen, rest};
use crate::support::{Client, accept, cannot_run, dial, eventually};

#[test]
fn it_answers_by_each_name_and_each_connection_is_logged() {
    let rig = Rig::start();
    for name in ["127.0.0.1", "localhost", "host.sand"] {
        let (client, server) = rig.connect_to(name);
        assert_passes(&server, name, &client);
    }
    let line = format!("sandbox {} connects to host port {}", rig.guest.sandbox.id, rig.port);
    eventually("all three are logged", || rig.daemon.log().matches(&line).count() == 3);
}

#[test]
fn it_leads_to_ipv6_only_if_nothing_listens_on_ipv4() {
    let Ok(service) = TcpListener::bind("[::1]:0") else { return cannot_run("there is no ::1") };
    let rig = Rig::with(service, false);
    let (client, server) = rig.connect();
    assert_passes(&client, "six", &server);

    let on_ipv4 = TcpListener::bind(("127.0.0.1", rig.port)).unwrap();
    assert_passes(&rig.guest.dial("127.0.0.1", rig.port).unwrap(), "four", &accept(&on_ipv4));
}

#[test]
fn a_grant_is_one_sandboxs_and_one_ports() {
    let (rig, other_service) = (Rig::start(), listen());
    rig.guest.assert_is_refused(other_service.local_addr().unwrap().port());
    Guest::start(&rig.daemon, json!({})).assert_is_refused(rig.port);
    for own in [rig.daemon.api.address(), rig.daemon.gateway, rig.guest.sandbox.forward(80)] {
        rig.grant(own.port()).error(403, "forbidden");
        rig.guest.assert_is_refused(own.port());
    }
}

#[test]
fn revoking_cuts_that_ports_connections_and_no_others() {
    let (rig, kept_service) = (Rig::start(), listen());
    let kept_port = kept_service.local_addr().unwrap().port();
    rig.grant(kept_port).json(200);
    let kept = (rig.guest.dial("127.0.0.1", kept_port).unwrap(), accept(&kept_service));
    for _ in 0..3 {
        let (client, server) = rig.connect();
        assert_passes(&client, "hello", &server);
        rig.revoke(rig.port).json(200);
        assert_eq!([rest(&client), rest(&server)], [(String::new(), true), (String::new(), true)]);
        rig.guest.assert_is_refused(rig.port);
        assert_passes(&kept.0, "still here", &kept.1);
        rig.grant(rig.port).json(200);
    }
    rig.wait_for_open(1);
}

#[test]
fn no_way_in_leads_back_out() {
    let rig = Rig::start();
    let (sandbox, port) = (&rig.guest.sandbox, rig.port);
    assert_eq!(sandbox.ports(), [0; 0]);
    assert_eq!(rest(&dial(sandbox.forward(port))).0, "");
    assert_eq!(Client::new(rig.daemon.gateway).get(&format!("/{}/{port}/", sandbox.id)).status, 502);
    assert_eq!(rig.daemon.api.get(&format!("{}/expose/{port}/", sandbox.path)).status, 502);
    assert_eq!(rig.daemon.metric("ringway_host_port_connections_total"), 0);
}

#[test]
fn a_sandbox_at_its_cap_costs_no_other_and_recovers() {
    if !has_many_descriptors() {
        return;
    }
    let rig = Rig::start();
    let mut held = Vec::from_iter(
        (0..MAX_OUTBOUND_CONNECTIONS)
            .map(|_| (rig.guest.dial("127.0.0.1", rig.port).unwrap(), rig.service.accept().unwrap().0)),
    );
    // The reset may come before `connect` has returned.
    if let Ok(surplus) = rig.guest.dial("127.0.0.1", rig.port) {
        assert_eq!(rest(&surplus), (String::new(), true));
    }
    let other = Guest::start(&rig.daemon, json!({ "host_ports": [rig.port] }));
    let others = (other.dial("127.0.0.1", rig.port).unwrap(), accept(&rig.service));
    assert_passes(&others.0, "other", &others.1);

    held.pop();
    rig.wait_for_open(MAX_OUTBOUND_CONNECTIONS as u64);
    let (client, server) = rig.connect();
    assert_passes(&client, "again", &server);
}
