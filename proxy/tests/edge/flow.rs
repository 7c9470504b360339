//! Streams: bytes leave as they arrive, a stall is one stream's affair, and every end is passed on as what it is.

use h2::Reason;
use tokio::io::AsyncWriteExt;

use crate::app::{App, CHUNKED_OK, RESET};
use crate::client::{finish, request, rest, send, take, text};
use crate::rig::{Rig, eventually, pattern, run, unless_stalled};

/// More than every buffer on the way holds, the kernel's included.
const BOUND_MIB: usize = 64;

#[test]
fn bulk_flows_both_ways_at_once_on_either_core() {
    run(async {
        let (rig, bulk) = (Rig::new().await, pattern(16 << 20));
        for client in [rig.client().await, rig.clear_client().await] {
            for sandbox in ["one", "two"] {
                let ask = request("POST", &rig.app.host(sandbox), "/").header("content-length", bulk.len());
                let (answer, mut body) = client.open(ask);
                let upload = async {
                    send(&mut body, bulk.clone()).await;
                    finish(&mut body);
                };
                let echo = async {
                    let (mut app, _) = rig.app.accept().await;
                    app.send(CHUNKED_OK.replace("OK", "OK\r\nConnection: close")).await;
                    for _ in 0..bulk.len() / 0x8000 {
                        let piece = app.take(0x8000).await;
                        app.send([b"8000\r\n", &piece[..], b"\r\n"].concat()).await;
                    }
                    app.send("0\r\n\r\n").await;
                };
                let download = async { rest(answer.await.unwrap().into_body()).await };
                let ((), (), (echoed, end)) = tokio::join!(upload, echo, download);
                assert!(echoed == bulk && end == Ok(None));
            }
        }
    });
}

#[test]
fn each_event_leaves_at_once_and_a_clients_reset_reaches_the_app() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        let answer = client.ask(rig.request("GET", "/"));
        let (mut app, _) = rig.app.accept().await;
        app.send(CHUNKED_OK).await;
        let mut events = answer.await.unwrap().into_body();
        for _ in 0..3 {
            app.send("5\r\nevent\r\n").await;
            assert_eq!(take(&mut events, 5).await, b"event");
        }
        drop(events);
        assert_eq!(app.rest().await, (vec![], RESET));

        let answer = client.ask(rig.request("GET", "/unanswered"));
        let (mut app, _) = rig.app.accept().await;
        drop(answer);
        assert_eq!(app.rest().await, (vec![], RESET));

        let (_answer, mut body) = client.open(rig.request("POST", "/").header("content-length", 9));
        send(&mut body, "part").await;
        let (mut app, _) = rig.app.accept().await;
        assert_eq!(app.take(4).await, b"part");
        body.send_reset(Reason::CANCEL);
        assert_eq!(app.rest().await, (vec![], RESET));
        rig.wait_until_released().await;
    });
}

#[test]
fn a_cut_answer_is_a_reset_behind_its_bytes() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        for (start, is_reset) in [
            ("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart".to_owned(), false),
            (format!("{CHUNKED_OK}4\r\npart\r\n"), false),
            (format!("{CHUNKED_OK}4\r\npart\r\nnonsense\r\n"), false),
            ("HTTP/1.1 200 OK\r\n\r\npart".to_owned(), true),
        ] {
            let answer = client.ask(rig.request("GET", "/"));
            let (mut app, _) = rig.app.accept().await;
            app.send(&start).await;
            if is_reset {
                app.reset()
            } else {
                drop(app)
            }
            let body = answer.await.unwrap().into_body();
            assert_eq!(rest(body).await, (b"part".into(), Err(Some(Reason::INTERNAL_ERROR))), "{start}");
        }
    });
}

