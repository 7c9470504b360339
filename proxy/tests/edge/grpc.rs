//! gRPC, with `h2` as the app's server.

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::{Request, Response, request};
use tokio::sync::mpsc;

use crate::app::{App, EMPTY_OK, Peer};
use crate::client::{Client, fields, finish, request, reset_of, rest, send, take, text};
use crate::rig::{Rig, Sandbox, TOKEN, bind, pattern, run, unless_stalled};

type Call = (Request<RecvStream>, SendResponse<Bytes>);

/// One connection's calls. Closing the queue sends GOAWAY.
struct Server {
    calls: mpsc::Receiver<Call>,
    task: tokio::task::JoinHandle<()>,
}

impl Server {
    async fn accept(app: &App, max_streams: u32) -> Self {
        let mut builder = Builder::new();
        builder.max_concurrent_streams(max_streams).initial_connection_window_size(1 << 30);
        let mut connection = builder.handshake(app.socket().await).await.unwrap();
        let (queue, calls) = mpsc::channel(1000);
        let task = tokio::spawn(async move {
            loop {
                tokio::select! {
                    call = connection.accept() => match call {
                        Some(Ok(call)) => drop(queue.try_send(call)),
                        _ => return,
                    },
                    () = queue.closed() => break,
                }
            }
            connection.graceful_shutdown();
            while let Some(Ok(_)) = connection.accept().await {}
        });
        Self { calls, task }
    }

    async fn next(&mut self) -> Call {
        self.calls.recv().await.unwrap()
    }
}

fn call(host: &str) -> request::Builder {
    request("POST", host, "/pkg.Echo/Say")
        .header("content-type", "application/grpc+proto")
        .header("te", "trailers")
}

