//! An app can spoil its own answer, but not another's, nor the proxy.

use crate::ambiguity::BAD_CHUNKS;
use crate::rig::*;

const FORGED: &str = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged";

#[test]
fn an_ambiguous_or_malformed_head_is_a_502() {
    let fields = [
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: 5, 6",
        "Content-Length: -5",
        "Content-Length: +5",
        "Content-Length: 18446744073709551621",
        "Content-Length : 5",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked, gzip",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding:",
        "Transfer-Encoding: chunked,",
        "Transfer-Encoding: chunked;a=b",
        "Transfer-Encoding: \"chunked\"",
        "X-A: 1\r\n Content-Length: 5",
        "X-A: 1\rContent-Length: 5",
        "X-A: \0",
        "No colon",
    ];
    let heads = [
        "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked",
        "HTTP/1.1 99 Low",
        "HTTP/1.1 099 Low",
        "HTTP/1.1 2000 Long",
        "HTTP/1.1 OK",
        "HTTP/2.0 200 OK",
        "HTTP/1.1 200 O\rK",
        "SSH-2.0-OpenSSH_9.2",
        "\0\0\0\x04\0\0\0\0\0",
        SWITCHING.trim_end(),
    ];
    let heads = fields
        .map(|fields| format!("HTTP/1.1 200 OK\r\n{fields}"))
        .into_iter()
        .chain(heads.map(String::from));
    each_case(heads, |head, route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        served.send(head + "\r\n\r\n0\r\n\r\n");
        client.message().assert_error(502, "bad_gateway");
        served.end();
    });
}

#[test]
fn an_app_that_speaks_another_protocol_is_a_502_without_a_wait() {
    each_case(
        ["SSH-2.0-OpenSSH_9.2\r\n", "-ERR unknown command\r\n", "\x15\x03\x01\0\x02\x02F"],
        |greeting, route, app| {
            let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
            served.send(greeting);
            client.message().assert_error(502, "bad_gateway");
        },
    );
}

#[test]
fn an_app_that_leaves_before_its_head_is_whole_is_a_502() {
    let starts = ["", "H", "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n", "HTTP/1.1 100 Continue\r\n\r\n"];
    each_case(
        starts.into_iter().flat_map(|start| [(start, End::Fin), (start, End::Reset)]),
        |(start, end), route, app| {
            let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
            served.send(start);
            if start.contains("100") {
                client.head().assert_status(100);
            }
            if end == End::Reset {
                served.reset()
            } else {
                drop(served)
            }
            client.message().assert_error(502, "bad_gateway");
            assert!(!app.has_caller(), "a fresh connection's request was sent again");
        },
    );
}

#[test]
fn a_head_without_end_is_a_502() {
    let fields = [format!("X-A: {}", "a".repeat(1 << 20)), "X-A: 1\r\n".repeat(1 << 17)];
    each_case(fields, |fields, route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        served.offer(format!("HTTP/1.1 200 OK\r\n{fields}"));
        client.message().assert_error(502, "bad_gateway");
    });
}

#[test]
fn a_bad_chunk_cuts_the_answer_off() {
    each_case(BAD_CHUNKS, |bad, route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        served.send(format!("{CHUNKED_OK}2\r\nhi\r\n"));
        client.head();
        client.expect("2\r\nhi\r\n");
        served.send(format!("{bad}0\r\n\r\n{FORGED}"));
        let (passed, _) = client.rest();
        assert!(passed.len() < bad.len(), "the client got {}", passed.escape_ascii());
        served.end();
    });
}

#[test]
fn bytes_after_an_answer_are_nobodys_answer() {
    let cases = [
        ("GET", OK.to_owned()),
        ("GET", format!("{CHUNKED_OK}0\r\n\r\n")),
        ("GET", format!("HTTP/1.1 204 No Content\r\nContent-Length: {}\r\n\r\n", FORGED.len())),
        ("GET", format!("HTTP/1.1 304 Not Modified\r\nContent-Length: {}\r\n\r\n", FORGED.len())),
        ("HEAD", format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", FORGED.len())),
    ];
    let cases = cases.into_iter().flat_map(|case| [(case.clone(), false), (case, true)]);
    each_case(cases, |((method, answer), is_late), route, app| {
        let (mut client, mut served, _) = app.open(route, route.head(method, "/", &[]));
        served.send(if is_late { answer } else { answer + FORGED });
        let head = client.head();
        if method != "HEAD" {
            client.body(head);
        }
        if is_late {
            served.offer(FORGED);
        }
        served.end();

        client.send(route.get("/", &[]));
        app.answer(OK);
        client.message().assert_ok("ok");
    });
}

#[test]
fn an_app_cannot_answer_for_the_next_sandbox_in_a_pipeline() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let (hostile, victim, mirror) = (rig.site(json!({})), rig.site(json!({})), Mirror::new());
    let stripped =
        format!("HTTP/1.1 200 OK\r\nConnection: Content-Length\r\nContent-Length: {}\r\n\r\n", FORGED.len());
    let interim = format!("HTTP/1.1 103 Hints\r\nContent-Length: 9\r\n\r\n{OK}");
    for answer in [OK, &stripped, &interim] {
        let app = App::new();
        let route = hostile.route(Way::Host, app.port);
        let requests = route.get("/", &[]) + &victim.route(Way::Host, mirror.port).get("/victim", &[]);
        let (mut client, mut served, _) = app.open(&route, requests);
        served.send(format!("{answer}{FORGED}"));
        while client.message().status() < 200 {}
        assert_eq!(client.message().mirrored().target(), "/victim");
    }
}

/// A sandbox's owner can be its client too, and so choose both the `Host` and the `Location`.
#[test]
fn mapping_locations_does_not_multiply_an_answer() {
    let rig = Rig::new();
    let (site, app) = (rig.site(json!({})), App::new());
    let route = site.route(Way::Header, app.port).with_host(&"a".repeat(30_000));
    let (mut client, mut served, _) = app.open(&route, route.get("/", &["Connection: close"]));
    let locations = format!("Location: //localhost:{}\r\n", app.port).repeat(50);
    served.send(format!("HTTP/1.1 103 Hints\r\n{locations}\r\n").repeat(10));
    served.send(format!("HTTP/1.1 302 Found\r\n{locations}Content-Length: 0\r\n\r\n"));
    let bytes = client.rest().0.len();
    assert!(bytes < 100_000, "the client was sent {bytes} bytes");
}

#[test]
fn an_answer_in_bare_line_feeds_reaches_the_client_well_formed_or_not_at_all() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        served.send("HTTP/1.1 200 OK\nX-A: 1\nContent-Length: 2\n\nok");
        let answer = client.message();
        assert!(answer.status() == 502 || answer.text() == "ok", "{}", answer.whole());
    });
}
