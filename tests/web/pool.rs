//! Connections to an app are reused, and an app may close one at any moment.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::rig::*;

/// A client, and the app's end of a connection that is now in the pool.
fn warmed(route: &Route, app: &App) -> (Wire, Wire) {
    let (mut client, mut served, _) = app.open(route, route.get("/", &[]));
    served.send(OK);
    client.message().assert_ok("ok");
    (client, served)
}

#[test]
fn one_connection_to_the_app_serves_every_client_and_way() {
    let rig = Rig::new();
    let (site, app) = (rig.site(json!({})), App::new());
    let (_, mut served) = warmed(&site.route(Way::Host, app.port), &app);
    for route in site.routes(app.port) {
        let put = route.head("PUT", "/", &["Content-Length: 2"]) + "hi";
        for request in [route.get("/", &[]), put, route.get("/", &["Connection: close"])] {
            let mut client = route.dial();
            client.send(request);
            assert!(!served.message().lists("connection", "close"));
            served.send(OK);
            client.message().assert_ok("ok");
        }
    }
    assert!(!app.has_caller());
}

#[test]
fn a_connection_is_not_shared_between_ports_or_sandboxes() {
    let rig = Rig::new();
    let (site, other_site, app, other_app) =
        (rig.site(json!({})), rig.site(json!({})), App::new(), App::new());
    let (mut client, mut served) = warmed(&site.route(Way::Host, app.port), &app);
    for (site, app) in [(&site, &other_app), (&other_site, &app)] {
        client.send(site.route(Way::Host, app.port).get("/", &[]));
        app.answer(OK);
        client.message().assert_ok("ok");
    }
    served.finish().end();
}

#[test]
fn an_idle_connection_is_given_up_gently() {
    each_case([()], |(), route, app| assert_eq!(warmed(route, app).1.end(), End::Fin));
}

#[test]
fn a_connection_that_the_app_closed_while_idle_is_not_used() {
    each_way(|route, app| {
        let (mut client, mut served) = warmed(route, app);
        served.finish().end();
        client.send(route.post("/", "hi"));
        assert_eq!(app.answer(OK).1.text(), "hi");
        client.message().assert_ok("ok");
    });
}

fn with_each_end<const N: usize>(methods: [&str; N]) -> impl Iterator<Item = (&str, End)> {
    methods.into_iter().flat_map(|method| [(method, End::Fin), (method, End::Reset)])
}

#[test]
fn an_idempotent_request_that_meets_a_close_is_sent_again_once() {
    each_case(with_each_end(["GET", "OPTIONS", "DELETE", "PUT"]), |(method, end), route, app| {
        for answers in [false, true] {
            let (mut client, mut served) = warmed(route, app);
            client.send(route.head(method, "/a", &["Content-Length: 2"]) + "hi");
            let first = served.message();
            if end == End::Reset {
                served.reset()
            } else {
                drop(served)
            }

            let (_, second) = app.answer(if answers { OK } else { "" });
            assert_eq!(second.whole(), first.whole());
            client.message().assert_status(if answers { 200 } else { 502 });
            assert!(!app.has_caller());
        }
    });
}

/// Such a request gets a used connection only once the app has shown that it keeps them.
#[test]
fn any_other_request_that_meets_a_close_is_a_502_and_is_not_sent_again() {
    let rig = Rig::new();
    let site = rig.site(json!({}));
    for (method, end) in with_each_end(["POST", "PATCH", "LOCK", "get", "PUT"]) {
        let seen = Arc::new(AtomicUsize::new(0));
        let counted = seen.clone();
        let app = Server::threaded(move |mut wire| {
            let mut is_reused = false;
            while let Ok(request) = wire.try_message() {
                if request.target() == "/once" {
                    counted.fetch_add(1, Ordering::SeqCst);
                    if is_reused {
                        return wire.close(end);
                    }
                }
                is_reused = wire.offer(OK);
            }
        });
        // A PUT is idempotent, but this one is too large to be kept.
        let body = "x".repeat(if method == "PUT" { 200_000 } else { 0 });
        let route = site.route(Way::Host, app.port);
        let once = route.head(method, "/once", &[&format!("Content-Length: {}", body.len())]) + &body;
        eventually("one is sent on a used connection", || {
            let mut client = route.dial();
            client.send(route.get("/", &[]).repeat(10) + &once);
            let answer = (0..11).map(|_| client.message()).reduce(|_, next| next).unwrap();
            assert_eq!(seen.swap(0, Ordering::SeqCst), 1, "{method}");
            answer.status() == 502
        });
    }
}

