//! Large bodies stay whole, are not copied, and cost little memory when their reader stalls.

use std::io::Write;
use std::time::Duration;

use crate::rig::*;

const BODY_BYTES: usize = 16 << 20;

/// A framing field and the bytes that go with it.
fn framings(body: &[u8]) -> [(String, Vec<u8>); 2] {
    let chunks = body.chunks(1_000_003).map(chunk).chain([b"0\r\n\r\n".to_vec()]);
    [
        (format!("Content-Length: {}", body.len()), body.to_vec()),
        (CHUNKED.into(), Vec::from_iter(chunks).concat()),
    ]
}

/// Writes until the path is full, and returns how much it took.
fn fill(wire: &Wire, bytes: &[u8]) -> usize {
    let (mut socket, mut sent) = (wire.socket(), 0);
    let patience = socket.write_timeout().unwrap();
    socket.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    while let Ok(count @ 1..) = socket.write(&bytes[sent..]) {
        sent += count;
    }
    socket.set_write_timeout(patience).unwrap();
    sent
}

/// Sends `bytes` to a reader that starts only when the path is full, and then dawdles.
fn pass_slowly(from: &mut Wire, to: &mut Wire, bytes: &[u8]) {
    let sent = fill(from, bytes);
    std::thread::scope(|scope| {
        scope.spawn(|| _ = from.send(&bytes[sent..]));
        for piece in bytes.chunks(99_991) {
            to.expect(piece);
            pause();
        }
    });
}

#[test]
fn slow_readers_get_every_byte_and_the_connection_goes_on() {
    each_case(0..2, |index, route, app| {
        let (framing, bytes) = &framings(&noise(1, BODY_BYTES))[index];
        let (mut client, mut served, _) = app.open(route, route.head("PUT", "/", &[framing]));
        pass_slowly(&mut client, &mut served, bytes);
        client.send(route.get("/next", &[]));
        served.send(format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n"));
        client.head().assert_status(200);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                assert_eq!(served.send(bytes).head().target(), "/next");
                served.send(OK);
            });
            for piece in bytes.chunks(49_999) {
                client.expect(piece);
                pause();
            }
        });
        client.message().assert_ok("ok");
    });
}

#[test]
fn a_slow_reader_gets_the_end_of_an_answer_whose_app_has_gone() {
    let body = noise(2, BODY_BYTES);
    let [sized, chunked] = framings(&body).map(|(framing, bytes)| (framing + "\r\n", bytes));
    let answers = [sized, chunked, (String::new(), body.clone())];
    each_case([(0, "1.1"), (1, "1.1"), (1, "1.0"), (2, "1.1")], |(index, version), route, app| {
        let request =
            if version == "1.0" { route.old_get("/", &[]) } else { route.get("/", &["Connection: close"]) };
        let (mut client, mut served, _) = app.open(route, request);
        let (framing, bytes) = &answers[index];
        let sent = fill(served.send(format!("HTTP/1.1 200 OK\r\n{framing}\r\n")), bytes);
        std::thread::scope(|scope| {
            scope.spawn(move || _ = served.send(&bytes[sent..]));
            assert!(client.message().body == body);
        });
        assert_eq!(client.end(), End::Fin);
    });
}

/// Each answer comes on a fresh stream, whose first window is promised before anyone asks the socket for room.
#[test]
fn what_a_narrow_client_will_not_take_is_copied_and_keeps_its_place() {
    let (rig, body) = (Rig::new(), noise(4, 50_000));
    let site = rig.site(json!({}));
    for (framing, bytes) in framings(&body) {
        let answer =
            [format!("HTTP/1.1 200 OK\r\nConnection: close\r\n{framing}\r\n\r\n").into_bytes(), bytes]
                .concat();
        let app = Server::threaded(move |mut wire| _ = wire.try_head().map(|_| wire.offer(&answer)));
        for route in site.routes(app.port) {
            let mut client = route.narrow().dial();
            let mut requests = 0;
            eventually("bytes wait in the proxy", || {
                client.send(route.get("/", &[]).repeat(5));
                requests += 5;
                rig.daemon.metric("ringway_buffered_bytes") > 0
            });
            client.send(route.get("/", &["Content-Length: x"]));
            for _ in 0..requests {
                assert!(client.message().body == body);
            }
            client.message().assert_error(400, "invalid_input");
        }
    }
}

