//! `Expect`, interim answers, and final answers that have no body.

use crate::rig::*;

const EXPECTING: [&str; 2] = ["Expect: 100-continue", "Content-Length: 5"];

#[test]
fn the_app_decides_whether_the_client_may_continue() {
    each_way(|route, app| {
        let (mut client, mut served, seen) = app.open(route, route.head("PUT", "/", &EXPECTING));
        assert_eq!(seen.value("expect"), Some("100-continue"));
        served.send("HTTP/1.1 100 Go on\r\n\r\n");
        assert_eq!(client.head().line, "HTTP/1.1 100 Go on");
        client.send("hello");
        served.expect("hello");
        served.send(OK);
        client.message().assert_ok("ok");
    });
}

#[test]
fn a_client_need_not_wait_to_continue() {
    each_mirror(|route, _| {
        assert_eq!(route.dial().ask(route.head("PUT", "/", &EXPECTING) + "hello").mirrored().text(), "hello");
    });
}

#[test]
fn a_refused_expectation_leaves_no_half_request_for_the_next_client() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, route.head("PUT", "/", &EXPECTING));
        served.send("HTTP/1.1 417 No\r\nContent-Length: 0\r\n\r\n");
        client.message().assert_status(417);
        app.relayed(route, "200 OK", &[]).assert_status(200);
        drop(client);
        served.end();
    });
}

#[test]
fn the_proxys_own_refusal_does_not_wait_for_the_expected_body() {
    let rig = Rig::new();
    let (open, private, vacancy) =
        (rig.site(json!({})), rig.site(json!({ "secure_access": true })), Vacancy::new());
    for way in WAYS {
        open.route(way, vacancy.port).call("PUT", "/", &EXPECTING).assert_error(502, "bad_gateway");
        private.route(way, vacancy.port).call("PUT", "/", &EXPECTING).assert_error(401, "unauthorized");
    }
}

#[test]
fn interim_answers_leave_as_they_arrive() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        for status in [103, 102, 100, 199, 103] {
            served.send(format!("HTTP/1.1 {status} Wait\r\nLink: </{status}.css>\r\n\r\n"));
            assert_eq!(client.head().assert_status(status).value("link"), Some(&*format!("</{status}.css>")));
        }
        served.send(OK);
        client.message().assert_ok("ok");
    });
}

#[test]
fn an_answer_with_no_body_ends_with_its_head_whatever_its_fields_say() {
    let cases = [
        ("HEAD", "200 OK", "Content-Length: 1000\r\n"),
        ("HEAD", "200 OK", "Transfer-Encoding: chunked\r\n"),
        ("HEAD", "404 Not Found", ""),
        ("GET", "204 No Content", ""),
        ("DELETE", "204 No Content", "Content-Length: 0\r\n"),
        ("GET", "304 Not Modified", ""),
        ("GET", "304 Not Modified", "Content-Length: 1000\r\n"),
        ("GET", "304 Not Modified", "Transfer-Encoding: chunked\r\n"),
    ];
    each_case(cases, |(method, status, framing), route, app| {
        let (mut client, mut served, _) = app.open(route, route.head(method, "/", &[]));
        served.send(format!("HTTP/1.1 {status}\r\n{framing}\r\n"));
        let answer = client.head();
        assert_eq!(answer.line, format!("HTTP/1.1 {status}"));
        assert_eq!(answer.value("content-length") == Some("1000"), framing.contains("1000"));

        let elsewhere = route.with_host(&route.address.to_string());
        client.ask(elsewhere.get("/status.ok", &[])).assert_status(200);
    });
}

#[test]
fn the_proxys_own_answers_to_head_have_no_body() {
    let rig = Rig::new();
    let (site, vacancy, gateway) = (rig.site(json!({})), Vacancy::new(), rig.bare_route());
    let cases = [
        (gateway.head("HEAD", "/status.ok", &[]), 200),
        (gateway.head("HEAD", "/nobody/80/", &[]), 404),
        (gateway.head("HEAD", "/nobody/80/", &[BROWSER]), 404),
        (site.route(Way::Host, vacancy.port).head("HEAD", "/", &[]), 502),
        (site.route(Way::Host, vacancy.port).head("HEAD", "/", &[BROWSER]), 502),
    ];
    for (request, status) in cases {
        let mut client = gateway.dial();
        client.send(request).finish().head().assert_status(status);
        client.end();
    }
}
