//! Each limit has a quick and clear refusal, and what is just within it passes.

use std::time::{Duration, Instant};

use crate::rig::*;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_FIELDS: usize = 256;

fn head_of(route: &Route, length: usize) -> String {
    let padding = length - route.get("/", &["X-Pad: "]).len();
    route.get("/", &[&format!("X-Pad: {}", "a".repeat(padding))])
}

#[test]
fn a_head_may_have_64_kib() {
    each_mirror(|route, mirror| {
        let mut client = route.dial();
        client.send(head_of(route, MAX_HEAD_BYTES).repeat(2));
        client.message().mirrored();
        client.message().mirrored();
        for mut client in [client, route.dial()] {
            client.ask(head_of(route, MAX_HEAD_BYTES + 1)).assert_error(431, "headers_too_large");
            client.end();
        }
        mirror.assert_saw(&["/", "/"]);
    });
}

#[test]
fn a_head_far_too_large_is_refused_before_its_end_and_the_refusal_is_not_lost() {
    each_mirror(|route, _| {
        let long = "a".repeat(1 << 20);
        for request in [route.get("/", &[&format!("Cookie: {long}")]), route.get(&format!("/{long}"), &[])] {
            let mut client = route.dial();
            client.offer(request.trim_end());
            client.message().assert_error(431, "headers_too_large");
        }
    });
}

#[test]
fn a_head_may_have_256_fields() {
    each_mirror(|route, _| {
        let room = MAX_FIELDS - 1 - route.fields.len();
        assert_eq!(route.seen("/", &vec!["X-A: 1"; room]).values("x-a").len(), room);
        route.fetch("/", &vec!["X-A: 1"; room + 1]).assert_error(431, "headers_too_large");
    });
}

#[test]
fn an_answers_head_may_be_as_large() {
    each_way(|route, app| {
        let cookie = format!("Set-Cookie: a={}", "1".repeat(230));
        assert_eq!(app.relayed(route, "200 OK", &[&*cookie; 250]).values("set-cookie").len(), 250);
    });
}

#[test]
fn chunk_lines_and_trailers_have_an_end() {
    let long = "0".repeat(1 << 20);
    let bodies = [
        format!("1;{long}"),
        format!("0\r\nX-A: {long}"),
        format!("0\r\n{}", "X-A: 1\r\n".repeat(1 << 17)),
        long,
    ];
    each_case(bodies, |body, route, app| {
        let (mut client, mut served, _) = app.open(route, route.head("POST", "/", &[CHUNKED]));
        std::thread::spawn(move || served.rest());
        client.offer(&body);
        assert!(matches!(client.message().status(), 400 | 431));

        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        served.send(CHUNKED_OK);
        client.head();
        std::thread::scope(|scope| {
            scope.spawn(|| served.offer(&body));
            assert!(client.rest().0.len() < body.len());
        });
    });
}

/// The API listener has timeouts of its own until a connection's first exposed request.
fn each_kept_client(flags: &[&str], scenario: impl Fn(&Route, Wire) + Sync) {
    let rig = Rig::with_flags(flags);
    let (site, mirror, scenario) = (rig.site(json!({})), Mirror::new(), &scenario);
    std::thread::scope(|scope| {
        for route in site.routes(mirror.port) {
            scope.spawn(move || {
                let mut client = route.dial();
                client.ask(route.get("/", &[])).mirrored();
                scenario(&route, client);
            });
        }
    });
}

#[test]
fn a_head_that_trickles_in_is_timed_from_its_first_byte() {
    each_kept_client(&["--head-timeout", "1s"], |route, mut client| {
        let (start, mut writer) = (Instant::now(), client.writer());
        client.send(route.get("/", &["X-Slow: "]).trim_end());
        std::thread::spawn(move || {
            while writer.offer("a") {
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        client.message().assert_error(408, "timeout");
        assert!(start.elapsed() >= Duration::from_millis(900));
        client.finish().end();
    });
}

#[test]
fn empty_lines_do_not_keep_a_connection_for_ever() {
    let rig = Rig::with_flags(&["--head-timeout", "500ms", "--idle-timeout", "500ms"]);
    let mut client = Wire::dial(rig.gateway);
    eventually("the connection is closed", || !client.offer("\r\n"));
}

#[test]
fn a_client_that_never_speaks_is_closed() {
    let rig = Rig::with_flags(&["--head-timeout", "500ms", "--idle-timeout", "500ms"]);
    let site = rig.site(json!({}));
    for mut client in [Way::Host, Way::ProxyPort].map(|way| site.route(way, 1).dial()) {
        if client.has_more() {
            client.message().assert_error(408, "timeout");
        }
        assert_eq!(client.end(), End::Fin);
    }
}

#[test]
fn an_idle_client_is_closed_without_a_word() {
    each_kept_client(&["--idle-timeout", "1s"], |_, mut client| assert_eq!(client.end(), End::Fin));
}

#[test]
fn the_time_between_requests_is_not_a_heads_time() {
    each_kept_client(&["--head-timeout", "1s"], |route, mut client| {
        std::thread::sleep(Duration::from_millis(2500));
        let request = route.get("/", &[]);
        client.send_in_pieces(request.as_bytes().chunks(request.len() - 1));
        client.message().mirrored();
    });
}

#[test]
fn each_request_restarts_the_idle_time() {
    each_kept_client(&["--idle-timeout", "2s"], |route, mut client| {
        for _ in 0..16 {
            std::thread::sleep(Duration::from_millis(250));
            client.ask(route.get("/", &[])).mirrored();
        }
    });
}
