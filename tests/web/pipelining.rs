//! Many requests on one connection: each is routed and authorised afresh, and answered in order.

use crate::rig::*;

#[test]
fn pipelined_requests_are_answered_in_order() {
    each_mirror(|route, _| {
        let request = |number: usize| match (format!("/{number}"), number % 3) {
            (target, 0) => route.get(&target, &[]),
            (target, 1) => route.post(&target, &"x".repeat(number * 20)),
            (target, _) => route.head("PUT", &target, &[CHUNKED]) + "2\r\nhi\r\n0\r\n\r\n",
        };
        let (requests, mut client) = (String::from_iter((0..300).map(request)), route.dial());
        let mut writer = client.writer();
        std::thread::spawn(move || _ = writer.send(requests).finish());
        for number in 0..300 {
            let seen = client.message().mirrored();
            assert_eq!(
                (seen.target(), seen.body.len()),
                (&*format!("/{number}"), [0, number * 20, 2][number % 3])
            );
        }
        assert_eq!(client.end(), End::Fin);
    });
}

#[test]
fn an_app_never_sees_the_request_that_follows_its_own() {
    let rig = Rig::new();
    let (site, second) = (rig.site(json!({})), Mirror::new());
    for (framing, body) in [("Content-Length: 5", "hello"), (CHUNKED, "5\r\nhello\r\n0\r\n\r\n")] {
        for way in WAYS {
            let first = App::new();
            let route = site.route(way, first.port);
            let (mut client, mut served, seen) = first.open(&route, route.head("POST", "/", &[framing]));
            client.send(body.to_owned() + &site.route(way, second.port).get("/secret", &[]));
            assert_eq!(served.body(seen).text(), "hello");
            served.send(OK).finish();
            client.message().assert_ok("ok");
            assert_eq!(client.message().mirrored().target(), "/secret");
            served.end();
        }
    }
}

#[test]
fn one_connection_visits_sandboxes_on_different_cores() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let names = ["a", "b", "c"];
    let sites = names.map(|name| rig.named(name, json!({})));
    for ways in [&[Way::Host, Way::Header, Way::Uri][..], &[Way::Expose]] {
        let route = |number: usize| sites[number % 3].route(ways[number / 3 % ways.len()], NAMED_PORT);
        let mut client = route(0).dial();
        for batch in [1, 60] {
            for first in (0..60).step_by(batch) {
                client.send(String::from_iter(
                    (first..first + batch).map(|number| route(number).get("/", &[])),
                ));
                for number in first..first + batch {
                    let answer = client.message();
                    assert!(
                        answer.assert_status(200).text().starts_with(names[number % 3]),
                        "{}",
                        answer.text()
                    );
                }
            }
        }
    }
}

#[test]
fn a_body_follows_its_head_to_another_core() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let (sites, mirror) = ([rig.site(json!({})), rig.site(json!({}))], Mirror::new());
    let bodies = Vec::from_iter((0..20).map(|number| number.to_string().repeat(number * 3000)));
    let request =
        |(number, body): (usize, &String)| sites[number % 2].route(Way::Host, mirror.port).post("/", body);
    let (requests, mut client) =
        (String::from_iter(bodies.iter().enumerate().map(request)), Wire::dial(rig.gateway));
    let mut writer = client.writer();
    std::thread::spawn(move || _ = writer.send(requests).finish());
    for body in bodies {
        assert!(client.message().mirrored().text() == body);
    }
}

#[test]
fn a_refusal_takes_its_turn_and_lends_no_credential() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let (open, private) = (rig.site(json!({})), rig.site(json!({ "secure_access": true })));
    let (mirror, vacancy) = (Mirror::new(), Vacancy::new());
    let bearer = format!("Authorization: Bearer {}", private.token());
    for way in [Way::Host, Way::Header, Way::Uri, Way::Expose] {
        let (open_route, private_route) = (open.route(way, mirror.port), private.route(way, mirror.port));
        let turns = [
            (private_route.get("/1", &[&bearer]), 200),
            (private_route.get("/refused", &[]), 401),
            (open_route.get("/2", &[]), 200),
            (open.route(way, vacancy.port).get("/", &[]), 502),
            (open_route.get("/", &[]).replace(open.id(), "nobody"), 404),
            (private_route.get("/3", &[&bearer]), 200),
        ];
        let mut client = open_route.dial();
        client.send(String::from_iter(turns.iter().map(|turn| &*turn.0)));
        for (_, status) in turns {
            client.message().assert_status(status);
        }
        mirror.assert_saw(&["/1", "/2", "/3"]);
    }
}

#[test]
fn the_body_of_a_refused_request_is_never_taken_for_a_request() {
    let rig = Rig::new();
    let (open, private) = (rig.site(json!({})), rig.site(json!({ "secure_access": true })));
    let (mirror, vacancy) = (Mirror::new(), Vacancy::new());
    for way in [Way::Host, Way::Uri, Way::Expose] {
        let inner = open.route(way, mirror.port).get("/inner", &[]);
        for (route, status) in [(private.route(way, mirror.port), 401), (open.route(way, vacancy.port), 502)]
        {
            let sized = route.head("POST", "/", &[&format!("Content-Length: {}", inner.len())]);
            let chunked = format!("{}{:x}\r\n", route.head("POST", "/", &[CHUNKED]), inner.len());
            for (head, waits) in [(&sized, false), (&sized, true), (&chunked, false), (&chunked, true)] {
                let mut client = route.dial();
                client.ask(if waits { head.clone() } else { head.clone() + &inner }).assert_status(status);
                client.offer(if waits { &*inner } else { "" });
                let _ = client.socket().shutdown(std::net::Shutdown::Write);
                client.end();
            }
        }
    }
    mirror.assert_saw(&[]);
}

#[test]
fn an_api_connection_mixes_calls_and_exposed_requests() {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(json!({})), Mirror::new());
    let (api, exposed) = (Route::to(rig.daemon.api.address()), site.route(Way::Expose, mirror.port));
    let preview = json!({ "sandbox": site.id(), "port": 80 }).to_string();
    let turns = [
        (api.get("/v1/health", &[]), "\"sandboxes\":1"),
        (exposed.post("/a", "hello"), "POST /a "),
        (api.post("/v1/preview", &preview), "expires_unix"),
        (exposed.get("/b", &[]), "GET /b "),
        (exposed.get("/../../../../health", &[]), "GET /../../../../health "),
        (api.get("/v1/health", &[]), "\"sandboxes\":1"),
    ];
    let mut client = api.dial();
    for (request, wanted) in &turns {
        assert!(client.ask(request).text().contains(wanted), "{request}");
    }
    client.send(String::from_iter(turns.iter().map(|turn| &*turn.0)));
    for (request, wanted) in &turns {
        assert!(client.message().text().contains(wanted), "{request}");
    }
    let from_a_page = api.get("/v1/sandboxes", &[&format!("Origin: {}", api.origin())]);
    client.ask(exposed.get("/", &[])).mirrored();
    client.ask(from_a_page).assert_error(403, "forbidden");
}
