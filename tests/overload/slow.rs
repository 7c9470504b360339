//! Clients that are slow to send a body, to read, or to call the API. Slow heads are in `tests/web/`.

use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::http2;
use crate::rig::{
    HTTP_PORT, Rig, Stream, assert_envelope, get, pattern, read_answer, read_body, read_status, request,
    route, send,
};
use crate::support::{Client, Daemon, PATIENCE, dial, eventually};

#[test]
fn a_body_that_stops_is_refused_unless_its_answer_has_begun() {
    let rig = Rig::with_flags(&["--body-timeout", "200ms"]);
    let (baseline, page) = (rig.daemon.descriptors(), route("busy", ""));
    let mut answered = rig.plain();
    send(&mut answered, &(request(&route("calm", "later/9"), 2) + "a"));
    assert_eq!(read_status(&mut answered).0, 200);
    for _ in 0..2 {
        let expose = format!("{}/expose/{HTTP_PORT}", rig.busy.path);
        let api: Box<dyn Stream> = Box::new(dial(rig.daemon.api.address()));
        let mut clients = [(rig.plain(), &page), (rig.tls(), &page), (api, &expose)];
        clients.iter_mut().for_each(|(client, path)| send(client, &(request(path, 9) + "part")));
        let mut streams = http2::Client::new(rig.daemon.gateway);
        let stream = streams.open(&page, true);
        assert_envelope(&streams.body(stream), "timeout", "--body-timeout");
        for (mut client, _) in clients {
            let (status, body) = read_answer(&mut client);
            assert_eq!(status, 408);
            assert_envelope(&body, "timeout", "--body-timeout");
        }
        assert_eq!(streams.get(&page), b"ok");
    }
    send(&mut answered, "b");
    assert_eq!(read_body(&mut answered, 9), pattern(9));
    drop(answered);
    rig.wait_for_baseline(baseline);
}

#[test]
fn a_body_may_take_any_time_while_it_moves_or_waits_for_the_app() {
    let rig = Rig::with_flags(&["--body-timeout", "1s"]);
    let deaf = "import socket, time\nlistener = socket.create_server(('127.0.0.1', 8080))\ntime.sleep(600)";
    let deaf = rig.daemon.python_server(deaf, HTTP_PORT);
    let mut blocked = dial(rig.daemon.gateway);
    send(&mut blocked, &request(&route(&deaf.id, ""), 1 << 40));
    blocked.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    let mut is_blocked = || (0..1000).find_map(|_| blocked.write(&[0; 1 << 16]).err());
    assert_eq!(is_blocked().unwrap().kind(), ErrorKind::WouldBlock);

    let mut trickling = rig.tls();
    send(&mut trickling, &request(&route("busy", ""), 30));
    for _ in 0..30 {
        thread::sleep(Duration::from_millis(100));
        send(&mut trickling, "x");
    }
    assert_eq!(read_answer(&mut trickling), (200, vec![b'x'; 30]));
    assert_eq!(is_blocked().unwrap().kind(), ErrorKind::WouldBlock);
}

fn dial_with_small_buffer(address: SocketAddr) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    socket.connect(&address.into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).and(socket.set_write_timeout(Some(PATIENCE))).unwrap();
    socket.into()
}

#[test]
fn a_client_that_leaves_our_answers_unread_is_reset_but_not_one_that_leaves_an_apps() {
    let rig = Rig::with_flags(&["--idle-timeout", "500ms", "--head-timeout", "2s"]);
    let baseline = rig.daemon.descriptors();
    let (gateway, tls, api) = (rig.daemon.gateway, rig.daemon.gateway_tls.unwrap(), rig.daemon.api.address());
    let connect = |address| {
        let socket = dial_with_small_buffer(address);
        let stream: Box<dyn Stream> = match socket.try_clone().unwrap() {
            copy if address == tls => rig.tls_on(copy),
            copy => Box::new(copy),
        };
        (socket, stream)
    };
    // The kernel takes all of the shorter answer, which then waits there.
    let patient = [(gateway, 20_000), (tls, 20_000), (gateway, 8 << 20)].map(|(address, length)| {
        let mut stream = connect(address).1;
        send(&mut stream, &request(&route("busy", &format!("bytes/{length}")), 0));
        (stream, length)
    });

    let unknown = request(&route(&"x".repeat(1000), ""), 0);
    let metrics = request("/metrics", 0);
    thread::scope(|scope| {
        // The answers to 20 fit the kernel's buffer, and those to the most fill it.
        for (address, request, count) in [
            (gateway, &unknown, 20),
            (gateway, &unknown, 8000),
            (tls, &unknown, 20),
            (tls, &unknown, 8000),
            (api, &metrics, 3000),
        ] {
            scope.spawn(move || {
                let (socket, mut stream) = connect(address);
                let _ = stream.write_all(request.repeat(count).as_bytes()).and_then(|()| stream.flush());
                eventually(&format!("{address} resets the reader of {count}"), || {
                    socket.peer_addr().is_err()
                });
            });
        }
    });
    for (mut stream, length) in patient {
        assert!(read_answer(&mut stream) == (200, pattern(length)));
    }
    rig.wait_for_baseline(baseline);
    rig.assert_serves("calm");
}

#[test]
fn an_http2_client_that_reaches_no_app_gives_up_its_place_when_that_is_needed() {
    let rig = Rig::with_flags(&["--max-connections", "3", "--idle-timeout", "100ms", "--head-timeout", "1s"]);
    let [mut loiterer, mut visitor] = [(); 2].map(|()| {
        let mut client = http2::Client::new(rig.daemon.gateway);
        // Its answer gets no window, and so is under way for ever.
        client.begin("/nowhere");
        client
    });
    let stream = visitor.begin(&route("busy", "later/9"));
    loiterer.begin("/nowhere");
    let _last = crate::rig::echoing(rig.to_calm);
    loiterer.wait_for_end();
    visitor.finish(stream);
    assert_eq!(visitor.body(stream), pattern(9));
}

#[test]
fn callers_that_make_no_call_cannot_fill_the_api() {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let daemon = Daemon::with_flags(&["--mock"]);
    let baseline = daemon.descriptors();
    // Less than the time that each of them has to send a head.
    let api = Client::with_patience(daemon.api.address(), Duration::from_secs(25));
    let mut events = daemon.events("", "");
    for _ in 0..2 {
        let mut crowd = Vec::from_iter((0..511).map(|_| dial(daemon.api.address())));
        crowd.iter_mut().step_by(2).for_each(|caller| send(caller, "GET /v1/health HTTP/1.1\r\nHost: loc"));
        assert_eq!(get(&mut crowd[1], "/v1/health").0, 200);
        api.post("/v1/sandboxes", json!({})).json(201);
        events.wait_for("sandbox.created");
        drop(crowd);
        eventually("the descriptors are released", || daemon.descriptors() <= baseline + 1);
    }
}
