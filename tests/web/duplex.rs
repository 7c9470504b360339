//! Answers that start, or end, before their request has.

use crate::rig::*;
use crate::support::wait_for;

const UPLOAD_BYTES: usize = 32 << 20;
const TOO_LARGE: &str = "HTTP/1.1 413 Too Large\r\nContent-Length: 4\r\n\r\nless";

fn upload_head(route: &Route) -> String {
    route.head("PUT", "/", &[&format!("Content-Length: {UPLOAD_BYTES}")])
}

#[test]
fn an_early_answer_reaches_a_client_that_is_still_uploading() {
    each_way(|route, app| {
        for app_closes in [false, true] {
            let (mut client, mut served, _) = app.open(route, upload_head(route));
            let mut writer = client.writer();
            let upload = std::thread::spawn(move || writer.offer(vec![b'x'; UPLOAD_BYTES]));
            served.take(100_000);
            served.send(TOO_LARGE);
            // With bytes unread, closing is a reset.
            let served = (!app_closes).then_some(served);
            assert_eq!(client.message().assert_status(413).text(), "less");
            drop(served);
            upload.join().unwrap();
        }
    });
}

#[test]
fn an_early_answer_reaches_a_client_that_reads_only_after_its_upload() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, upload_head(route));
        served.send(TOO_LARGE);
        std::thread::spawn(move || served.rest());
        client.send(vec![b'x'; UPLOAD_BYTES]).message().assert_status(413);
    });
}

/// The app is gone and the client is stuck writing, so nobody makes room for the answer's last bytes.
#[test]
fn an_early_answer_that_fills_the_socket_reaches_a_client_that_reads_only_after_its_upload() {
    let rig = Rig::new();
    let (site, app) = (rig.site(json!({})), App::new());
    let route = site.route(Way::Host, app.port).narrow();
    let (mut client, mut answers) = (route.dial(), 0);
    let bytes = |kind| rig.daemon.metric(&format!("ringway_{kind}_bytes_total"));

    // The kernel chooses how much a socket holds, so each upload ends at once until an answer does not fit.
    let served = wait_for("the socket is full", || {
        let before = bytes("direct");
        client.send(route.head("PUT", "/", &[CHUNKED]));
        let mut served = app.accept();
        served.head();
        served.send(ok([b'y'; 50_000]));
        answers += 1;
        eventually("the proxy has the answer", || bytes("direct") + bytes("spilled") >= before + 50_000);
        if bytes("spilled") > 0 {
            return Some(served);
        }
        client.send("0\r\n\r\n");
        served.expect("0\r\n\r\n");
        served.finish().end();
        None
    });
    served.reset();
    client.send(chunk(vec![b'x'; UPLOAD_BYTES]));
    for _ in 0..answers {
        assert_eq!(client.message().assert_status(200).body.len(), 50_000);
    }
}

#[test]
fn an_app_that_answers_first_still_gets_the_whole_upload() {
    let body = noise(1, 4 << 20);
    each_way(|route, app| {
        let request = route.head("PUT", "/", &[&format!("Content-Length: {}", body.len())]);
        let (mut client, mut served, _) = app.open(route, request);
        served.send("HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n");
        client.message().assert_status(202);
        std::thread::scope(|scope| {
            scope.spawn(|| client.offer(&body));
            served.expect(&body);
        });
    });
}

#[test]
fn the_rest_of_an_upload_is_never_taken_for_a_request() {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(json!({})), Mirror::new());
    for way in WAYS {
        for app_closes in [false, true] {
            let (app, inner) = (App::new(), site.route(way, mirror.port).get("/inner", &[]));
            let route = site.route(way, app.port);
            let request = route.head("PUT", "/", &[&format!("Content-Length: {}", inner.len())]);
            let (mut client, mut served, _) = app.open(&route, request);
            served.send(TOO_LARGE);
            let _served = (!app_closes).then_some(served);
            client.message().assert_status(413);
            client.offer(inner);
            let _ = client.socket().shutdown(std::net::Shutdown::Write);
            client.end();
        }
    }
    mirror.assert_saw(&[]);
}

#[test]
fn a_request_and_its_answer_take_turns() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, route.head("POST", "/", &[CHUNKED]));
        served.send(CHUNKED_OK);
        client.head().assert_status(200);
        for round in 0..20 {
            client.send(chunk(format!("ping {round}")));
            let ping = served.chunk();
            served.send(chunk(ping));
            assert_eq!(client.chunk(), format!("ping {round}").as_bytes());
        }
        client.send("0\r\n\r\n");
        served.expect("0\r\n\r\n");
        served.send("0\r\n\r\n");
        client.expect("0\r\n\r\n");
    });
}

#[test]
fn a_large_body_is_echoed_while_it_is_sent() {
    let body = noise(2, UPLOAD_BYTES);
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, upload_head(route));
        let mut writer = client.writer();
        std::thread::scope(|scope| {
            scope.spawn(|| _ = writer.send(&body));
            scope.spawn(|| {
                served.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {UPLOAD_BYTES}\r\n\r\n"));
                for _ in 0..UPLOAD_BYTES >> 16 {
                    let block = served.take(1 << 16);
                    served.send(block);
                }
            });
            client.head().assert_status(200);
            client.expect(&body);
        });
    });
}
