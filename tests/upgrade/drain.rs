//! A daemon that stops, or is killed, while it has connections.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use rustix::process::Signal;
use serde_json::json;

use crate::http2;
use crate::rig::{
    NEVER, ask, ask_on, assert_finished, assert_reset, read_answer, release, signal, start_app,
    wait_until_held,
};
use crate::support::{
    Daemon, ECHO_PORT, accept, assert_echoes, dial, eventually, is_alive, python, read_head,
};

#[track_caller]
fn wait_until_refused(addresses: &[SocketAddr]) {
    for &address in addresses {
        eventually("the port is closed", || TcpStream::connect(address).is_err());
    }
}

/// Waits for an end that no further signal hastens.
#[track_caller]
fn assert_exits(daemon: &mut Daemon) {
    assert!(daemon.stop(Signal::CONT).success());
}

#[test]
fn what_is_under_way_finishes_and_then_the_daemon_exits() {
    let mut daemon = Daemon::with_flags(&["--drain-timeout", NEVER, "--cores", "2"]);
    // The app then lives on the core that does not accept.
    daemon.create(json!({ "runtime": "attach" }));
    let app = start_app(&daemon, json!({}));
    let (forward, api) = (app.forward(ECHO_PORT), daemon.api.address());
    let raw = dial(forward);
    assert_echoes(&raw, b"before");
    let mut call = dial(api);
    let head = "PUT /v1/sandboxes/app/policy HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue";
    write!(call, "{head}\r\nContent-Length: 2\r\n\r\n").unwrap();
    assert!(read_head(&call).starts_with("HTTP/1.1 100"));
    let requests =
        [ask(daemon.gateway, "/app/8080/held/a"), ask(api, "/v1/sandboxes/app/expose/8080/held/b")];
    let stream = http2::ask(daemon.gateway, "/app/8080/held/c");
    ["a", "b", "c"].into_iter().for_each(|name| wait_until_held(&app, name));
    let idle = ask(daemon.gateway, "/app/8080/");
    read_answer(&idle);

    signal(daemon.pid(), Signal::TERM);
    wait_until_refused(&[forward, api, daemon.gateway]);
    assert_eq!(http2::next(&stream, http2::GOAWAY)[4..], [0; 4]);
    assert_finished(&idle, "an idle client");
    release(&app);
    call.write_all(b"{}").unwrap();
    for client in requests.iter().chain([&call]) {
        let (head, _) = read_answer(client);
        assert!(head.contains("\nconnection: close\r"), "{head}");
        assert_finished(client, &head);
    }
    assert_eq!(http2::next(&stream, http2::DATA).len(), 16);
    http2::assert_goes_away(&stream);

    assert_echoes(&raw, b"after");
    assert!(is_alive(daemon.pid()));
    raw.shutdown(std::net::Shutdown::Write).unwrap();
    assert_finished(&raw, "a forward's client");
    assert_exits(&mut daemon);
    assert!(!daemon.log().contains("are reset"));
}

#[test]
fn idle_clients_are_closed_cleanly_and_hold_nothing_up() {
    let mut daemon = Daemon::with_flags(&["--drain-timeout", NEVER, "--head-timeout", NEVER]);
    start_app(&daemon, json!({}));
    let api = daemon.api.address();
    let silent = [dial(daemon.gateway), dial(api)];
    let idle = [(daemon.gateway, "/app/8080/"), (api, "/v1/health"), (api, "/v1/sandboxes/app/expose/8080/")]
        .map(|(address, target)| ask(address, target));
    idle.iter().for_each(|client| assert!(!read_answer(client).0.contains("close")));
    let stream = http2::ask(daemon.gateway, "/app/8080/");
    http2::next(&stream, http2::DATA);
    let events = daemon.events("", "");

    assert!(daemon.stop(Signal::TERM).success());
    silent.iter().chain(&idle).for_each(|client| assert_finished(client, "an idle client"));
    http2::assert_goes_away(&stream);
    // A reset would fail this.
    events.for_each(drop);
}

