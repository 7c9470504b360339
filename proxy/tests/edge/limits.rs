//! Each limit and its refusal. Most need frames that no sound client sends.

use h2::Reason;
use ringway_http::Door;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::app::{App, CHUNKED_OK, Peer};
use crate::client::{dial, request, rest, text};
use crate::rig::{PATIENCE, Rig, SHORT, bind, run, unless_stalled};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const CONTINUATION: u8 = 9;

const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// A header block of short literals.
fn block(method: &str, host: &str, path: &str, more: &[(&str, &str)]) -> Vec<u8> {
    let pseudo = [(":method", method), (":scheme", "http"), (":authority", host), (":path", path)];
    let literal = |(name, value): &(&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    pseudo.iter().chain(more).flat_map(literal).collect()
}

fn get(stream: u32, host: &str) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | END_STREAM, stream, &block("GET", host, "/", &[]))
}

fn cancel(stream: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &u32::from(Reason::CANCEL).to_be_bytes())
}

fn get_and_cancel(streams: std::ops::Range<u32>, host: &str) -> Vec<u8> {
    streams.flat_map(|index| [get(index * 2 + 1, host), cancel(index * 2 + 1)].concat()).collect()
}

struct Raw(Peer);

impl Raw {
    async fn new(rig: &Rig) -> Self {
        let mut raw = Self(Peer::new(dial(rig.clear).await));
        raw.0.send([PREFACE, &frame(SETTINGS, 0, 0, &[])].concat()).await;
        raw.until(&[SETTINGS]).await;
        raw.0.send(frame(SETTINGS, ACK, 0, &[])).await;
        raw
    }

    /// The kind, stream and payload of the next frame of one of these kinds.
    async fn until(&mut self, kinds: &[u8]) -> (u8, u32, Vec<u8>) {
        loop {
            let word = self.0.0.read_u32().await.unwrap();
            let (_flags, stream) = (self.0.0.read_u8().await.unwrap(), self.0.0.read_u32().await.unwrap());
            let payload = self.0.take(word as usize >> 8).await;
            if kinds.contains(&(word as u8)) {
                return (word as u8, stream, payload);
            }
        }
    }

    /// The next refusal or answer: its kind, stream and reason.
    async fn verdict(&mut self) -> (u8, u32, Option<Reason>) {
        let (kind, stream, payload) = self.until(&[HEADERS, RST_STREAM, GOAWAY]).await;
        let code = match kind {
            HEADERS => None,
            RST_STREAM => payload.first_chunk(),
            _ => payload[4..].first_chunk(),
        };
        (kind, stream, code.map(|code| u32::from_be_bytes(*code).into()))
    }

    /// Returns once the proxy has read all that was sent.
    async fn ping(&mut self) {
        self.0.send(frame(PING, 0, 0, &[0; 8])).await;
        assert_eq!(self.until(&[PING, GOAWAY]).await.0, PING);
    }

    async fn expect_goaway(mut self, reason: Reason) {
        assert_eq!(self.until(&[GOAWAY]).await.2[4..8], u32::from(reason).to_be_bytes());
        assert_eq!(self.0.rest().await, (vec![], None));
    }
}

#[test]
fn a_large_header_list_is_431_and_spares_the_connection() {
    run(async {
        let (rig, app) = (Rig::new().await, App::new().await);
        let (client, host) = (rig.client().await, app.host("one"));
        app.mirror();
        let with = |count: usize, name: &str, bytes: usize| {
            (0..count).fold(request("GET", &host, "/"), |ask, _| ask.header(name, "x".repeat(bytes)))
        };
        for ask in [with(1, "x-long", 66_000), with(10, "x-long", 12_000), with(300, "x-many", 1)] {
            let (status, body) = text(client.ask(ask)).await;
            assert!(status == 431 && body.contains("headers_too_large"), "{status} {body}");
        }
        assert_eq!(client.ask(with(14, "x-long", 10_000)).await.unwrap().status(), 431);
        for ask in [with(1, "x-long", 60_000), with(250, "x-many", 1), with(1000, "cookie", 10)] {
            assert_eq!(text(client.ask(ask)).await.0, 200);
        }
    });
}

