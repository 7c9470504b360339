//! HTTP/1.1 on TLS, and how its connections end.

use std::collections::HashSet;

use rustls::version::{TLS12, TLS13};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::app::{EMPTY_OK, Peer, RESET, reset};
use crate::client::{dial, handshake, request, text};
use crate::rig::{PATIENCE, Rig, SHORT, pattern, run, unless_stalled};

type Secure = Peer<TlsStream<TcpStream>>;

async fn ask(rig: &Rig, fields: &str) -> (Secure, Peer) {
    let mut client = Peer::new(rig.tls_stream("http/1.1").await);
    client.send(format!("GET / HTTP/1.1\r\nHost: {}\r\n{fields}\r\n", rig.host())).await;
    (client, rig.app.accept().await.0)
}

async fn upgraded(rig: &Rig) -> (Secure, Peer) {
    let (mut client, mut app) = ask(rig, "Connection: Upgrade\r\nUpgrade: raw\r\n").await;
    app.send("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: raw\r\n\r\n").await;
    assert!(client.head().await.starts_with("HTTP/1.1 101"));
    (client, app)
}

#[test]
fn alpn_prefers_http2_and_may_be_left_out() {
    run(async {
        let rig = Rig::new().await;
        for version in [&TLS12, &TLS13] {
            for (offer, choice) in
                [(&["http/1.1", "h2"][..], Some("h2")), (&["http/1.1"], Some("http/1.1")), (&[], None)]
            {
                let stream = handshake(rig.secure, &rig.certificate, version, offer).await.unwrap();
                assert_eq!(stream.get_ref().1.alpn_protocol(), choice.map(str::as_bytes));
            }
        }
    });
}

#[test]
fn one_connection_carries_bulk_to_sandboxes_on_both_cores() {
    run(async {
        let (rig, bulk) = (Rig::new().await, pattern(4 << 20));
        let mut client = Peer::new(rig.tls_stream("http/1.1").await);
        for sandbox in ["one", "two", "one"] {
            let (host, length) = (rig.app.host(sandbox), bulk.len());
            let ask = async {
                client
                    .send(format!("PUT / HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}\r\n\r\n"))
                    .await;
                client.send(&bulk).await;
                client.head().await;
                assert!(client.take(length).await == bulk);
            };
            let answer = async {
                let (mut app, head) = rig.app.accept().await;
                assert!(head.contains("X-Forwarded-Proto: https\r\n"), "{head}");
                let body = app.take(length).await;
                app.send(format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n"))
                    .await;
                app.send(body).await;
            };
            tokio::join!(ask, answer);
        }
    });
}

#[test]
fn close_notify_is_a_half_close_in_either_direction() {
    run(async {
        let rig = Rig::new().await;
        let (mut client, mut app) = ask(&rig, "").await;
        client.0.shutdown().await.unwrap();
        assert_eq!(app.rest().await, (vec![], None));
        app.send(EMPTY_OK).await;
        drop(app);
        assert!(client.head().await.starts_with("HTTP/1.1 200"));
        assert_eq!(client.rest().await, (vec![], None));

        let (mut client, mut app) = upgraded(&rig).await;
        app.send("last").await;
        app.0.shutdown().await.unwrap();
        assert_eq!(client.rest().await, (b"last".into(), None));
        client.send("after").await;
        client.0.shutdown().await.unwrap();
        assert_eq!(app.rest().await, (b"after".into(), None));
        rig.wait_until_released().await;
    });
}

#[test]
fn a_reset_passes_as_a_reset_behind_its_bytes() {
    run(async {
        let rig = Rig::new().await;
        let (mut client, mut app) = ask(&rig, "").await;
        app.send("HTTP/1.1 200 OK\r\n\r\npart").await;
        app.reset();
        client.head().await;
        assert_eq!(client.rest().await, (b"part".into(), RESET));

        let (mut client, mut app) = upgraded(&rig).await;
        client.send("part").await;
        reset(client.0.into_inner().into_inner().0);
        assert_eq!(app.rest().await, (b"part".into(), RESET));
        rig.wait_until_released().await;
    });
}

#[test]
fn a_fin_without_close_notify_is_no_clean_end() {
    run(async {
        let rig = Rig::new().await;
        let (mut client, mut app) = upgraded(&rig).await;
        client.send("part").await;
        client.0.get_mut().get_mut().0.shutdown().await.unwrap();
        assert_eq!(app.rest().await, (b"part".into(), RESET));
    });
}

#[test]
fn a_reset_does_not_wait_for_ever_behind_unread_bytes() {
    run(async {
        let (rig, block) = (Rig::new().await, pattern(1 << 20));
        let (mut client, _app) = upgraded(&rig).await;
        while unless_stalled(client.send(&block)).await.is_some() {}
        reset(client.0.into_inner().into_inner().0);
        rig.wait_until_released().await;

        let (client, mut app) = upgraded(&rig).await;
        while unless_stalled(app.send(&block)).await.is_some() {}
        app.reset();
        client.0.get_ref().get_ref().0.ready(tokio::io::Interest::ERROR).await.unwrap();
    });
}

#[test]
fn a_reader_that_pauses_and_keeps_talking_gets_the_last_bytes() {
    run(async {
        let (rig, bulk) = (Rig::with_timeouts(PATIENCE, SHORT).await, pattern(300 << 10));
        let (mut client, mut app) = ask(&rig, "Connection: close\r\n").await;
        app.send([b"HTTP/1.1 200 OK\r\n\r\n", &bulk[..]].concat()).await;
        drop(app);
        // Longer than any wait of ours for a client's FIN.
        for _ in 0..14 {
            tokio::time::sleep(SHORT).await;
            client.send("\r\n").await;
        }
        client.head().await;
        assert!(client.rest().await == (bulk, None));
    });
}

#[test]
fn plain_http_is_told_to_use_tls() {
    run(async {
        let rig = Rig::new().await;
        let mut client = Peer::new(dial(rig.secure).await);
        client.send("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").await;
        assert!(client.head().await.starts_with("HTTP/1.1 400"));
        let (body, end) = client.rest().await;
        assert!(String::from_utf8(body).unwrap().contains("Use https://") && end.is_none());
    });
}

#[test]
fn a_handshake_must_end_within_the_head_timeout() {
    run(async {
        let rig = Rig::with_timeouts(SHORT, PATIENCE * 2).await;
        for start in [&[][..], &[22, 3, 1, 2, 0, 1]] {
            let mut client = Peer::new(dial(rig.secure).await);
            client.send(start).await;
            assert_eq!(client.rest().await, (vec![], RESET));
        }
    });
}

#[test]
fn connections_are_dealt_to_every_core() {
    run(async {
        for is_secure in [true, false] {
            let rig = Rig::new().await;
            for _ in 0..2 {
                let client = if is_secure { rig.client().await } else { rig.clear_client().await };
                assert_eq!(text(client.ask(request("GET", "none-1.localhost", "/"))).await.0, 404);
            }
            let threads: HashSet<_> = rig.records(2).await.into_iter().map(|(_, thread)| thread).collect();
            assert_eq!(threads.len(), 2);
        }
    });
}
