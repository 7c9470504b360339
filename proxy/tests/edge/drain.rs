//! A drain, as TLS clients see it.

use crate::app::{EMPTY_OK, Peer};
use crate::client::{dial, text};
use crate::rig::{Rig, eventually, run};

#[test]
fn requests_finish_and_every_connection_then_ends_cleanly() {
    run(async {
        let rig = Rig::new().await;
        let (_silent, mut idle) = (dial(rig.secure).await, Peer::new(rig.tls_stream("http/1.1").await));
        idle.send("GET /status.ok HTTP/1.1\r\nHost: localhost\r\n\r\n").await;
        idle.head().await;
        let mut waiting = Peer::new(rig.tls_stream("http/1.1").await);
        waiting.send(format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", rig.app.host("two"))).await;
        let (first_app, _) = rig.app.accept().await;
        let client = rig.client().await;
        let answer = client.ask(rig.request("GET", "/"));
        let (second_app, _) = rig.app.accept().await;

        assert!(!rig.web.drain().await);
        let clients = async {
            assert_eq!(idle.rest().await, (b"OK".into(), None));
            eventually(async || client.0.clone().ready().await.is_err()).await;
            assert!(!rig.web.drain().await);
            for mut app in [first_app, second_app] {
                app.send(EMPTY_OK).await;
            }
            assert!(waiting.head().await.contains("\nConnection: close\r"));
            assert_eq!(waiting.rest().await, (Vec::new(), None));
            assert_eq!(text(answer).await.0, 200);
        };
        tokio::join!(clients, eventually(async || rig.web.drain().await));
    });
}