fn head(pairs: &[(&'static str, &str)]) -> Response<()> {
    let mut response = Response::new(());
    *response.headers_mut() = fields(pairs);
    response
}

/// The status and message of a trailers-only answer.
async fn status(answer: h2::client::ResponseFuture) -> (String, String) {
    let response = answer.await.unwrap();
    assert!(response.status() == 200 && response.body().is_end_stream());
    let field = |name| response.headers().get(name).map_or("", |it| it.to_str().unwrap()).to_owned();
    (field("grpc-status"), field("grpc-message"))
}

async fn round_trip(client: &Client, host: &str, server: impl AsyncFnOnce() -> Call) {
    let answer = client.ask(call(host));
    server().await.1.send_response(head(&[("grpc-status", "5")]), true).unwrap();
    assert_eq!(status(answer).await.0, "5");
}

#[test]
fn a_call_streams_both_ways_with_trailers_and_is_recorded() {
    run(async {
        let (rig, bulk) = (Rig::new().await, pattern(4 << 20));
        let client = rig.client().await;
        for (count, sandbox) in [(1, "one"), (2, "two")] {
            let host = rig.app.host(sandbox);
            let (answer, mut up) = client.open(call(&host).header("x-key-bin", "AA"));
            let (request, mut respond) = Server::accept(&rig.app, 100).await.next().await;
            let (request, mut from_client) = request.into_parts();
            assert_eq!(request.uri.to_string(), format!("http://{host}/pkg.Echo/Say"));
            for (name, value) in [("te", "trailers"), ("x-key-bin", "AA"), ("x-forwarded-proto", "https")] {
                assert_eq!(request.headers[name], value);
            }
            let mut down = respond.send_response(head(&[("x-first", "1")]), false).unwrap();
            let (response, mut from_app) = answer.await.unwrap().into_parts();
            assert_eq!(response.headers, fields(&[("x-first", "1")]));
            for message in [&b"ping"[..], &bulk] {
                let length = message.len();
                let ((), (), there, back) = tokio::join!(
                    send(&mut up, message.to_vec()),
                    send(&mut down, message.to_vec()),
                    take(&mut from_client, length),
                    take(&mut from_app, length),
                );
                assert!(there == message && back == message);
            }
            finish(&mut up);
            assert_eq!(rest(from_client).await, (vec![], Ok(None)));
            down.send_trailers(fields(&[("grpc-status", "0")])).unwrap();
            assert_eq!(rest(from_app).await, (vec![], Ok(Some(fields(&[("grpc-status", "0")])))));

            let (record, length) = (rig.records(count).await.pop().unwrap().0, bulk.len() as u64 + 4);
            assert_eq!((record.sandbox.as_deref(), &*record.path), (Some(sandbox), "/pkg.Echo/Say"));
            assert_eq!((record.status, record.error), (Some(200), None));
            assert_eq!((record.request_bytes, record.response_bytes), (length, length));
        }
    });
}

#[test]
fn calls_share_a_connection_which_is_replaced_after_goaway_and_ends_with_the_clients() {
    run(async {
        let rig = Rig::new().await;
        let (client, host) = (rig.client().await, rig.host());
        let long = client.ask(call(&host));
        let mut first = Server::accept(&rig.app, 100).await;
        let (_, mut respond) = first.next().await;
        for _ in 0..200 {
            round_trip(&client, &host, async || first.next().await).await;
        }

        first.calls.close();
        let mut down = respond.send_response(head(&[]), false).unwrap();
        let mut from_app = long.await.unwrap().into_body();
        // The second of these follows the GOAWAY, whichever the server took up first.
        for _ in 0..2 {
            send(&mut down, "x").await;
            take(&mut from_app, 1).await;
        }
        let answer = client.ask(call(&host));
        let mut second = Server::accept(&rig.app, 100).await;
        second.next().await.1.send_response(head(&[("grpc-status", "0")]), true).unwrap();
        assert_eq!(status(answer).await.0, "0");
        finish(&mut down);
        assert_eq!(rest(from_app).await, (vec![], Ok(None)));
        first.task.await.unwrap();

        drop(client);
        second.task.await.unwrap();
        rig.wait_until_released().await;
    });
}

#[test]
fn resets_pass_both_ways_and_an_early_status_arrives_whole() {
    run(async {
        let rig = Rig::new().await;
        let (client, host) = (rig.client().await, rig.host());
        let (answer, mut up) = client.open(call(&host));
        let mut server = Server::accept(&rig.app, 100).await;
        let (_request, mut respond) = server.next().await;
        let mut down = respond.send_response(head(&[]), false).unwrap();
        finish(&mut up);
        drop((answer.await.unwrap(), up));
        assert_eq!(reset_of(&mut down).await, Reason::CANCEL);
        assert_eq!(rig.records(1).await[0].0.error, Some("cut"));

        let answer = client.ask(call(&host));
        server.next().await.1.send_reset(Reason::REFUSED_STREAM);
        assert_eq!(answer.await.unwrap_err().reason(), Some(Reason::REFUSED_STREAM));

        let (answer, mut up) = client.open(call(&host));
        let mut down = server.next().await.1.send_response(head(&[]), false).unwrap();
        send(&mut down, "last").await;
        down.send_trailers(fields(&[("grpc-status", "9")])).unwrap();
        drop(down);
        let end = Ok(Some(fields(&[("grpc-status", "9")])));
        assert_eq!(rest(answer.await.unwrap().into_body()).await, (b"last".into(), end));
        assert_eq!(reset_of(&mut up).await, Reason::NO_ERROR);

        let answer = client.ask(call(&host));
        let _down = server.next().await.1.send_response(head(&[]), false).unwrap();
        let from_app = answer.await.unwrap().into_body();
        server.task.abort();
        assert_eq!(rest(from_app).await.1, Err(Some(Reason::INTERNAL_ERROR)));
    });
}

#[test]
fn calls_wait_for_the_apps_limit_and_cancelled_ones_never_reach_it() {
    run(async {
        let rig = Rig::new().await;
        let (client, host) = (rig.client().await, rig.host());
        let first = client.ask(call(&host));
        let mut server = Server::accept(&rig.app, 1).await;
        let (_, mut respond) = server.next().await;
        let cancelled: Vec<_> = (0..50).map(|_| client.ask(call(&host))).collect();
        let last = client.ask(call(&host).header("x-last", "1"));
        assert!(unless_stalled(server.next()).await.is_none());
        drop(cancelled);
        rig.records(50).await;
        respond.send_response(head(&[("grpc-status", "0")]), true).unwrap();
        let (request, mut respond) = server.next().await;
        assert!(request.headers().contains_key("x-last"));
        respond.send_response(head(&[("grpc-status", "0")]), true).unwrap();
        assert_eq!((status(first).await.0, status(last).await.0), ("0".into(), "0".into()));
    });
}

#[test]
fn a_call_that_nobody_reads_is_bounded_and_delays_no_other() {
    run(async {
        let rig = Rig::new().await;
        let (client, host) = (rig.client().await, rig.host());
        let (_answer, mut up) = client.open(call(&host));
        let mut server = Server::accept(&rig.app, 100).await;
        let (_request, mut respond) = server.next().await;
        let mut down = respond.send_response(head(&[]), false).unwrap();
        for stream in [&mut up, &mut down] {
            assert!(unless_stalled(send(stream, vec![0; 1 << 20])).await.is_none());
        }
        round_trip(&client, &host, async || server.next().await).await;
    });
}

#[test]
fn only_so_many_idle_connections_to_apps_are_kept() {
    run(async {
        let rig = Rig::new().await;
        let (client, mut servers) = (rig.client().await, Vec::new());
        for _ in 0..17 {
            let app = App::new().await;
            round_trip(&client, &app.host("one"), async || {
                servers.push(Server::accept(&app, 100).await);
                servers.last_mut().unwrap().next().await
            })
            .await;
        }
        (&mut servers[0].task).await.unwrap();
        assert!(servers[1..].iter().all(|server| !server.task.is_finished()));
    });
}

#[test]
fn our_refusals_are_grpc_statuses_and_every_call_needs_its_credential() {
    run(async {
        let rig = Rig::new().await;
        let (client, host) = (rig.client().await, rig.host());
        rig.make_private();
        let answer = client.ask(call(&host).header("authorization", format!("Bearer {TOKEN}")));
        let mut server = Server::accept(&rig.app, 100).await;
        let (request, mut respond) = server.next().await;
        assert!(!request.headers().contains_key("authorization"));
        respond.send_response(head(&[("grpc-status", "0")]), true).unwrap();
        assert_eq!(status(answer).await.0, "0");

        let unused = bind().1.port();
        for (ask, code, words) in [
            (call(&host), "16", "no credential"),
            (call("none-1.localhost"), "5", "no sandbox"),
            (call("localhost"), "3", "does not name a sandbox"),
            (call(&format!("two-{unused}.localhost")), "14", "nothing in the sandbox listens"),
            (call(&host).header("x-large", "x".repeat(70_000)), "8", "too large"),
        ] {
            let (status, message) = status(client.ask(ask)).await;
            assert!(status == code && message.contains(words), "{status} {message}");
        }
        let errors: Vec<_> = rig.records(6).await.iter().filter_map(|(record, _)| record.error).collect();
        assert_eq!(
            errors,
            ["unauthorized", "not_found", "invalid_input", "bad_gateway", "headers_too_large"]
        );
    });
}

#[test]
fn a_call_is_told_that_the_agent_or_the_sandbox_has_gone() {
    run(async {
        let mut rig = Rig::new().await;
        let (client, host) = (rig.client().await, rig.app.host("two"));
        let Sandbox { guest, engine } = rig.sandboxes.pop().unwrap();
        drop(engine);
        guest.status().wait_for(|status| !status.connected).await.unwrap();
        let (code, message) = status(client.ask(call(&host))).await;
        assert!(code == "14" && message.contains("agent is not connected"), "{code} {message}");

        guest.remove().await;
        let (code, message) = status(client.ask(call(&host))).await;
        assert!(code == "5" && message.contains("deleted"), "{code} {message}");
    });
}

#[test]
fn the_apps_head_is_bounded_and_rewritten_like_any_other() {
    run(async {
        let rig = Rig::new().await;
        let (client, host) = (rig.client().await, rig.host());
        let answer = client.ask(call(&host));
        let mut server = Server::accept(&rig.app, 100).await;
        server.next().await.1.send_response(head(&[("x-large", &"x".repeat(66_000))]), true).unwrap();
        assert_eq!(status(answer).await.0, "14");

        let answer = client.ask(call(&host));
        let inner = format!("http://127.0.0.1:{}/there", rig.app.port());
        server.next().await.1.send_response(head(&[("location", &inner), ("x-empty", "")]), true).unwrap();
        let outer = format!("https://{host}/there");
        assert_eq!(answer.await.unwrap().headers(), &fields(&[("location", &outer), ("x-empty", "")]));
    });
}

#[test]
fn an_app_that_speaks_something_else_costs_only_the_call() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        let answer = client.ask(call(&rig.host()));
        let mut app = Peer::new(rig.app.socket().await);
        app.send("HTTP/1.1 400 Bad Request\r\n\r\n").await;
        let (code, message) = status(answer).await;
        assert!(code == "14" && message.contains("not valid HTTP/2"), "{code} {message}");

        let answer =
            client.ask(rig.request("POST", "/").header("content-type", "application/grpc-web+proto"));
        let (mut app, head) = rig.app.accept().await;
        assert!(head.starts_with("POST / HTTP/1.1"));
        app.send(EMPTY_OK).await;
        assert_eq!(text(answer).await.0, 200);
    });
}
