//! `Host` on a host port without identity headers.

use crate::wire::{OTHER_STARTS, Wire, for_each_split};

pub const REQUEST: &str = "GET / HTTP/1.1\r\nHost: host.sand:3845\r\n\r\n";
pub const REWRITTEN: &str = "GET / HTTP/1.1\r\nHost: 127.0.0.1:3845\r\n\r\n";

#[test]
fn host_alone_is_changed_and_the_next_request_is_found() {
    // `$` is a host that is rewritten, and `~` one that is not.
    let kept_but_for_host = [
        "GET /a%2f?b HTTP/1.1\r\nx-ODD:  v \r\nhOsT: $\r\nHostile: ~\r\nHo: ~\r\n\r\n",
        "\r\n\r\nM-SEARCH * HTTP/1.1\nHost: $\n\n",
        "GET http://~/ HTTP/1.1\r\nHost: $\r\nX: a\r\n Host: ~\r\n\r\n",
        "POST / HTTP/1.1\r\nContent-Length: 29\r\nHost: $\r\n\r\nGET / HTTP/1.1\r\nHost: abc\r\n\r\n",
        "PUT / HTTP/1.1\r\nHost: $\r\nContent-Length: 2\r\ncontent-length: 2\r\n\r\nab",
        "PUT / HTTP/1.1\r\nHost: $\r\nTransfer-Encoding: gzip, Chunked\r\nContent-Length: 1\r\n\r\n\
         9;a=b\r\nHost: a\r\n\r\n0\r\nSum: ~\r\n\r\n",
        "PUT / HTTP/1.1\nHost: $\nTransfer-Encoding: chunked\n\n1\n\r\n0\n\n",
    ];
    let changed = [
        ("GET / HTTP/1.0\r\nA: b\r\n\r\n", "GET / HTTP/1.0\r\nA: b\r\nHost: $\r\n\r\n"),
        ("GET / HTTP/1.0\n\n", "GET / HTTP/1.0\nHost: $\n\n"),
        ("GET / HTTP/1.1\r\nHost:\r\n\r\n", "GET / HTTP/1.1\r\nHost: $\r\n\r\n"),
        ("GET / HTTP/1.1\r\nHost:a\r\nA: b\r\nHOST: c\r\n\r\n", "GET / HTTP/1.1\r\nHost: $\r\nA: b\r\n\r\n"),
        (
            "GET / HTTP/1.1\r\nHost:\r\n\ta\r\nA: b\r\n c\r\n\r\n",
            "GET / HTTP/1.1\r\nHost: $\r\nA: b\r\n c\r\n\r\n",
        ),
    ];
    for (sent, expected) in kept_but_for_host.map(|it| (it, it)).into_iter().chain(changed) {
        let sent = sent.replace(['$', '~'], "localhost") + REQUEST;
        let expected = expected.replace('$', "127.0.0.1:3845").replace('~', "localhost") + REWRITTEN;
        for_each_split(Wire::host_port, sent, |wire| assert_eq!(wire.got(), expected));
    }
}

#[test]
fn other_protocols_are_neither_changed_nor_held() {
    let look_alikes: [&[u8]; 4] = [
        b"GET / HTTP/1.1\r\n",
        b"GET / HTTP/1.1\r\nAccept: half a li",
        b"GET / HTTP/1.1\r\nnot a field\r\nHost: a\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: \0\x01\r\n\r\n",
    ];
    for start in OTHER_STARTS.iter().chain(&look_alikes) {
        for_each_split(Wire::host_port, start, |wire| {
            assert_eq!(wire.to_server, *start);
            assert!(!wire.inspector.holds_bytes());
        });
    }
}

#[test]
fn what_may_be_host_goes_out_when_the_client_ends_or_the_server_speaks() {
    for start in ["GET / HTTP/1.1\r\nHo", "GET / HTTP/1.1\r\nHost: loc", "GET / HTTP/1.1\r\n\r"] {
        assert!(Wire::host_port().client(start).inspector.holds_bytes());
        assert_eq!(Wire::host_port().client(start).client_ends().got(), start);
        assert_eq!(Wire::host_port().client(start).server("-ERR\r\n").got(), start);
    }
}

#[test]
fn a_server_that_speaks_first_makes_it_raw() {
    let mut wire = Wire::host_port();
    assert!(wire.server("220 ready\r\n").is_raw());
    assert_eq!(wire.client(REQUEST).got(), REQUEST);
    assert_eq!(wire.to_client, b"220 ready\r\n");
}

#[test]
fn what_stops_being_http_loses_no_byte() {
    let head = "PUT / HTTP/1.1\r\nHost: 127.0.0.1:3845\r\n";
    for rest in [
        "\r\n\x01\x02",
        "Content-Length: two\r\n\r\n",
        "Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
        "Transfer-Encoding: gzip\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\nzz\r\n",
        "Transfer-Encoding: chunked\r\n\r\n1\r\nabc\r\n",
        "Host : a\r\n\r\n",
    ] {
        let sent = [head, rest, REQUEST].concat();
        for_each_split(Wire::host_port, &sent, |wire| {
            assert_eq!(wire.got(), sent);
            assert!(wire.is_raw());
        });
    }
    let long_host = format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", "a".repeat(20_000));
    assert_eq!(Wire::host_port().client(&long_host).got(), long_host);
}

#[test]
fn a_head_may_have_any_size() {
    let head =
        format!("GET /{0} HTTP/1.1\r\nCookie: {0}\r\n{1}", "a".repeat(200_000), "A: b\r\n".repeat(1000));
    let got = Wire::host_port().client(&head).client("Host: a\r\n\r\n").client(REQUEST).got();
    assert!(got == head + "Host: 127.0.0.1:3845\r\n\r\n" + REWRITTEN);
}
