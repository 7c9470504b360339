//! RFC 8441.

use base64::Engine;
use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::ext::Protocol;
use h2::{Reason, RecvStream, SendStream};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use tokio::io::AsyncWriteExt;

use crate::app::{EMPTY_OK, Peer, RESET};
use crate::client::{Client, fields, finish, rest, send, take, text};
use crate::rig::{Rig, run};

async fn ask(rig: &Rig, client: &Client) -> (ResponseFuture, SendStream<Bytes>, Peer, String) {
    let ask = rig.request("CONNECT", "/hmr?token=x").extension(Protocol::from("websocket"));
    let ask = ask.header("sec-websocket-version", 13).header("sec-websocket-protocol", "a, b");
    let (answer, body) = client.open(ask.header("sec-websocket-extensions", "permessage-deflate"));
    let (app, head) = rig.app.accept().await;
    (answer, body, app, head)
}

fn switch(head: &str, more: &str) -> String {
    let key = head.lines().find_map(|line| line.strip_prefix("sec-websocket-key: ")).unwrap();
    let hash =
        digest(&SHA1_FOR_LEGACY_USE_ONLY, format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11").as_bytes());
    let accept = base64::engine::general_purpose::STANDARD.encode(hash);
    format!(
        "HTTP/1.1 101 \r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept}\r\n{more}\r\n"
    )
}

async fn open(rig: &Rig, client: &Client) -> (SendStream<Bytes>, RecvStream, Peer) {
    let (answer, body, mut app, head) = ask(rig, client).await;
    app.send(switch(&head, "")).await;
    (body, answer.await.unwrap().into_body(), app)
}

#[test]
fn it_becomes_an_upgrade_whose_terms_the_app_picks() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        assert!(client.0.is_extended_connect_protocol_enabled());
        let (answer, mut body, mut app, head) = ask(&rig, &client).await;
        for line in [
            "GET /hmr?token=x HTTP/1.1",
            "upgrade: websocket",
            "Connection: Upgrade",
            "sec-websocket-version: 13",
            "sec-websocket-protocol: a, b",
            "sec-websocket-extensions: permessage-deflate",
        ] {
            assert!(head.lines().any(|other| other == line), "{line} is not in {head}");
        }
        send(&mut body, "early").await;
        app.send(switch(&head, "Sec-WebSocket-Protocol: b\r\n") + "hello").await;
        let (head, mut frames) = answer.await.unwrap().into_parts();
        assert_eq!((head.status.as_u16(), head.headers), (200, fields(&[("sec-websocket-protocol", "b")])));
        assert_eq!((take(&mut frames, 5).await, app.take(5).await), (b"hello".into(), b"early".into()));
    });
}

#[test]
fn half_closes_and_resets_pass_both_ways() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        let (mut body, frames, mut app) = open(&rig, &client).await;
        finish(&mut body);
        assert_eq!(app.rest().await, (vec![], None));
        app.send("after").await;
        drop(app);
        assert_eq!(rest(frames).await, (b"after".into(), Ok(None)));

        let (mut body, frames, mut app) = open(&rig, &client).await;
        app.0.shutdown().await.unwrap();
        assert_eq!(rest(frames).await, (vec![], Ok(None)));
        body.send_data("after".into(), true).unwrap();
        assert_eq!(app.rest().await, (b"after".into(), None));

        let (_body, frames, mut app) = open(&rig, &client).await;
        app.send("part").await;
        app.reset();
        assert_eq!(rest(frames).await, (b"part".into(), Err(Some(Reason::CANCEL))));

        let (mut body, _frames, mut app) = open(&rig, &client).await;
        body.send_reset(Reason::CANCEL);
        assert_eq!(app.rest().await, (vec![], RESET));
        rig.wait_until_released().await;
    });
}

#[test]
fn an_app_that_does_not_switch_gets_none_of_the_clients_bytes() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        for (refusal, status) in [
            (EMPTY_OK.replace("200 OK", "403 Forbidden"), 403),
            (EMPTY_OK.into(), 502),
            (switch("sec-websocket-key: another", ""), 502),
        ] {
            let (answer, mut body, mut app, _) = ask(&rig, &client).await;
            send(&mut body, format!("GET /smuggled HTTP/1.1\r\nHost: {}\r\n\r\n", rig.host())).await;
            app.send(refusal.replace("Content-Length", "Connection: close\r\nContent-Length")).await;
            assert_eq!(text(answer).await.0, status);
            assert_eq!(app.rest().await.0, b"");
        }
        let logged: Vec<_> = rig.records(3).await.iter().map(|(record, _)| record.status).collect();
        assert_eq!(logged, [403, 502, 502].map(Some));
    });
}