#[test]
fn fields_that_would_break_a_line_or_the_framing_reach_no_app() {
    run(async {
        let rig = Rig::new().await;
        let host = rig.host();
        for block in [
            block("GET", &host, "/", &[("x", "1\r\nInjected: 1")]),
            block("GET", &host, "/", &[("x", "1\nInjected: 1")]),
            block("GET", &host, "/", &[("x: 1\r\ninjected", "1")]),
            block("GET", &host, "/", &[("transfer-encoding", "chunked")]),
            block("GET", &host, "/", &[("transfer-encoding ", "chunked")]),
            block("GET", &host, "/", &[("content-length", "0"), ("content-length", "5")]),
            block("GET", &host, "/", &[("content-length", "+0")]),
            block("GET", &host, "/", &[("content-length", "")]),
            block("GET", &host, "/", &[("upgrade", "websocket")]),
            block("GET", &host, "/ HTTP/1.1\r\nInjected: 1", &[]),
            block("GET", &host, &format!("http://{host}/"), &[]),
            block("GET /injected", &host, "/", &[]),
            block("GET", &format!("{host}\r\nInjected: 1"), "/", &[]),
        ] {
            let mut raw = Raw::new(&rig).await;
            raw.0.send(frame(HEADERS, END_HEADERS | END_STREAM, 1, &block)).await;
            tokio::select! {
                _ = raw.verdict() => {}
                (_, head) = rig.app.accept() => panic!("the app was sent {head}"),
            }
        }
    });
}

#[test]
fn a_stream_beyond_the_limit_is_refused_alone() {
    run(async {
        let rig = Rig::new().await;
        let mut raw = Raw::new(&rig).await;
        raw.0.send((0..257).flat_map(|index| get(index * 2 + 1, &rig.host())).collect::<Vec<_>>()).await;
        assert_eq!(raw.verdict().await, (RST_STREAM, 513, Some(Reason::REFUSED_STREAM)));
        rig.app.accept().await.0.send(CHUNKED_OK).await;
        assert_eq!(raw.verdict().await.0, HEADERS);
    });
}

#[test]
fn a_browser_may_cancel_page_after_page_but_a_flood_of_resets_is_sent_away() {
    run(async {
        let rig = Rig::new().await;
        let mut raw = Raw::new(&rig).await;
        raw.0.send([get_and_cancel(0..2000, "none-1.localhost"), get(4001, "localhost")].concat()).await;
        while raw.verdict().await != (HEADERS, 4001, None) {}
        raw.ping().await;

        // In bursts that are each too small for the limit that `h2` has of its own.
        let mut raw = Raw::new(&rig).await;
        for burst in 0.. {
            assert!(burst < 50, "the flood is still served");
            raw.0.send(get_and_cancel(burst * 1000..(burst + 1) * 1000, "none-1.localhost")).await;
            raw.0.send(frame(PING, 0, 0, &[0; 8])).await;
            if let (GOAWAY, _, payload) = raw.until(&[PING, GOAWAY]).await {
                return assert_eq!(payload[4..8], u32::from(Reason::ENHANCE_YOUR_CALM).to_be_bytes());
            }
        }
    });
}

#[test]
fn streams_that_are_cancelled_after_their_answer_has_begun_are_no_flood() {
    run(async {
        let rig = Rig::new().await;
        let mut raw = Raw::new(&rig).await;
        for round in 0..40 {
            let streams = (round * 100..(round + 1) * 100).map(|index| index * 2 + 1);
            raw.0.send(streams.clone().flat_map(|id| get(id, &rig.host())).collect::<Vec<_>>()).await;
            let mut apps = Vec::new();
            for _ in streams.clone() {
                let (mut app, _) = rig.app.accept().await;
                app.send(CHUNKED_OK).await;
                assert_eq!(raw.verdict().await.0, HEADERS);
                apps.push(app);
            }
            raw.0.send(streams.flat_map(cancel).collect::<Vec<_>>()).await;
            raw.ping().await;
        }
    });
}

#[test]
fn a_preface_may_come_in_pieces_but_not_by_the_apis_door() {
    run(async {
        let rig = Rig::new().await;
        let mut raw = Raw(Peer::new(dial(rig.clear).await));
        for piece in [&PREFACE[..1], &PREFACE[1..15]] {
            raw.0.send(piece).await;
            assert!(unless_stalled(raw.0.0.read_u8()).await.is_none());
        }
        raw.0.send([&PREFACE[15..], &frame(SETTINGS, 0, 0, &[])].concat()).await;
        raw.ping().await;

        let (listener, address) = bind();
        rig.web.listen(listener, Door::Api { is_trusted: true }).await.unwrap();
        let mut client = Peer::new(dial(address).await);
        client.send(PREFACE).await;
        assert!(client.head().await.starts_with("HTTP/1.1 400"));
    });
}

