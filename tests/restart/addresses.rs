//! A sandbox's addresses after a restart.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    Client, Daemon, ECHO_PORT, MIRROR_PORT, PATIENCE, UDP_ECHO_PORT, assert_echoes, assert_echoes_datagram,
    dial, eventually, python, read_head, udp_client, udp_echo_server, wait_for,
};
use crate::{list, without_port_faults};

fn address(value: &Value) -> SocketAddr {
    value.as_str().unwrap().parse().unwrap()
}

fn wait_for_ports(daemon: &Daemon) {
    let is_whole = |it: Value| it["state"] == "running" && without_port_faults(it.clone()) == it;
    eventually("every port leads to its guest", || list(daemon).into_iter().all(is_whole));
}

#[test]
fn each_kind_of_port_leads_where_it_did() {
    let mut daemon = Daemon::start();
    let echo = daemon.echo_server();
    let [plain, closed] = [(); 2].map(|()| echo.forward(ECHO_PORT));
    let gated = echo.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    daemon.api.delete(&format!("{}/forward/{}", echo.path, closed.port())).json(200);
    let token = daemon.api.post(&format!("{}/token", echo.path), json!({})).json(200)["token"].clone();
    let datagrams = daemon.create(json!({ "command": python(&udp_echo_server("127.0.0.1")) }));
    datagrams.wait_for_output("ready");
    let udp = datagrams.forward_with(json!({ "guest_port": UDP_ECHO_PORT, "protocol": "udp" }));
    let web = daemon.mirror(json!({ "proxy_port": true, "http_port": true })).created;

    for signal in [Signal::KILL, Signal::TERM] {
        daemon.restart(signal);
        wait_for_ports(&daemon);
        assert_eq!(echo.record()["forwards"].as_array().unwrap().len(), 2);
        assert_echoes(&dial(plain), b"plain");
        assert_echoes_datagram(&udp_client(udp), b"datagram");
        for (token, status) in [(&token, "200"), (&echo.created["token"], "407")] {
            let (mut client, token) = (dial(gated), token.as_str().unwrap());
            let head =
                format!("CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\nProxy-Authorization: Bearer {token}\r\n\r\n");
            client.write_all(head.as_bytes()).unwrap();
            assert_eq!(&read_head(&client)[9..12], status);
        }
        for (field, target) in [("proxy_address", "/proxy/8080/x"), ("http_address", "/x")] {
            assert_eq!(Client::new(address(&web[field])).get(target).json(200)["path"], "/x");
        }
    }
}

#[test]
fn a_port_that_was_taken_meanwhile_is_reported_and_had_again() {
    let mut daemon = Daemon::start();
    let sandbox = daemon.mirror(json!({ "proxy_port": true }));
    let [forward, unwanted] = [(); 2].map(|()| sandbox.forward(MIRROR_PORT));
    let udp = sandbox.forward_with(json!({ "guest_port": 53, "protocol": "udp" }));
    let own = address(&sandbox.created["proxy_address"]);
    let before = sandbox.record();
    daemon.stop(Signal::TERM);
    let squatters = (
        [forward, unwanted, own].map(|it| wait_for("the port is free", || TcpListener::bind(it).ok())),
        wait_for("the port is free", || UdpSocket::bind(udp).ok()),
    );

    daemon.start_again();
    sandbox.wait_for_state("running");
    let record = sandbox.record();
    assert_eq!(without_port_faults(record.clone()), before);
    let faults = record["forwards"].as_array().unwrap().iter().map(|it| &it["fault"]);
    for (fault, host) in faults.chain([&record["proxy_fault"]]).zip([forward, unwanted, udp, own]) {
        let cause = fault["cause"].as_str().unwrap();
        assert!(cause.contains(&host.to_string()) && daemon.log().contains(cause), "{cause}");
    }
    let mut events = daemon.events("", "Last-Event-ID: 0\r\n");
    assert_eq!(address(&events.wait_for("listener.blocked")["host"]), forward);
    // Nobody is sent to the squatter, and the other ways in work.
    daemon.api.get(&format!("{}/endpoints/8080", sandbox.path)).error(503, "not_ready");
    let raw = daemon.api.get(&format!("{}/endpoints/8080?resolve_internal=true", sandbox.path)).json(200);
    Client::new(address(&raw["endpoint"])).get("/").json(200);
    daemon.api.delete(&format!("{}/forward/{}", sandbox.path, unwanted.port())).json(200);

    drop(squatters);
    wait_for_ports(&daemon);
    assert!([forward, udp, own].contains(&address(&events.wait_for("listener.opened")["host"])));
    Client::new(forward).get("/").json(200);
    Client::new(own).get("/proxy/8080/").json(200);
    assert_eq!(sandbox.record()["forwards"].as_array().unwrap().len(), 3);
}

#[test]
fn the_gateway_never_denies_knowing_a_stored_sandbox() {
    let mut daemon = Daemon::with_flags(&["--mock"]);
    // Enough of them that restoring takes a while, and the last comes last.
    (0..100).for_each(|number| _ = daemon.create(json!({ "id": format!("s{number:02}") })));
    let (gateway, answers, is_over) = (daemon.gateway, AtomicUsize::new(0), AtomicBool::new(false));
    let ask = || -> std::io::Result<[u8; 12]> {
        let (mut client, mut line) = (TcpStream::connect(gateway)?, [0; 12]);
        client.set_read_timeout(Some(PATIENCE))?;
        client.write_all(b"GET /s99/80/ HTTP/1.1\r\nHost: a\r\n\r\n")?;
        client.read_exact(&mut line).map(|()| line)
    };
    let began = std::time::Instant::now();
    std::thread::scope(|scope| {
        let visitor = scope.spawn(|| {
            while !is_over.load(Relaxed) && began.elapsed() < 4 * PATIENCE {
                // A client that dials a closed port can be given that very port, and hear itself.
                if let Some(line) = ask().ok().filter(|line| line.starts_with(b"HTTP")) {
                    assert_ne!(&line[9..], b"404");
                    answers.fetch_add(1, Relaxed);
                }
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
        });
        for signal in [Signal::KILL, Signal::TERM, Signal::KILL] {
            daemon.restart(signal);
            let seen = answers.load(Relaxed);
            eventually("it is answered", || answers.load(Relaxed) > seen || visitor.is_finished());
        }
        is_over.store(true, Relaxed);
    });
}

#[test]
fn a_gateway_port_that_the_kernel_chose_comes_back_if_it_can() {
    let mut first = Daemon::with_flags(&["--mock"]);
    first.stop(Signal::TERM);
    let start = || Daemon::with_flags(&["--mock", "--state-dir", first.state_dir().to_str().unwrap()]);
    let gateway_of_next = || {
        let mut next = start();
        next.stop(Signal::TERM);
        next.gateway
    };
    assert_eq!(gateway_of_next(), first.gateway);

    let squatter = TcpListener::bind(first.gateway).unwrap();
    let mut moved = start();
    assert!(
        moved.gateway != first.gateway && moved.log().contains(&format!("port {}", first.gateway.port()))
    );
    moved.stop(Signal::TERM);
    drop(squatter);
    assert_eq!(gateway_of_next(), moved.gateway);
}
