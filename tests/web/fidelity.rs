//! What the client sent is what the app gets, and the other way round.

use crate::rig::*;

#[test]
fn a_target_is_neither_decoded_nor_encoded_nor_tidied() {
    let targets = [
        "/",
        "/@vite/client?v=1&t=2",
        "/a%2Fb%2fc%20d%25%00%zz%?x=%25+1&y=a%2Cb&z&&=",
        "//a///b//",
        "/a/./b/../../../c/%2e%2e/",
        "/a;jsessionid=1,2/b:c@d!$&'()*+=~",
        "/[slug]/{a}|^`?q=[1]&r={\"a\":1}",
        "/?",
        "/??a?b/../c",
        "/?token=the-apps&token=&xtoken=rw1.a&next=%2F%3Ftoken%3Drw1.a",
        "/http://example.test/",
        "/status.ok/x",
        "/v1/sandboxes",
        "/proxy/1/",
    ];
    each_mirror(|route, _| {
        let mut client = route.dial();
        for target in targets {
            assert_eq!(client.ask(route.get(target, &[])).mirrored().line, format!("GET {target} HTTP/1.1"));
        }
    });
}

#[test]
fn a_target_may_hold_raw_utf_8() {
    each_mirror(|route, _| {
        let seen = route.seen("/café?q=日本", &[]);
        assert_eq!(
            Vec::from_iter(seen.target().chars().map(|letter| letter as u8)),
            "/café?q=日本".as_bytes()
        );
    });
}

#[test]
fn any_method_passes_with_or_without_a_body() {
    let methods =
        ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "PROPFIND", "M-SEARCH", "get", "PRIZE"];
    each_mirror(|route, _| {
        let mut client = route.dial();
        for method in methods {
            let seen = client.ask(route.head(method, "/", &[])).mirrored();
            assert_eq!(seen.line, format!("{method} / HTTP/1.1"));
            assert_eq!((seen.value("content-length"), seen.value("transfer-encoding")), (None, None));
            assert_eq!(
                client.ask(route.head(method, "/", &["Content-Length: 2"]) + "hi").mirrored().text(),
                "hi"
            );
        }
    });
}

const ODD_FIELDS: [&str; 9] = [
    "x-lower: a",
    "X-UPPER: B",
    "x-MiXeD_under.dot: \"a,  b\";\tc",
    "X-Twice: 1",
    "X-Empty: ",
    "x-twice: 2",
    "ETag: W/\"1\"",
    "Content-Encoding: br",
    "X-Content-Length: 7",
];

#[track_caller]
fn assert_has_in_order(message: &Message, wanted: &[&str]) {
    let kept = message.fields.iter().filter(|field| wanted.contains(&field.as_str()));
    assert_eq!(Vec::from_iter(kept), wanted, "{:?}", message.fields);
}

#[test]
fn request_fields_keep_their_case_order_and_repeats() {
    let cookies =
        ["Cookie: a=1;b=2;  c=\"x y\"", "cookie: d=4", "Authorization: Basic YTpi", "Range: bytes=0-1"];
    let fields = [&ODD_FIELDS[..], &cookies].concat();
    each_mirror(|route, _| assert_has_in_order(&route.seen("/", &fields), &fields));
}

#[test]
fn answer_fields_keep_their_case_order_and_repeats() {
    let cookies =
        ["Set-Cookie: a=1; Expires=Wed, 01 Jan 2031 00:00:00 GMT", "set-cookie: b=2; Path=/", "Server: app"];
    let fields = [&ODD_FIELDS[..], &cookies].concat();
    each_way(|route, app| assert_has_in_order(&app.relayed(route, "200 OK", &fields), &fields));
}

#[test]
fn field_values_may_hold_bytes_that_are_not_text() {
    each_way(|route, app| {
        let head = route.get("/", &[]);
        let request = [&head.as_bytes()[..head.len() - 2], b"X-Name: \xe9\xff\x80\r\n\r\n"].concat();
        let (mut client, mut served, seen) = app.open(route, request);
        assert_eq!(seen.value("x-name"), Some("\u{e9}\u{ff}\u{80}"));
        served.send(b"HTTP/1.1 200 Tr\xe8s bien\r\nX-Name: \xfe\r\nContent-Length: 0\r\n\r\n");
        let answer = client.message();
        assert_eq!((&*answer.line, answer.value("x-name")), ("HTTP/1.1 200 Tr\u{e8}s bien", Some("\u{fe}")));
    });
}

#[test]
fn any_status_passes_with_its_reason() {
    let statuses =
        ["200 ", "206 Partial Content", "299 Odd  one", "404 Gone fishing", "502 The app's own", "599 x"];
    each_case(statuses, |status, route, app| {
        let answer = app.relayed(route, status, &[]);
        assert_eq!(answer.line, format!("HTTP/1.1 {status}"));
        assert_eq!(answer.value("ringway-error"), None);
    });
}

#[test]
fn a_status_line_may_lack_its_reason() {
    each_way(|route, app| _ = app.relayed(route, "200", &[]).assert_status(200));
}

#[test]
fn fields_of_one_hop_stop_at_the_proxy() {
    let fields =
        ["Connection: keep-alive, X-Hop", "X-Hop: 1", "Keep-Alive: timeout=9", "Proxy-Connection: close"];
    each_mirror(|route, _| {
        let seen = route.seen("/", &fields);
        for name in ["x-hop", "keep-alive", "proxy-connection"] {
            assert_eq!(seen.value(name), None, "{name}");
        }
    });
    each_way(|route, app| {
        let answer =
            app.relayed(route, "200 OK", &["Connection: X-Hop", "X-Hop: 1", "Keep-Alive: timeout=9"]);
        assert_eq!((answer.value("x-hop"), answer.value("keep-alive")), (None, None));
    });
}

#[test]
fn an_app_that_expects_its_prefix_keeps_it() {
    Rig::new().each_mirror(json!({ "keep_prefix": true }), |route, _| {
        assert_eq!(route.seen("/a%2Fb?c", &[]).target(), format!("{}/a%2Fb?c", route.prefix));
    });
}
