//! HTTP/1.0, answers that end with their connection, and messages that are cut short.

use crate::rig::*;

#[test]
fn connection_close_ends_the_connection_after_the_answer() {
    each_mirror(|route, mirror| {
        let mut client = route.dial();
        let answer = client.ask(route.get("/", &["Connection: Close"]) + &route.get("/too-late", &[]));
        assert!(answer.assert_status(200).lists("connection", "close"), "{:?}", answer.fields);
        client.end();
        mirror.assert_saw(&["/"]);
    });
}

#[test]
fn an_old_client_is_closed_unless_it_asks_to_stay() {
    each_mirror(|route, _| {
        let mut client = route.dial();
        for _ in 0..2 {
            let answer = client.ask(route.old_get("/", &["Connection: Keep-Alive"]));
            assert!(answer.assert_status(200).lists("connection", "keep-alive"), "{:?}", answer.fields);
        }
        client.ask(route.old_get("/", &[])).mirrored();
        assert_eq!(client.end(), End::Fin);
    });
}

#[test]
fn an_old_client_needs_no_host() {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(json!({})), Mirror::new());
    let route = site.route(Way::Uri, mirror.port);
    let seen = route.dial().ask(format!("GET {}/ HTTP/1.0\r\n\r\n", route.prefix)).mirrored();
    assert!(seen.line == "GET / HTTP/1.0" || seen.value("host").is_some(), "{}", seen.whole());
}

#[test]
fn an_old_client_gets_neither_chunks_nor_interim_answers() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, route.old_get("/", &["Connection: keep-alive"]));
        served.send(format!("HTTP/1.1 103 Early Hints\r\n\r\n{CHUNKED_OK}2;a=b\r\nhe\r\n"));
        assert_eq!(client.head().assert_status(200).value("transfer-encoding"), None);
        client.expect("he");
        served.send("3\r\nllo\r\n0\r\nX-Sum: 1\r\n\r\n");
        assert_eq!(client.rest(), (b"llo".to_vec(), End::Fin));
    });
}

#[test]
fn an_app_that_closes_after_each_answer_does_not_close_the_client() {
    let heads = ["HTTP/1.0 200 OK", "HTTP/1.1 200 OK\r\nConnection: close"];
    each_case(heads, |head, route, app| {
        let mut client = route.dial();
        for _ in 0..3 {
            client.send(route.post("/", "hi"));
            let (mut served, _) = app.answer(format!("{head}\r\nContent-Length: 2\r\n\r\nok"));
            let answer = client.message();
            assert_eq!((&*answer.line, &*answer.text()), ("HTTP/1.1 200 OK", "ok"));
            served.end();
        }
    });
}

#[test]
fn an_answer_may_end_with_its_connection() {
    let body = noise(1, 1 << 20);
    each_way(|route, app| {
        for (version, length) in [("1.0", body.len()), ("1.1", 5), ("1.1", 0)] {
            let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
            let answer = [format!("HTTP/{version} 200 OK\r\n\r\n").as_bytes(), &body[..length]].concat();
            std::thread::spawn(move || _ = served.send(answer));
            let answer = client.message();
            assert!(answer.body == body[..length]);
            assert!(answer.lists("transfer-encoding", "chunked") || answer.lists("connection", "close"));
        }
    });
}

#[test]
fn a_cut_answer_never_looks_whole() {
    let sized = "HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhello".to_owned();
    let chunked = ["5\r\nhel", "5\r\nhello\r\n", "5\r\nhello\r\n0\r\n", "5\r\nhello\r\n0\r\nX-Sum: 1\r\n"];
    let answers = chunked.map(|body| format!("{CHUNKED_OK}{body}")).into_iter().chain([sized]);
    let cases = answers.flat_map(|answer| [(answer.clone(), End::Fin), (answer, End::Reset)]);
    let cases = cases.chain([("HTTP/1.1 200 OK\r\n\r\nhello".to_owned(), End::Reset)]);
    let cases = cases.flat_map(|(answer, end)| [(answer.clone(), end, "1.1"), (answer, end, "1.0")]);
    each_case(cases, |(answer, end, version), route, app| {
        let request = if version == "1.0" { route.old_get("/", &[]) } else { route.get("/", &[]) };
        let (mut client, mut served, _) = app.open(route, request);
        served.send(answer);
        let head = client.head();
        if end == End::Reset {
            served.reset()
        } else {
            drop(served)
        }
        assert!(client.try_body(head).is_err());
    });
}

#[test]
fn the_bytes_before_a_cut_are_delivered() {
    each_way(|route, app| {
        let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
        served.send("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhello").finish();
        client.head().assert_status(200);
        assert_eq!(client.rest().0, b"hello");
    });
}

#[test]
fn a_cut_request_never_looks_whole() {
    let bodies =
        [("Content-Length: 10", "hello"), (CHUNKED, "5\r\nhello\r\n"), (CHUNKED, "5\r\nhello\r\n0\r\n")];
    let cases = bodies.into_iter().flat_map(|body| [(body, End::Fin), (body, End::Reset)]);
    each_case(cases, |((framing, body), end), route, app| {
        let (mut client, mut served, seen) = app.open(route, route.head("POST", "/", &[framing]) + body);
        if end == End::Reset {
            client.reset()
        } else {
            _ = client.finish()
        }
        assert!(served.try_body(seen).is_err());
    });
}

#[test]
fn a_client_that_has_finished_sending_still_gets_its_answer() {
    each_way(|route, app| {
        let (mut client, mut served, seen) = app.open(route, route.post("/", "hello"));
        client.finish();
        assert_eq!(served.body(seen).text(), "hello");
        assert_eq!(served.end(), End::Fin);
        served.send(OK);
        client.message().assert_ok("ok");
        assert_eq!(client.end(), End::Fin);
    });
}

#[test]
fn half_a_head_reaches_no_app() {
    each_way(|route, app| {
        let mut client = route.dial();
        client.send(route.get("/", &[]).trim_end()).finish();
        if let Ok(answer) = client.try_message() {
            answer.assert_status(400);
        }
        assert!(!app.has_caller());
    });
}