#[test]
fn floods_of_continuations_or_of_bad_streams_are_sent_away() {
    run(async {
        let rig = Rig::new().await;
        let start = frame(HEADERS, 0, 1, &block("GET", "localhost", "/", &[]));
        let bad =
            |index: u32| frame(HEADERS, END_HEADERS, index * 2 + 1, &block("GET", "localhost", "", &[]));
        for flood in
            [[start, frame(CONTINUATION, 0, 1, &[]).repeat(11)].concat(), (0..1025).flat_map(bad).collect()]
        {
            let mut raw = Raw::new(&rig).await;
            raw.0.send(flood).await;
            raw.expect_goaway(Reason::ENHANCE_YOUR_CALM).await;
        }
    });
}

#[test]
fn tiny_frames_on_a_stalled_stream_do_not_end_the_connection() {
    run(async {
        let rig = Rig::new().await;
        let mut raw = Raw::new(&rig).await;
        let upgrade = block("CONNECT", &rig.host(), "/", &[(":protocol", "websocket")]);
        raw.0.send(frame(HEADERS, END_HEADERS, 1, &upgrade)).await;
        let _unanswered = rig.app.accept().await;
        raw.0.send(frame(DATA, 0, 1, b"x").repeat(128 << 10)).await;
        raw.ping().await;
    });
}

/// Frames that cross a reset, as those of a cancelled stream of short messages do. They add up over many calls.
#[test]
fn tiny_frames_behind_a_reset_do_not_end_a_clients_connection_or_an_apps() {
    run(async {
        let (rig, late) = (Rig::new().await, frame(DATA, 0, 1, b"x").repeat(128 << 10));
        let call = |host: &str| {
            frame(HEADERS, END_HEADERS, 1, &block("POST", host, "/", &[("content-type", "application/grpc")]))
        };
        let mut client = Raw::new(&rig).await;
        client.0.send(call("none-1.localhost")).await;
        client.until(&[RST_STREAM]).await;
        client.0.send(&late).await;
        client.ping().await;

        let mut client = Raw::new(&rig).await;
        client.0.send(call(&rig.host())).await;
        let mut app = Raw(Peer::new(rig.app.socket().await));
        app.0.take(PREFACE.len()).await;
        app.0.send([frame(SETTINGS, 0, 0, &[]), frame(SETTINGS, ACK, 0, &[])].concat()).await;
        app.until(&[HEADERS]).await;
        client.0.send(cancel(1)).await;
        app.until(&[RST_STREAM]).await;
        app.0.send(&late).await;
        app.ping().await;
    });
}

#[test]
fn the_preface_and_each_head_must_come_within_the_head_timeout() {
    run(async {
        let rig = Rig::with_timeouts(SHORT * 2, PATIENCE * 2).await;
        let mut client = Peer::new(rig.tls_stream("h2").await);
        client.send(&PREFACE[..10]).await;
        assert!(client.rest().await.1.is_some());

        let mut without_settings = Raw(Peer::new(dial(rig.clear).await));
        without_settings.0.send(PREFACE).await;
        without_settings.expect_goaway(Reason::ENHANCE_YOUR_CALM).await;

        for start in [&get(1, "localhost")[..12], &frame(HEADERS, 0, 1, &block("GET", "localhost", "/", &[]))]
        {
            let mut raw = Raw::new(&rig).await;
            raw.0.0.write_all(start).await.unwrap();
            raw.expect_goaway(Reason::ENHANCE_YOUR_CALM).await;
        }
    });
}

#[test]
fn an_idle_connection_gets_goaway_but_no_timeout_ends_an_answer() {
    run(async {
        let rig = Rig::with_timeouts(SHORT * 2, SHORT * 2).await;
        let client = rig.client().await;
        let [early, late] = ["/early", "/late"].map(|path| client.ask(rig.request("GET", path)));
        let mut apps = [rig.app.accept().await, rig.app.accept().await];
        apps.sort_by(|one, other| one.1.cmp(&other.1));
        apps[0].0.send(CHUNKED_OK).await;

        // Each of these lasts a whole timeout, during which the other connection is silent.
        for _ in 0..2 {
            let mut raw = Raw::new(&rig).await;
            raw.0.send(get(1, "localhost")).await;
            raw.expect_goaway(Reason::NO_ERROR).await;
        }
        apps[1].0.send(CHUNKED_OK).await;
        for ((mut app, _), answer) in apps.into_iter().zip([early, late]) {
            app.send("5\r\nwhole\r\n0\r\n\r\n").await;
            assert_eq!(rest(answer.await.unwrap().into_body()).await, (b"whole".into(), Ok(None)));
        }
    });
}