#[test]
fn bodies_are_counted_as_uncopied() {
    let (rig, body) = (Rig::new(), noise(3, BODY_BYTES));
    let counts =
        || ["received", "direct"].map(|name| rig.daemon.metric(&format!("ringway_{name}_bytes_total")));
    let framings = framings(&body);
    rig.each_way(json!({}), |route, app| {
        for (framing, bytes) in &framings {
            let before = counts();
            let (mut client, mut served, _) = app.open(route, route.head("PUT", "/", &[framing]));
            served.send(format!("HTTP/1.1 200 OK\r\nConnection: close\r\n{framing}\r\n\r\n"));
            client.head();
            // In steps that the sockets can hold, so that nothing has to spill however busy the machine is.
            for piece in bytes.chunks(60_000) {
                client.send(piece);
                served.expect(piece);
                served.send(piece);
                client.expect(piece);
            }
            for (after, before) in counts().into_iter().zip(before) {
                assert!(
                    after - before > BODY_BYTES as u64 * 9 / 10,
                    "{framing}: {} uncopied",
                    after - before
                );
            }
        }
    });
}

fn private_bytes(rig: &Rig) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", rig.daemon.pid())).unwrap();
    let kib = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap();
    kib.parse::<usize>().unwrap() << 10
}

#[test]
fn whatever_nobody_reads_pushes_back_and_delays_no_other_request() {
    const FLOOD_BYTES: usize = 96 << 20;
    let rig = Rig::new();
    let (site, mirror, before) = (rig.site(json!({})), Mirror::new(), private_bytes(&rig));
    let mut stalled = Vec::new();
    let mut flood = |name: &str, wires: (Wire, Wire), unit: &[u8]| {
        let sent = fill(&wires.0, &unit.repeat(FLOOD_BYTES / unit.len()));
        assert!(sent < FLOOD_BYTES * 2 / 3, "{name}: {sent} bytes were taken");
        assert!(private_bytes(&rig) < before + (24 << 20), "{name}: the daemon grew");
        site.route(Way::Host, mirror.port).seen("/", &[]);
        rig.wait_until_asleep();
        stalled.push(wires);
    };
    let app = App::new();
    let route = site.route(Way::Host, app.port);
    let open = |request: String| {
        let (client, served, _) = app.open(&route, request);
        (client, served)
    };
    let answered = |request: String, head: &str| {
        let (client, mut served) = open(request);
        served.send(head);
        (served, client)
    };
    let get = route.get("/", &[]);

    flood("an upload", open(route.head("PUT", "/", &[CHUNKED])), &chunk([0; 999]));
    flood("a download", answered(get.clone(), CHUNKED_OK), &chunk([0; 999]));
    flood("a download to an old client", answered(route.old_get("/", &[]), CHUNKED_OK), &chunk([0; 999]));
    flood("requests behind a slow one", open(get.clone()), get.as_bytes());
    flood("bytes before an upgrade", open(route.get("/", &WEBSOCKET)), &[0; 1000]);
    let health = rig.bare_route().get("/status.ok", &[]);
    flood("health checks", (route.dial(), route.dial()), health.as_bytes());
    let hint = format!("HTTP/1.1 103 Early Hints\r\nLink: {}\r\n\r\n", "x".repeat(999));
    flood("interim answers", answered(get.clone(), ""), hint.as_bytes());

    let large = Server::threaded(|mut wire| while wire.try_head().is_ok() && wire.offer(ok([0; 30_000])) {});
    let request = site.route(Way::Host, large.port).get("/", &[]);
    flood("requests whose answers are not read", (route.dial(), route.dial()), request.as_bytes());
}
