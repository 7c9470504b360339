//! Bodies in each framing, however their bytes are cut up.

use crate::rig::*;

/// Its data looks like framing, and its framing has all that the grammar allows.
const CHUNKS: &str = "5;name=value;flag\r\n0\r\n\r\n\r\n00A;q=\"a;\\\"b\"\r\n0123456789\r\nb\r\nHTTP/1.1 \r\n\r\n\
                      000;last\r\nX-Sum: 1\r\nx-sum: 2\r\n\r\n";

#[test]
fn chunks_extensions_and_trailers_pass_both_ways() {
    each_way(|route, app| {
        let request = route.head("POST", "/", &[CHUNKED, "Trailer: X-Sum", "TE: trailers"]) + CHUNKS;
        let (mut client, mut served, seen) = app.open(route, request);
        assert_eq!((seen.value("trailer"), seen.value("te")), (Some("X-Sum"), Some("trailers")));
        served.expect(CHUNKS);
        served
            .send(format!("HTTP/1.1 200 OK\r\ntransfer-encoding: Chunked\r\nTrailer: X-Sum\r\n\r\n{CHUNKS}"));
        assert_eq!(client.head().value("trailer"), Some("X-Sum"));
        client.expect(CHUNKS);

        client.send(route.get("/next", &[]));
        assert_eq!(served.message().target(), "/next");
        served.send(OK);
        client.message().assert_ok("ok");
    });
}

#[test]
fn empty_bodies_end_at_once() {
    each_mirror(|route, _| {
        let mut client = route.dial();
        for request in [route.post("/", ""), route.head("POST", "/", &[CHUNKED]) + "0\r\n\r\n"] {
            assert_eq!(client.ask(request).mirrored().text(), "");
        }
    });
}

#[test]
fn a_body_that_looks_like_a_request_is_only_a_body() {
    each_mirror(|route, mirror| {
        let (inner, mut client) = (route.get("/inner", &[]), route.dial());
        assert_eq!(client.ask(route.post("/outer", &inner)).mirrored().text(), inner);
        client.send(route.get("/chunked", &[CHUNKED])).send(chunk(&inner));
        assert_eq!(client.ask("0\r\n\r\n").mirrored().text(), inner);
        client.ask(route.get("/last", &[])).mirrored();
        mirror.assert_saw(&["/outer", "/chunked", "/last"]);
    });
}

#[test]
fn an_empty_line_before_a_request_is_ignored() {
    each_mirror(|route, _| {
        let mut client = route.dial();
        assert_eq!(client.ask(format!("\r\n{}\r\n", route.post("/a", "hi"))).mirrored().text(), "hi");
        assert_eq!(client.ask(route.get("/b", &[])).mirrored().target(), "/b");
    });
}

/// Every way to cut `bytes` in two, and then one byte at a time.
fn cuts(bytes: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    (1..bytes.len()).map(|at| vec![&bytes[..at], &bytes[at..]]).chain([bytes.chunks(1).collect()])
}

#[track_caller]
fn assert_is_chunks(message: &Message) {
    assert_eq!(message.text(), "0\r\n\r\n0123456789HTTP/1.1 \r\n");
    assert_eq!(message.trailers, ["X-Sum: 1", "x-sum: 2"]);
}

#[test]
fn requests_may_be_cut_at_any_byte() {
    each_mirror(|route, mirror| {
        let requests = route.head("POST", "/chunks", &[CHUNKED]) + CHUNKS + &route.post("/sized", "hello");
        let mut client = route.dial();
        for pieces in cuts(requests.as_bytes()) {
            client.send_in_pieces(pieces);
            assert_eq!(client.message().mirrored().target(), "/chunks");
            assert_eq!(client.message().mirrored().text(), "hello");
            assert_is_chunks(&mirror.take_requests()[0]);
        }
    });
}

#[test]
fn a_connections_first_request_may_be_cut_at_any_byte() {
    each_mirror(|route, _| {
        for pieces in cuts(route.post("/", "hello").as_bytes()) {
            let mut client = route.dial();
            client.send_in_pieces(pieces);
            assert_eq!(client.message().mirrored().text(), "hello");
        }
    });
}

#[test]
fn answers_may_be_cut_at_any_byte() {
    let chunked = format!("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n{CHUNKED_OK}{CHUNKS}");
    each_case([&*chunked, OK], |answer, route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        for pieces in cuts(answer.as_bytes()) {
            served.send_in_pieces(pieces);
            if answer == OK {
                client.message().assert_ok("ok");
            } else {
                assert_eq!(client.head().assert_status(103).value("link"), Some("</a>"));
                assert_is_chunks(&client.message());
            }
            client.send(route.get("/", &[]));
            served.head();
        }
    });
}

#[test]
fn many_tiny_chunks_pass_both_ways() {
    let data = noise(1, 100_000);
    let chunks = [data.chunks(1).flat_map(chunk).collect(), b"0\r\n\r\n".to_vec()].concat();
    each_case([()], |(), route, app| {
        let (mut client, mut served, seen) = app.open(route, route.head("PUT", "/", &[CHUNKED]));
        std::thread::scope(|scope| {
            scope.spawn(|| assert!(client.ask(&chunks).body == data));
            assert!(served.body(seen).body == data);
            served.send(CHUNKED_OK).send(&chunks);
        });
    });
}
