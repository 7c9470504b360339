//! After a 101 a connection is raw, and not a byte before.

use crate::rig::*;

fn upgraded(route: &Route, app: &App) -> (Wire, Wire) {
    let (mut client, mut served, _) = app.open(route, route.get("/", &WEBSOCKET));
    served.send(SWITCHING);
    client.head().assert_status(101);
    (client, served)
}

/// Runs a scenario with the client as its first party, and then with the app.
fn both_ways(scenario: impl Fn(Wire, Wire)) {
    each_way(|route, app| {
        let (client, served) = upgraded(route, app);
        scenario(client, served);
        let (client, served) = upgraded(route, app);
        scenario(served, client);
    });
}

#[test]
fn the_app_chooses_the_subprotocol_and_the_extensions() {
    let offers = ["Sec-WebSocket-Protocol: vite-hmr, chat", "Sec-WebSocket-Extensions: permessage-deflate"];
    each_way(|route, app| {
        for choice in [None, Some("chat")] {
            let fields = [&["Connection: keep-alive, Upgrade"], &WEBSOCKET[1..], &offers].concat();
            let (mut client, mut served, seen) = app.open(route, route.get("/", &fields));
            assert!(seen.lists("connection", "upgrade"));
            assert!(
                fields[1..].iter().all(|&field| seen.fields.contains(&field.into())),
                "{:?}",
                seen.fields
            );

            let field =
                choice.map_or(String::new(), |choice| format!("Sec-WebSocket-Protocol: {choice}\r\n"));
            served.send(format!("{}\r\nSec-WebSocket-Accept: abc=\r\n{field}\r\n", SWITCHING.trim_end()));
            let answer = client.head();
            assert!(
                answer.assert_status(101).lists("connection", "upgrade")
                    && answer.lists("upgrade", "websocket")
            );
            assert_eq!(answer.value("sec-websocket-accept"), Some("abc="));
            assert_eq!(answer.value("sec-websocket-protocol"), choice);
            assert_eq!(answer.value("sec-websocket-extensions"), None);
        }
    });
}

#[test]
fn bytes_sent_with_either_head_follow_it() {
    each_way(|route, app| {
        for length in [1, 30_000] {
            let (up, down) = (noise(1, length), noise(2, length));
            let (mut client, mut served, _) =
                app.open(route, [route.get("/", &WEBSOCKET).as_bytes(), &up].concat());
            served.send([SWITCHING.as_bytes(), &down].concat());
            client.head().assert_status(101);
            client.expect(down);
            served.expect(up);
        }
    });
}

#[test]
fn any_protocol_may_follow_a_request_with_a_body() {
    each_way(|route, app| {
        let request =
            route.head("POST", "/attach", &["Connection: Upgrade", "Upgrade: tcp", "Content-Length: 2"]);
        let (mut client, mut served, seen) = app.open(route, request + "{}raw");
        assert_eq!(seen.value("upgrade"), Some("tcp"));
        served.expect("{}");
        served.send("HTTP/1.1 101 UPGRADED\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n");
        client.head().assert_status(101);
        served.expect("raw");

        let lookalike = route.get("/", &["Content-Length: x"]);
        client.send(&lookalike);
        served.expect(lookalike);
    });
}

#[test]
fn a_refused_upgrade_opens_no_tunnel() {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(json!({})), Mirror::new());
    for way in WAYS {
        for (status, waits) in [(200, true), (426, true), (200, false)] {
            let app = App::new();
            let (route, next) = (site.route(way, app.port), site.route(way, mirror.port).get("/next", &[]));
            let early = if waits { "" } else { &next };
            let (mut client, mut served, _) = app.open(&route, route.get("/", &WEBSOCKET) + early);
            served.send(format!("HTTP/1.1 {status} No\r\nUpgrade: websocket\r\nContent-Length: 2\r\n\r\nno"));
            let answer = client.message();
            assert_eq!(answer.assert_status(status).text(), "no");
            if waits {
                assert_eq!(client.ask(next).mirrored().target(), "/next");
            } else {
                // Those bytes may have been meant for the other protocol.
                assert!(answer.lists("connection", "close"));
                client.end();
            }
            served.finish().end();
        }
    }
}

#[test]
fn an_upgrade_that_would_escape_the_routing_or_is_not_one_is_ignored() {
    each_mirror(|route, _| {
        let h2c = ["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"];
        for request in
            [route.get("/", &h2c), route.get("/", &["Upgrade: websocket"]), route.old_get("/", &WEBSOCKET)]
        {
            let seen = route.dial().ask(request).mirrored();
            assert!(!seen.lists("connection", "upgrade"), "{:?}", seen.fields);
            assert_eq!((seen.value("upgrade"), seen.value("http2-settings")), (None, None));
        }
    });
}

#[test]
fn a_half_close_passes_and_the_other_direction_stays_open() {
    both_ways(|mut first, mut second| {
        first.send("last").finish();
        assert_eq!(second.rest(), (b"last".to_vec(), End::Fin));
        second.send("reply").finish();
        assert_eq!(first.rest(), (b"reply".to_vec(), End::Fin));
    });
}

#[test]
fn a_half_close_sent_with_either_head_follows_the_bytes_before_it() {
    each_way(|route, app| {
        let mut client = route.dial();
        client.send(route.get("/", &WEBSOCKET) + "up").finish();
        let (mut served, _) = app.answer(format!("{SWITCHING}down"));
        served.finish();
        client.head().assert_status(101);
        assert_eq!(client.rest(), (b"down".to_vec(), End::Fin));
        assert_eq!(served.rest(), (b"up".to_vec(), End::Fin));
    });
}

#[test]
fn a_reset_passes_as_a_reset() {
    both_ways(|mut first, mut second| {
        first.send("last");
        second.expect("last");
        first.reset();
        assert_eq!(second.end(), End::Reset);
    });
}

#[test]
fn bulk_passes_both_ways_at_once() {
    let (up, down) = (noise(1, 8 << 20), noise(2, 8 << 20));
    each_way(|route, app| {
        let (client, served) = upgraded(route, app);
        std::thread::scope(|scope| {
            for (mut end, sent, wanted) in [(client, &up, &down), (served, &down, &up)] {
                let mut writer = end.writer();
                scope.spawn(move || _ = writer.send(sent));
                scope.spawn(move || end.expect(wanted));
            }
        });
    });
}
