//! A request that two parsers could read differently is refused, and its connection closed.

use crate::rig::*;

/// Asserts a 400, and that neither the request nor one behind it is served.
#[track_caller]
fn assert_refused(route: &Route, mirror: &Mirror, request: &str) {
    eprintln!("request: {request:.300?}");
    for is_first in [true, false] {
        let mut client = route.dial();
        if !is_first {
            client.ask(route.get("/first", &[])).mirrored();
            mirror.assert_saw(&["/first"]);
        }
        let answer = client.ask(request.to_owned() + &route.get("/behind", &[]));
        answer.assert_error(400, "invalid_input");
        assert!(answer.lists("connection", "close"), "{:?}", answer.fields);
        client.end();
        mirror.assert_saw(&[]);
    }
}

#[test]
fn ambiguous_lengths_and_codings_are_refused() {
    let framings: &[&[&str]] = &[
        &["Content-Length: 5", CHUNKED],
        &[CHUNKED, "Content-Length: 0"],
        &["Content-Length: 5", "Content-Length: 5"],
        &["Content-Length: 5", "content-length: 0"],
        &["Content-Length: 5, 5"],
        &["Content-Length: +5"],
        &["Content-Length: -5"],
        &["Content-Length: 0x5"],
        &["Content-Length: 5 5"],
        &["Content-Length: 5.0"],
        &["Content-Length:"],
        &["Content-Length: 18446744073709551621"],
        &[CHUNKED, CHUNKED],
        &[CHUNKED, "Transfer-Encoding: identity"],
        &["Transfer-Encoding: chunked, chunked"],
        &["Transfer-Encoding: gzip, chunked"],
        &["Transfer-Encoding: chunked, gzip"],
        &["Transfer-Encoding: identity"],
        &["Transfer-Encoding: xchunked"],
        &["Transfer-Encoding: \"chunked\""],
        &["Transfer-Encoding: chunked;a=b"],
        &["Transfer-Encoding: \x0bchunked"],
        &["Transfer-Encoding: chun\u{212a}ed"],
        &["Transfer-Encoding:"],
    ];
    each_mirror(|route, mirror| {
        for fields in framings {
            assert_refused(route, mirror, &(route.head("POST", "/", fields) + "0\r\n\r\n"));
        }
        assert_refused(route, mirror, &(route.old_get("/", &[CHUNKED]) + "0\r\n\r\n"));
    });
}

#[test]
fn malformed_fields_are_refused() {
    let fields = [
        "Transfer-Encoding : chunked",
        "Content-Length\t: 5",
        " Content-Length: 5",
        "X-A: 1\r\n\tTransfer-Encoding: chunked",
        "Transfer-Encoding:\r\n chunked",
        "X-A: 1\rContent-Length: 5",
        "X-A: a\0b",
        "X A: 1",
        ": 1",
        "No colon",
        "Host: other.test",
    ];
    each_mirror(|route, mirror| {
        for field in fields {
            assert_refused(route, mirror, &(route.head("POST", "/", &[field]) + "0\r\n\r\n"));
        }
    });
}

#[test]
fn malformed_request_lines_and_hosts_are_refused() {
    each_mirror(|route, mirror| {
        for target in ["/a b", "/a\tb", "/a\0", "/a\rb", "/a\x7f", "/ HTTP/1.1"] {
            assert_refused(route, mirror, &route.get(target, &[]));
        }
        for version in ["HTTP/1.10", "http/1.1", "HTTP/1", "HTTP/1.1 "] {
            assert_refused(route, mirror, &route.get("/", &[]).replacen("HTTP/1.1", version, 1));
        }
        assert_refused(route, mirror, &route.head("G(T", "/", &[]));
        assert_refused(route, mirror, &route.head("CONNECT", "/", &[]));
        assert_refused(route, mirror, &route.get("/", &[]).replacen("Host:", "Ghost:", 1));
        for host in ["a b", "a/b", "a@b", "a.test,b.test\"<"] {
            assert_refused(route, mirror, &route.with_host(host).get("/", &[]));
        }
    });
}

#[test]
fn a_bare_line_feed_never_reaches_the_app() {
    each_mirror(|route, mirror| {
        let answer = route.dial().ask(route.head("POST", "/", &["X-A: 1\nContent-Length: 2"]) + "hi");
        if answer.status() == 400 {
            mirror.assert_saw(&[]);
        } else {
            // The mirror takes no line that ends without a carriage return.
            assert_eq!(answer.mirrored().text(), "hi");
            mirror.assert_saw(&["/"]);
        }
    });
}

#[test]
fn connection_cannot_strip_the_framing() {
    each_mirror(|route, mirror| {
        let inner = route.get("/inner", &[]);
        let length = format!("Content-Length: {}", inner.len());
        let chunks = format!("{:x}\r\n{inner}\r\n0\r\n\r\n", inner.len());
        for (framing, body) in [(&*length, &inner), (CHUNKED, &chunks)] {
            let head = route.head("POST", "/", &["Connection: Content-Length, Transfer-Encoding", framing]);
            let answer = route.dial().ask(head + body);
            assert!(answer.status() == 400 || answer.mirrored().text() == inner, "{}", answer.whole());
            assert!(mirror.take_requests().iter().all(|request| request.target() == "/"));
        }
    });
}

pub const BAD_CHUNKS: [&str; 15] = [
    "x\r\n",
    "\r\n",
    "-1\r\n",
    "+2\r\nhi\r\n",
    "0x2\r\nhi\r\n",
    " 2\r\nhi\r\n",
    "2 2\r\nhi\r\n",
    "2\nhi\r\n",
    "2\rhi\r\n",
    "2;a\nb\r\nhi\r\n",
    "2\r\nhi\n",
    "2\r\nhixx",
    "10000000000000002\r\nhi\r\n",
    "0\r\nX-A: 1\n\r\n",
    "0\r\nGET / HTTP/1.1\r\n",
];

#[test]
fn a_bad_chunk_sent_with_the_head_is_refused() {
    each_mirror(|route, mirror| {
        for bad in BAD_CHUNKS {
            assert_refused(route, mirror, &format!("{}{bad}0\r\n\r\n", route.head("POST", "/", &[CHUNKED])));
        }
    });
}

#[test]
fn a_bad_chunk_later_on_is_refused_and_cuts_the_app_off() {
    each_case(BAD_CHUNKS, |bad, route, app| {
        let (mut client, mut served, _) =
            app.open(route, route.head("POST", "/", &[CHUNKED]) + "2\r\nhi\r\n");
        served.expect("2\r\nhi\r\n");
        client.ask(format!("{bad}0\r\n\r\n{}", route.get("/behind", &[]))).assert_error(400, "invalid_input");
        client.end();
        let (passed, _) = served.rest();
        assert!(passed.len() < bad.len(), "the app got {}", passed.escape_ascii());
        assert!(!app.has_caller());
    });
}
