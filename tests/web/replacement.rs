//! Connections and credentials belong to one lifetime of a sandbox, not to its name.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::rig::*;

const ROUNDS: usize = 3;
const SHARED_WAYS: [Way; 4] = [Way::Host, Way::Header, Way::Uri, Way::Expose];

#[test]
fn a_kept_connection_reaches_each_new_sandbox_of_a_name() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let mut clients = Vec::new();
    for round in 0..ROUNDS {
        let site = rig.named(&format!("life-{round}"), json!({ "id": "web" }));
        let routes = SHARED_WAYS.map(|way| site.route(way, NAMED_PORT));
        if clients.is_empty() {
            clients.extend(routes.iter().map(Route::dial));
        }
        for (client, route) in clients.iter_mut().zip(&routes) {
            let answer = client.ask(route.get("/", &[]));
            assert!(answer.text().starts_with(&format!("life-{round} ")), "{}", answer.whole());
        }
        site.sandbox.delete();
        for (client, route) in clients.iter_mut().zip(&routes) {
            client.ask(route.get("/", &[])).assert_error(404, "not_found");
        }
        // Takes the core that the next lifetime would have had.
        rig.daemon.create(json!({ "runtime": "attach" }));
    }
}

#[test]
fn a_sandboxs_own_port_and_its_clients_end_with_it() {
    let rig = Rig::new();
    for _ in 0..ROUNDS {
        let site = rig.named("app", json!({ "id": "web" }));
        let route = site.route(Way::ProxyPort, NAMED_PORT);
        let (mut idle, mut halfway) = (route.dial(), route.dial());
        halfway.ask(route.get("/", &[]) + "GET /proxy").assert_status(200);
        idle.ask(route.get("/", &[])).assert_status(200);
        site.sandbox.delete();
        idle.end();
        halfway.end();
    }
}

#[test]
fn no_credential_outlives_its_sandbox() {
    let rig = Rig::new();
    let mut former: Vec<(Route, String)> = Vec::new();
    for _ in 0..ROUNDS {
        let site = rig.named("app", json!({ "id": "web", "secure_access": true }));
        for (route, target) in former.drain(..) {
            let answer = route.fetch(&target, &[]);
            assert!(matches!(answer.status(), 401 | 403), "{}", answer.whole());
        }
        let route = site.route(Way::Host, NAMED_PORT);
        former = vec![
            (route.with_field(&format!("Authorization: Bearer {}", site.token())), "/".into()),
            (route.with_field(&site.cookie(NAMED_PORT, 600)), "/".into()),
            (site.signed(NAMED_PORT, 600), "/".into()),
            (route, format!("/?{}", site.link(NAMED_PORT, 600))),
        ];
        for (route, target) in &former {
            route.fetch(target, &[]).assert_status(200);
        }
        site.sandbox.delete();
    }
}

/// Starts an exchange of each kind on each way, calls `lose`, and asserts that none hangs or looks whole.
fn assert_exchanges_end(site: &mut Site, lose: impl FnOnce(&mut Site)) {
    let app = App::new();
    let exchanges = site.routes(app.port).map(|route| {
        let unanswered = app.open(&route, route.post("/", "hi"));
        let begun =
            [(route.get("/", &[]), "HTTP/1.1 200 OK\r\n\r\n"), (route.get("/", &WEBSOCKET), SWITCHING)];
        let begun = begun.map(|(request, head)| {
            let (mut client, mut served, _) = app.open(&route, request);
            served.send(head);
            (client.head(), client, served)
        });
        (route.way, unanswered, begun)
    });
    lose(site);
    for (way, (mut client, ..), [mut streaming, mut upgraded]) in exchanges {
        match client.try_message() {
            Ok(answer) => assert!(matches!(answer.status(), 502 | 503), "{way:?}: {}", answer.whole()),
            Err(error) => assert_eq!(way, Way::ProxyPort, "no answer: {error}"),
        }
        assert!(streaming.1.try_body(streaming.0).is_err(), "{way:?}");
        assert_eq!(upgraded.1.end(), End::Reset, "{way:?}");
    }
}

#[test]
fn deleting_a_sandbox_ends_its_exchanges() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    for _ in 0..ROUNDS {
        assert_exchanges_end(&mut rig.site(json!({ "id": "web" })), |site| site.sandbox.delete());
        rig.wait_until_idle();
    }
}

#[test]
fn losing_the_agent_ends_its_exchanges_and_the_next_agent_serves() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let (mut site, mirror) = (rig.site(json!({})), Mirror::new());
    let mut clients = site.routes(mirror.port).map(|route| (route.dial(), route));
    for _ in 0..ROUNDS {
        for (client, route) in &mut clients {
            client.ask(route.post("/", "hi")).mirrored();
        }
        assert_exchanges_end(&mut site, Site::stop_agent);
        for (client, route) in &mut clients {
            client.ask(route.get("/", &[])).assert_error(503, "not_ready");
        }
        site.start_agent();
    }
}

#[test]
fn replacing_a_sandbox_under_traffic_gives_each_request_an_answer_of_its_time() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let mut site = rig.named("0", json!({ "id": "web" }));
    let (oldest_alive, is_done) = (&AtomicUsize::new(0), &AtomicBool::new(false));
    let deadline = std::time::Instant::now() + crate::support::PATIENCE;
    std::thread::scope(|scope| {
        for route in SHARED_WAYS.map(|way| site.route(way, NAMED_PORT)) {
            scope.spawn(move || {
                let mut client = route.dial();
                while !is_done.load(Ordering::SeqCst) && std::time::Instant::now() < deadline {
                    let oldest = oldest_alive.load(Ordering::SeqCst);
                    let answer = client.ask(route.get("/", &[]));
                    match answer.status() {
                        200 => assert!(answer.text()[..1].parse::<usize>().unwrap() >= oldest),
                        status => assert!(matches!(status, 404 | 502 | 503), "{}", answer.whole()),
                    }
                    if answer.lists("connection", "close") {
                        client = route.dial();
                    }
                    pause();
                }
            });
        }
        for round in 1..=5 {
            site.sandbox.delete();
            oldest_alive.store(round, Ordering::SeqCst);
            site = rig.named(&round.to_string(), json!({ "id": "web" }));
            assert!(site.route(Way::Host, NAMED_PORT).fetch("/", &[]).text().starts_with(&round.to_string()));
        }
        is_done.store(true, Ordering::SeqCst);
    });
}
