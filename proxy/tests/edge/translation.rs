//! What an app sees of an HTTP/2 request, and a client of its HTTP/1.1 answer.

use std::future::poll_fn;

use h2::Reason;
use ringway_http::Door;

use crate::app::{App, CHUNKED_OK, EMPTY_OK, Peer};
use crate::client::{Client, dial, fields, finish, request, reset_of, rest, send, text};
use crate::rig::{Rig, TOKEN, bind, run};

#[test]
fn the_target_passes_byte_for_byte_and_cookie_crumbs_are_joined() {
    run(async {
        let (rig, app) = (Rig::new().await, App::new().await);
        let (host, target) = (app.host("one"), "//a%2Fb/../%7e;x/./{é}?q=%20+&&=?");
        app.mirror();
        for (client, scheme) in [(rig.client().await, "https"), (rig.clear_client().await, "http")] {
            let ask = request("GET", &host, target).header("cookie", "a=1").header("x-twice", "1");
            let ask = ask.header("cookie", "b=2").header("x-twice", "2").header("host", &host);
            let expected = format!(
                "GET {target} HTTP/1.1\r\nhost: {host}\r\ncookie: a=1; b=2\r\nx-twice: 1\r\nx-twice: 2\r\n\
                 X-Forwarded-For: 127.0.0.1\r\nX-Forwarded-Host: {host}\r\nX-Forwarded-Proto: {scheme}\r\n\r\n"
            );
            assert_eq!(text(client.ask(ask)).await, (200, expected));
        }
    });
}

#[test]
fn one_connection_reaches_many_sandboxes_and_each_stream_is_authorised() {
    run(async {
        let (rig, app) = (Rig::new().await, App::new().await);
        let (client, hosts) = (rig.client().await, ["one", "two", "none"].map(|name| app.host(name)));
        app.mirror();
        rig.make_private();
        let cases = [(0, TOKEN, 200), (1, "", 200), (0, "wrong", 401), (2, TOKEN, 404)];
        for _ in 0..5 {
            let answers: Vec<_> = (cases.iter().cycle().take(200).enumerate())
                .map(|(index, &(host, token, status))| {
                    let ask = request("GET", &hosts[host], &format!("/{index}"));
                    (client.ask(ask.header("opensandbox-secure-access", token)), index, host, status)
                })
                .collect();
            for (answer, index, host, expected) in answers {
                let (status, body) = text(answer).await;
                assert_eq!(status, expected);
                let start = format!("GET /{index} HTTP/1.1\r\nhost: {}\r\n", hosts[host]);
                assert!(body.starts_with(if status == 200 { &start } else { "{\"error\"" }), "{body}");
            }
        }
    });
}

#[test]
fn trailers_pass_both_ways_and_fields_of_one_hop_do_not() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        let ask = rig.request("POST", "/").header("content-length", 4).header("trailer", "x-sum");
        let (answer, mut body) = client.open(ask.header("te", "trailers"));
        send(&mut body, "data").await;
        body.send_trailers(fields(&[("x-sum", "1")])).unwrap();

        let (mut app, head) = rig.app.accept().await;
        assert!(head.contains("te: trailers\r\n") && !head.contains("content-length"), "{head}");
        assert_eq!(app.chunks().await, (b"data".into(), "x-sum: 1\r\n\r\n".into()));
        app.send("HTTP/1.1 200 OK\r\nConnection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\n").await;
        app.send("Set-Cookie: a=1\r\nSet-Cookie: b=2\r\nTransfer-Encoding: chunked\r\n\r\n").await;
        app.send("2;x=y\r\nab\r\n1\r\nc\r\n0\r\nX-Sum: 2\r\nKeep-Alive: 1\r\n\r\n").await;
        let (head, body) = answer.await.unwrap().into_parts();
        assert_eq!(head.headers, fields(&[("set-cookie", "a=1"), ("set-cookie", "b=2")]));
        assert_eq!(rest(body).await, (b"abc".into(), Ok(Some(fields(&[("x-sum", "2")])))));
    });
}

#[test]
fn interim_answers_pass() {
    run(async {
        let rig = Rig::new().await;
        let ask = rig.request("PUT", "/").header("expect", "100-continue").header("content-length", 4);
        let (mut answer, mut body) = rig.client().await.open(ask);
        let (mut app, _) = rig.app.accept().await;
        app.send("HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n").await;
        for (status, expected) in [(103, fields(&[("link", "</a.css>")])), (100, fields(&[]))] {
            let interim = poll_fn(|cx| answer.poll_informational(cx)).await.unwrap().unwrap();
            assert_eq!((interim.status().as_u16(), interim.headers()), (status, &expected));
        }
        send(&mut body, "data").await;
        finish(&mut body);
        assert_eq!(app.take(4).await, b"data");
        app.send(EMPTY_OK).await;
        assert_eq!(text(answer).await.0, 200);
    });
}