#[test]
fn a_request_that_has_begun_is_answered() {
    let mut daemon = Daemon::with_flags(&["--drain-timeout", NEVER, "--head-timeout", NEVER]);
    start_app(&daemon, json!({}));
    let slow =
        [(daemon.gateway, "/app/8080/"), (daemon.api.address(), "/v1/health")].map(|(address, target)| {
            let mut client = ask(address, target);
            read_answer(&client);
            write!(client, "GET {target} HTTP/1.1\r\n").unwrap();
            client
        });
    // These outlast the wait for an idle client by far.
    let silent = [dial(daemon.gateway), dial(daemon.api.address())];
    for (address, target) in [(daemon.gateway, "/status.ok"), (daemon.api.address(), "/v1/health")] {
        read_answer(&ask(address, target));
    }

    signal(daemon.pid(), Signal::TERM);
    silent.iter().for_each(|client| assert_finished(client, "a silent client"));
    for mut client in slow {
        client.write_all(b"Host: localhost\r\n\r\n").unwrap();
        assert!(read_answer(&client).0.contains("\nconnection: close\r"));
    }
    assert_exits(&mut daemon);
}

/// Opens one connection of each kind, has `end` end the daemon, and finds each reset.
fn assert_all_are_reset(drain_timeout: &str, end: impl FnOnce(&mut Daemon)) {
    let mut daemon = Daemon::with_flags(&["--drain-timeout", drain_timeout]);
    let (app, api) = (start_app(&daemon, json!({})), daemon.api.address());
    let raw = dial(app.forward(ECHO_PORT));
    assert_echoes(&raw, b"part");

    let mut joined = dial(api);
    let head = "POST /v1/sandboxes/app/connect/7000 HTTP/1.1\r\nHost: localhost";
    write!(joined, "{head}\r\nConnection: upgrade\r\nUpgrade: tcp\r\n\r\n").unwrap();
    read_head(&joined);
    assert_echoes(&joined, b"part");

    let service = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = service.local_addr().unwrap().port();
    let script =
        format!("import socket; s = socket.create_connection(('127.0.0.1', {port})); s.recv(1); s.recv(1)");
    daemon.create(json!({ "command": python(&script), "host_ports": [port] }));
    let outbound = accept(&service);

    let [download, exposed] = [(daemon.gateway, ""), (api, "/v1/sandboxes")].map(|(address, prefix)| {
        let mut client = dial(address);
        ask_on(
            &client,
            &format!("{prefix}/app/{}8080/endless", if prefix.is_empty() { "" } else { "expose/" }),
        );
        read_head(&client);
        client.read_exact(&mut [0; 4]).unwrap();
        client
    });
    let unanswered = ask(daemon.gateway, "/app/8080/held/a");
    wait_until_held(&app, "a");
    let mut call = dial(api);
    let head = "POST /v1/sandboxes HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue";
    write!(call, "{head}\r\nContent-Length: 2\r\n\r\n").unwrap();
    read_head(&call);

    end(&mut daemon);
    let clients = [raw, joined, outbound, download, exposed, unanswered, call];
    let names = ["forward", "connect", "host port", "download", "expose", "unanswered request", "API call"];
    clients.iter().zip(names).for_each(|(client, name)| assert_reset(client, name));
}

#[test]
fn the_deadline_resets_what_is_left() {
    assert_all_are_reset("300ms", |daemon| {
        assert!(daemon.stop(Signal::TERM).success());
        assert!(daemon.log().contains("still open after 300ms are reset"));
    });
}

#[test]
fn a_second_signal_resets_what_is_left() {
    assert_all_are_reset(NEVER, |daemon| {
        signal(daemon.pid(), Signal::TERM);
        wait_until_refused(&[daemon.gateway]);
        assert!(daemon.stop(Signal::INT).success());
    });
}

#[test]
fn a_killed_daemon_leaves_no_transfer_looking_finished() {
    assert_all_are_reset(NEVER, |daemon| _ = daemon.stop(Signal::KILL));
}
