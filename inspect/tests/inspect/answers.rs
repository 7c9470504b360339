//! Following the server's answers, which all three kinds of inspector do.

use ringway_inspect::limits::{MAX_UNANSWERED_REQUESTS, MAX_WAITING_BYTES};

use crate::rewriting::{REQUEST, REWRITTEN};
use crate::wire::Wire;

const UPGRADE: &str = "GET / HTTP/1.1\r\nHost: good\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
const SWITCH: &str = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n";
const REFUSED: &str = "HTTP/1.1 426 No\r\nContent-Length: 2\r\n\r\nno";
const FRAME: &[u8] = b"\x81\x82maskhi";
pub const KINDS: [fn() -> Wire; 3] = [Wire::host_port, Wire::identity, Wire::egress];

#[test]
fn only_the_real_101_leaves_http() {
    let fake = SWITCH.len();
    let earlier = [
        ("GET", format!("HTTP/1.1 200 OK\r\nContent-Length: {fake}\r\n\r\n{SWITCH}")),
        (
            "GET",
            format!(
                "HTTP/1.1 200\r\nTransfer-Encoding: chunked\r\n\r\n{fake:x}\r\n{SWITCH}\r\n0\r\nA: b\r\n\r\n"
            ),
        ),
        ("GET", "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 204 None\r\n\r\n".into()),
        ("GET", "HTTP/1.0 304 Same\nContent-Length: 9\n\n\r\n".into()),
        ("HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n".into()),
    ];
    for (new, (method, answer)) in KINDS.iter().flat_map(|new| earlier.iter().map(move |it| (new, it))) {
        for batch_bytes in [1, 7, 1000] {
            let mut wire = new();
            wire.client(format!("{method} / HTTP/1.1\r\nHost: good\r\n\r\n{UPGRADE}{REQUEST}"));
            answer.as_bytes().chunks(batch_bytes).fold(&mut wire, |wire, batch| wire.server(batch));
            assert!(wire.inspector.holds_bytes(), "{answer}");
            assert!(!wire.server(SWITCH).inspector.holds_bytes(), "{answer}");
            assert!(wire.to_client.starts_with([answer, SWITCH].concat().as_bytes()));
            // Egress looks at what follows as at a new connection.
            assert!(wire.is_cut() || wire.is_raw() && wire.got().ends_with(REQUEST), "{answer}");
        }
    }
}

#[test]
fn frames_sent_before_the_101_arrive() {
    for new in KINDS {
        let mut wire = new();
        wire.client(UPGRADE).got();
        wire.client(FRAME).client_ends().server([SWITCH.as_bytes(), b"\x81\x00"].concat());
        assert_eq!(wire.to_server, FRAME);
        assert!(wire.is_raw() && wire.to_client.ends_with(b"\r\n\r\n\x81\x00"));
    }
}

#[test]
fn a_refused_or_unanswered_upgrade_leaves_it_http() {
    let ends: [fn(&mut Wire) -> &mut Wire; 3] = [
        |wire| wire.server(REFUSED),
        |wire| wire.server("HTTP/1.1 200 OK\r\n\r\n").server(SWITCH),
        |wire| wire.server_ends(),
    ];
    for end in ends {
        let [mut plain, mut identity, mut egress] = KINDS.map(|new| new());
        for wire in [&mut plain, &mut identity, &mut egress] {
            wire.client(UPGRADE).got();
            assert!(!end(wire.client(REQUEST)).inspector.holds_bytes());
        }
        assert_eq!(plain.got(), REWRITTEN);
        assert!(identity.got().contains("X-Sand-Sandbox-ID"));
        assert!(egress.is_cut() && egress.got().is_empty());
    }
}

#[test]
fn connect_leaves_http_only_with_a_2xx() {
    let connect = "CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n";
    for (answer, expected) in [("HTTP/1.1 200 OK\r\n\r\n", REQUEST), (REFUSED, REWRITTEN)] {
        assert!(Wire::host_port().client(connect).client(REQUEST).server(answer).got().ends_with(expected));
    }
}

#[test]
fn bytes_behind_an_upgrade_wait_only_up_to_a_bound() {
    let count = MAX_WAITING_BYTES / REQUEST.len() + 2;
    let mut wire = Wire::host_port();
    wire.client(UPGRADE).got();
    assert!(wire.client(REQUEST.repeat(count)).got() == REWRITTEN.repeat(count));
    assert!(wire.server(SWITCH).is_raw());
    for new in [Wire::identity, Wire::egress] {
        let mut wire = new();
        wire.client(UPGRADE).got();
        assert!(wire.client(vec![0x81; MAX_WAITING_BYTES + 1]).is_cut() && wire.got().is_empty());
    }
}

#[test]
fn a_pipeline_may_have_any_depth() {
    let count = MAX_UNANSWERED_REQUESTS + 100;
    let mut wire = Wire::host_port();
    assert!(wire.client(REQUEST.repeat(count)).got() == REWRITTEN.repeat(count));
    assert!(wire.server(REFUSED.repeat(count)).to_client == REFUSED.repeat(count).as_bytes());
    assert_eq!(wire.client(REQUEST).got(), REWRITTEN);
}

#[test]
fn bodies_pass_unseen_both_ways() {
    let data = "x".repeat(1 << 20);
    let chunked =
        format!("Transfer-Encoding: chunked\r\n\r\n{}0\r\n\r\n", format!("100000\r\n{data}\r\n").repeat(3));
    for new in KINDS {
        let mut wire = new();
        for rest in [&format!("Content-Length: 1048576\r\n\r\n{data}"), &chunked] {
            wire.client("PUT / HTTP/1.1\r\nExpect: 100-continue\r\nHost: good\r\n").client(rest);
            wire.server("HTTP/1.1 100 Continue\r\n\r\n").server(format!("HTTP/1.1 200 OK\r\n{rest}"));
            assert!(wire.got().ends_with(rest) && wire.to_client.ends_with(rest.as_bytes()));
        }
        wire.client("GET / HTTP/1.0\r\n\r\n").server(format!("HTTP/1.0 200 OK\r\n\r\n{data}"));
        assert!(wire.seen_bytes < 8 << 10, "{}", wire.seen_bytes);
    }
}
