//! Bytes leave as they arrive, no timer ends an exchange, and a client's leaving reaches the app.

use std::time::Duration;

use crate::rig::*;

#[test]
fn a_head_and_each_byte_after_it_leave_at_once() {
    each_way(|route, app| {
        for (framing, start) in [(CHUNKED, "ff\r\n"), ("Content-Length: 255", "")] {
            let (mut client, mut served, _) = app.open(route, route.head("POST", "/", &[framing]));
            served.send(format!("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n{framing}\r\n\r\n"));
            client.head().assert_status(200);
            for piece in [&*format!("{start}d"), "ata: 1\n", "\n"] {
                client.send(piece);
                served.expect(piece);
                served.send(piece);
                client.expect(piece);
            }
        }
    });
}

#[test]
fn events_that_end_with_their_connection_leave_at_once() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        served.send("HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n");
        let is_chunked = client.head().lists("transfer-encoding", "chunked");
        for event in ["data: 1\n\n", "data: 2\n\n"] {
            served.send(event);
            assert_eq!(if is_chunked { client.chunk() } else { client.take(event.len()) }, event.as_bytes());
        }
    });
}

#[test]
fn a_clients_leaving_reaches_a_silent_app() {
    each_way(|route, app| {
        for (has_begun, end) in [(false, End::Fin), (false, End::Reset), (true, End::Fin), (true, End::Reset)]
        {
            let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
            if has_begun {
                served.send(CHUNKED_OK);
                client.head();
            }
            if end == End::Reset {
                client.reset()
            } else {
                drop(client)
            }
            assert_eq!(served.end(), end);
        }
    });
}

#[test]
fn a_clients_leaving_reaches_the_app_behind_a_pipelined_request() {
    each_way(|route, app| {
        let (mut client, mut served, _) =
            app.open(route, route.get("/events", &[]) + &route.get("/next", &[]));
        served.send(CHUNKED_OK);
        client.head();
        client.reset();
        assert_eq!(served.end(), End::Reset);
    });
}

#[test]
fn a_clients_leaving_stops_an_app_that_only_writes() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        served.send(CHUNKED_OK);
        client.head();
        drop(client);
        eventually("the app's writes fail", || !served.offer(chunk("data: 1\n\n")));
    });
}

#[test]
fn no_timer_ends_an_exchange_under_way() {
    let rig = Rig::with_flags(&["--head-timeout", "1s", "--idle-timeout", "1s"]);
    let (site, app) = (rig.site(json!({})), App::new());
    let mut waiting = Vec::new();
    for route in site.routes(app.port) {
        let unanswered = app.open(&route, route.get("/", &[]) + "GET /half-a-head");
        let uploading = app.open(&route, route.head("PUT", "/", &["Content-Length: 2"]));
        let mut streaming = app.open(&route, route.get("/", &[]));
        streaming.1.send(CHUNKED_OK);
        let mut upgraded = app.open(&route, route.get("/", &WEBSOCKET));
        upgraded.1.send(SWITCHING);
        waiting.push([unanswered, uploading, streaming, upgraded]);
    }

    // The proxy is done with these answers, but their clients are not.
    let (route, body) = (site.route(Way::Host, app.port), noise(1, 300_000));
    let unread = ["Connection: close", "Connection: keep-alive"].map(|field| {
        let (client, mut served, _) = app.open(&route, route.get("/", &[field]));
        let head = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
        served.send(head).send(&body);
        client
    });

    // Longer than both timeouts, and than a pooled connection may idle.
    std::thread::sleep(Duration::from_secs(5));

    for mut client in unread {
        // A socket that had been closed would answer this with a reset.
        assert!(client.send("\r\n").message().body == body);
    }
    for [mut unanswered, mut uploading, mut streaming, mut upgraded] in waiting {
        unanswered.1.send(OK);
        unanswered.0.message().assert_ok("ok");
        uploading.0.send("hi");
        uploading.1.expect("hi");
        streaming.1.send("2\r\nok\r\n0\r\n\r\n");
        streaming.0.message().assert_ok("ok");
        upgraded.0.send("ping").head().assert_status(101);
        upgraded.1.expect("ping");
    }
}