#[test]
fn every_framing_of_an_answer_ends_its_stream() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        for (method, answer, status, body) in [
            ("HEAD", "200 OK\r\nContent-Length: 9\r\n\r\n", 200, ""),
            ("HEAD", "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", 200, ""),
            ("GET", "204 No Content\r\n\r\n", 204, ""),
            ("GET", "304 Not Modified\r\nContent-Length: 9\r\n\r\n", 304, ""),
            ("GET", "200 OK\r\n\r\nuntil the close", 200, "until the close"),
            ("POST", "418 \r\nContent-Length: 3\r\n\r\ntea", 418, "tea"),
        ] {
            let asked = client.ask(rig.request(method, "/"));
            let (mut app, head) = rig.app.accept().await;
            assert_eq!(head.contains("content-length: 0\r\n"), method == "POST");
            app.send(format!("HTTP/1.1 {}", answer.replacen("\r\n", "\r\nConnection: close\r\n", 1))).await;
            drop(app);
            assert_eq!(text(asked).await, (status, body.into()));
        }
    });
}

#[test]
fn a_transfer_coding_that_http2_cannot_name_is_refused() {
    run(async {
        let rig = Rig::new().await;
        let answer = rig.client().await.ask(rig.request("GET", "/").header("accept", "text/html"));
        let (mut app, _) = rig.app.accept().await;
        app.send(CHUNKED_OK.replace("chunked", "gzip, chunked")).await;
        let (status, body) = text(answer).await;
        assert!(status == 502 && body.contains("<html") && body.contains("Content-Encoding"), "{body}");
        let record = &rig.records(1).await[0].0;
        assert_eq!((record.status, record.error), (Some(502), Some("bad_gateway")));
    });
}

#[test]
fn an_early_refusal_stops_the_upload_and_an_early_acceptance_does_not() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        let (answer, mut body) = client.open(rig.request("POST", "/"));
        let (mut app, _) = rig.app.accept().await;
        app.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno").await;
        assert_eq!(text(answer).await, (413, "no".into()));
        assert_eq!(reset_of(&mut body).await, Reason::NO_ERROR);

        let (answer, mut body) = client.open(rig.request("POST", "/"));
        let (mut app, _) = rig.app.accept().await;
        app.send(EMPTY_OK).await;
        assert_eq!(text(answer).await.0, 200);
        send(&mut body, "late").await;
        finish(&mut body);
        assert_eq!(app.chunks().await.0, b"late");
    });
}

#[test]
fn a_body_that_belies_its_length_smuggles_nothing() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        let smuggled = format!("xGET /smuggled HTTP/1.1\r\nHost: {}\r\n\r\n", rig.host());
        for length in [1, 1000] {
            let (answer, mut body) = client.open(rig.request("POST", "/").header("content-length", length));
            let (mut app, _) = rig.app.accept().await;
            body.send_data(smuggled.clone().into(), true).unwrap();
            assert_eq!(answer.await.unwrap_err().reason(), Some(Reason::PROTOCOL_ERROR));
            assert_eq!(app.rest().await.0, b"");
        }
    });
}

#[test]
fn a_second_name_and_a_plain_connect_are_refused() {
    run(async {
        let rig = Rig::new().await;
        let client = rig.client().await;
        for ask in [
            rig.request("GET", "/").header("host", rig.app.host("two")),
            request("GET", &format!("user@{}", rig.host()), "/"),
            http::Request::connect(format!("{}:80", rig.host())),
            rig.request("CONNECT", "/").extension(h2::ext::Protocol::from("other")),
        ] {
            let (status, body) = text(client.ask(ask)).await;
            assert!(status == 400 && body.contains("invalid_input"), "{status} {body}");
        }
    });
}

#[test]
fn a_client_of_a_sandboxs_own_port_stays_on_its_core_and_ends_with_it() {
    run(async {
        let mut rig = Rig::new().await;
        let (sandbox, (listener, address)) = (rig.sandboxes.pop().unwrap(), bind());
        let place = sandbox.guest.place();
        rig.web.listen(listener, Door::Own { id: "two".into(), place, port: None }).await.unwrap();
        let mut clients = Vec::new();
        for _ in 0..2 {
            clients.push(Client::on(dial(address).await).await);
            assert_eq!(text(clients.last().unwrap().ask(request("GET", "host", "/stray"))).await.0, 400);
        }
        assert!(rig.records(2).await.iter().all(|(_, thread)| thread.ends_with(&place.core.to_string())));

        let answer = clients[0].ask(request("GET", "host", &format!("/proxy/{}/x", rig.app.port())));
        let (_app, head) = rig.app.accept().await;
        assert!(head.starts_with("GET /x "));
        let mut idle = Peer::new(dial(address).await);
        idle.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await;
        idle.take(1).await;
        sandbox.guest.remove().await;
        assert!(answer.await.is_err());
        assert!(idle.rest().await.1.is_some());
    });
}