#[test]
fn a_request_is_not_sent_again_once_its_answer_has_begun() {
    each_way(|route, app| {
        let (mut client, mut served) = warmed(route, app);
        client.send(route.get("/", &[]));
        served.head();
        served.send("HTTP/1.1 2").finish();
        client.message().assert_error(502, "bad_gateway");
        assert!(!app.has_caller());
    });
}

#[test]
fn an_app_that_closes_after_every_answer_without_saying_so_loses_no_request() {
    let app = Server::threaded(|mut wire| {
        if let Ok(request) = wire.try_message() {
            wire.offer(ok(request.body));
        }
    });
    let rig = Rig::new();
    let site = rig.site(json!({}));
    let route = site.route(Way::Host, app.port);
    let mut client = route.dial();
    for number in 0..100 {
        client.send(route.get("/", &[]) + &route.post("/", &number.to_string()));
        client.message().assert_ok("");
        client.message().assert_ok(&number.to_string());
    }
}

#[test]
fn an_app_that_closes_at_random_sees_no_post_twice_and_fails_no_get() {
    let (seen, random) = (Arc::new(Mutex::new(HashMap::<String, usize>::new())), Mutex::new(Random(1)));
    let noted = seen.clone();
    let app = Server::threaded(move |mut wire| {
        let mut random = Random(random.lock().unwrap().next());
        let mut is_reused = false;
        while let Ok(request) = wire.try_message() {
            *noted.lock().unwrap().entry(request.line.clone()).or_default() += 1;
            if is_reused && random.one_in(8) {
                break;
            }
            is_reused = wire.offer(ok(request.target()));
            if random.one_in(4) {
                std::thread::sleep(std::time::Duration::from_micros(random.below(500) as u64));
                break;
            }
        }
    });
    let rig = Rig::with_flags(&["--cores", "2"]);
    let site = rig.site(json!({}));
    std::thread::scope(|scope| {
        for (index, route) in site.routes(app.port).into_iter().enumerate() {
            scope.spawn(move || {
                for number in 0..200 {
                    let (target, mut client) = (format!("/{index}/{number}"), route.dial());
                    client.ask(route.get(&target, &[])).assert_ok(&target);
                    let answer = client.ask(route.post(&target, "hi"));
                    assert!(answer.status() == 502 || answer.text() == target, "{}", answer.whole());
                }
            });
        }
    });
    for (line, &count) in seen.lock().unwrap().iter() {
        assert!(count <= if line.starts_with("GET") { 2 } else { 1 }, "{line} came {count} times");
    }
}

/// Such an app accepts nobody while an idle connection stays open, so the pool must let go of it.
#[test]
fn a_single_threaded_app_serves_clients_that_come_together() {
    for (keeps_connections, clients) in [(false, 10), (true, 1), (true, 3)] {
        let app = Server::single_threaded(move |mut wire| {
            while let Ok(request) = wire.try_message() {
                let version = u8::from(keeps_connections);
                wire.offer(format!(
                    "HTTP/1.{version} 200 OK\r\nContent-Length: 2\r\n\r\n{}",
                    request.target()
                ));
                if !keeps_connections {
                    break;
                }
            }
        });
        let rig = Rig::new();
        let site = rig.site(json!({}));
        std::thread::scope(|scope| {
            for (index, route) in site.routes(app.port).into_iter().cycle().take(clients).enumerate() {
                scope.spawn(move || {
                    let (target, mut client) = (format!("/{index}"), route.dial());
                    for _ in 0..10 {
                        client.ask(route.post(&target, "hi")).assert_ok(&target);
                        client.ask(route.get(&target, &[])).assert_ok(&target);
                    }
                });
            }
        });
    }
}