#[test]
fn the_proxy_can_tell_when_a_slow_client_has_been_sent_everything() {
    run(async {
        let (rig, bulk) = (Rig::new().await, pattern(100_000));
        let answer = rig.clear_client().await.ask(rig.request("GET", "/"));
        let (mut app, _) = rig.app.accept().await;
        app.send([b"HTTP/1.1 200 OK\r\n\r\n", &bulk[..]].concat()).await;
        drop(app);
        let mut body = answer.await.unwrap().into_body();
        eventually(async || body.flow_control().available_capacity() == 0).await;
        rig.wait_until_released().await;
        let delivered = async || eventually(async || !rig.web.is_delivering().await).await;
        assert!(unless_stalled(delivered()).await.is_none());
        let (received, ()) = tokio::join!(rest(body), delivered());
        assert!(received == (bulk, Ok(None)));
    });
}

#[test]
fn a_deleted_sandbox_cuts_its_streams_and_no_others() {
    run(async {
        let mut rig = Rig::new().await;
        let (client, mut streams) = (rig.client().await, Vec::new());
        for sandbox in ["one", "two"] {
            let answer = client.ask(request("GET", &rig.app.host(sandbox), "/"));
            let (mut app, _) = rig.app.accept().await;
            app.send("HTTP/1.1 200 OK\r\n\r\n").await;
            streams.push((app, answer.await.unwrap().into_body()));
        }
        rig.sandboxes.pop().unwrap().guest.remove().await;
        assert_eq!(rest(streams.pop().unwrap().1).await.1, Err(Some(Reason::INTERNAL_ERROR)));
        let (mut app, body) = streams.pop().unwrap();
        app.send("whole").await;
        drop(app);
        assert_eq!(rest(body).await, (b"whole".into(), Ok(None)));
    });
}

#[test]
fn stalled_streams_are_bounded_and_delay_no_other() {
    run(async {
        let (rig, mirror, block) = (Rig::new().await, App::new().await, pattern(1 << 20));
        let (client, healthy) = (rig.client().await, mirror.host("one"));
        mirror.mirror();

        let download = client.ask(rig.request("GET", "/"));
        let (mut source, _) = rig.app.accept().await;
        source.send("HTTP/1.1 200 OK\r\n\r\n").await;
        let mut sent = 0;
        while let Some(written) = unless_stalled(source.0.write(&block[sent % block.len()..])).await {
            sent += written.unwrap();
            assert!(sent < BOUND_MIB << 20);
        }

        let (_answer, mut upload) = client.open(rig.request("POST", "/"));
        let (_sink, _) = rig.app.accept().await;
        for blocks in 0.. {
            assert!(blocks < BOUND_MIB);
            if unless_stalled(send(&mut upload, block.clone())).await.is_none() {
                break;
            }
        }

        assert_eq!(text(client.ask(request("GET", &healthy, "/"))).await.0, 200);
        drop(source);
        let (bytes, end) = rest(download.await.unwrap().into_body()).await;
        assert!(bytes.len() == sent && bytes.chunks(block.len()).all(|it| block.starts_with(it)));
        assert_eq!(end, Ok(None));
    });
}

#[test]
fn full_windows_on_all_other_streams_leave_room_for_the_last() {
    run(async {
        let rig = Rig::new().await;
        let (client, mut stalled) = (rig.clear_client().await, Vec::new());
        // Nothing of a WebSocket's data is passed on before its 101, so exactly one window waits on each.
        for _ in 1..client.0.current_max_send_streams() {
            let ask = rig.request("CONNECT", "/").extension(h2::ext::Protocol::from("websocket"));
            let (answer, mut body) = client.open(ask);
            send(&mut body, vec![0; 128 << 10]).await;
            stalled.push((answer, body, rig.app.accept().await));
        }
        let bulk = pattern(2 << 20);
        let (_answer, mut body) = client.open(rig.request("POST", "/").header("content-length", bulk.len()));
        let (mut app, _) = rig.app.accept().await;
        assert!(tokio::join!(send(&mut body, bulk.clone()), app.take(bulk.len())).1 == bulk);
    });
}
