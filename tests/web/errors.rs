//! Errors say what is wrong, to a program or a person, and give nothing away.

use crate::rig::*;
use crate::support::python;

const MARKUP: &str = "<i/id=x>";

#[track_caller]
fn assert_page(answer: &Message, status: u16, code: &str) -> String {
    assert!(answer.assert_status(status).value("content-type").unwrap().starts_with("text/html"));
    assert_eq!(answer.value("ringway-error"), Some(code));
    answer.text()
}

#[test]
fn each_failure_has_an_envelope_and_a_page_that_no_cache_keeps() {
    let rig = Rig::new();
    let (open, private, vacancy) =
        (rig.site(json!({})), rig.site(json!({ "secure_access": true })), Vacancy::new());
    let starting = rig.daemon.create(json!({ "runtime": "attach" }));
    for way in [Way::Host, Way::Header, Way::Uri, Way::Expose] {
        let route = open.route(way, vacancy.port);
        let cases = [
            (&route, open.id(), 502, "bad_gateway"),
            (&route, "nobody", 404, "not_found"),
            (&route, &starting.id, 503, "not_ready"),
            (&route, private.id(), 401, "unauthorized"),
        ];
        for (route, id, status, code) in cases {
            let ask = |accept| route.dial().ask(route.get("/", &[accept]).replace(open.id(), id));
            let answer = ask("Accept: */*");
            answer.assert_error(status, code);
            assert_eq!(answer.value("ringway-error"), Some(code));
            assert!(answer.lists("cache-control", "no-store"), "{:?}", answer.fields);
            assert_page(&ask(BROWSER), status, code);
        }
    }
}

#[test]
fn a_mock_sandbox_is_a_501() {
    let rig = Rig::with_flags(&["--mock"]);
    rig.daemon.create(json!({ "id": "web" }));
    rig.bare_route().fetch("/web/80/", &[]).assert_error(501, "not_implemented");
    Route::to(rig.daemon.api.address())
        .fetch("/v1/sandboxes/web/expose/80/", &[])
        .assert_error(501, "not_implemented");
}

#[test]
fn a_port_is_served_the_moment_it_listens() {
    let rig = Rig::new();
    let site = rig.site(json!({}));
    for way in WAYS {
        let vacancy = Vacancy::new();
        let route = site.route(way, vacancy.port);
        let mut client = route.dial();
        client.ask(route.get("/", &[])).assert_error(502, "bad_gateway");
        let app = vacancy.fill();
        client.send(route.get("/", &[]));
        app.answer(OK);
        client.message().assert_ok("ok");
    }
}

/// A sandbox that listens on 4321, under a process name that is markup.
fn listening(rig: &Rig, id: &str, is_private: bool) -> crate::support::Sandbox {
    let script = format!(
        "import signal, socket\nopen('/proc/self/comm', 'w').write('{MARKUP}')\n\
         listener = socket.create_server(('127.0.0.1', 4321))\nsignal.pause()"
    );
    let fields =
        json!({ "id": id, "runtime": "process", "command": python(&script), "secure_access": is_private });
    let sandbox = rig.daemon.create(fields);
    sandbox.wait_for_port(4321);
    sandbox
}

#[test]
fn the_waiting_page_lists_what_listens_as_text_and_reloads_itself() {
    let rig = Rig::new();
    listening(&rig, "web", false);
    let fetch = || assert_page(&rig.bare_route().fetch("/web/80/", &[BROWSER]), 502, "bad_gateway");
    eventually("the page lists the port", || fetch().contains("4321"));
    let page = fetch();
    assert!(!page.contains(MARKUP), "{page}");
    assert!(page.contains("reload") || page.contains("refresh"), "{page}");
}

#[test]
fn a_credential_for_one_port_learns_of_no_other() {
    let rig = Rig::new();
    let sandbox = listening(&rig, "web", true);
    let route = rig.bare_route().with_host("web-80.localhost");
    let bearer = format!("Authorization: Bearer {}", sandbox.created["token"].as_str().unwrap());
    eventually("the owner sees the port", || route.fetch("/", &[BROWSER, &bearer]).text().contains("4321"));

    let link = rig.daemon.api.post("/v1/preview", json!({ "sandbox": "web", "port": 80 })).text;
    let link: Value = serde_json::from_str(&link).unwrap();
    let target = format!("/?{}", link["url"].as_str().unwrap().split_once('?').unwrap().1);
    let traded = route.fetch(&target, &[BROWSER]);
    let cookie = format!("Cookie: {}", traded.value("set-cookie").unwrap().split(';').next().unwrap());
    let expires = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 600;
    let signed = rig.daemon.api.get(&format!("/v1/sandboxes/web/endpoints/80?expires={expires}")).json(200);
    let signed = format!("/{}/", signed["endpoint"].as_str().unwrap().split_once('/').unwrap().1);
    for (answer, status) in [
        (route.fetch("/", &[BROWSER]), 401),
        (route.fetch(&target, &[]), 502),
        (route.fetch("/", &[BROWSER, &cookie]), 502),
        (route.fetch("/", &[&cookie]), 502),
        (rig.bare_route().fetch(&signed, &[BROWSER]), 502),
    ] {
        assert!(!answer.assert_status(status).text().contains("4321"), "{}", answer.text());
    }
}

#[test]
fn text_that_a_client_or_an_app_chose_stays_text() {
    let rig = Rig::new();
    let (site, vacancy, app, gateway) = (rig.site(json!({})), Vacancy::new(), App::new(), rig.bare_route());
    for text in [MARKUP, "<i>", "\"onload=\"x", "'onload='x", "</script>", "\\\"\\"] {
        for accept in [BROWSER, "Accept: */*"] {
            let route = site.route(Way::Uri, app.port);
            let (mut client, mut served, _) = app.open(&route, route.get("/", &[accept]));
            served.send(format!("{text}\r\n\r\n"));
            let plain = site.route(Way::Uri, vacancy.port).fetch("/", &[accept]).text();
            for answer in [
                client.message(),
                gateway.fetch(&format!("/{text}/80/"), &[accept]),
                gateway.fetch(&format!("/{}/{text}/", site.id()), &[accept]),
                gateway.fetch("/", &[accept, &format!("OpenSandbox-Ingress-To: {text}-80")]),
                gateway.with_host(&format!("{text}-80.localhost")).fetch("/", &[accept]),
                site.route(Way::Uri, vacancy.port).fetch(&format!("/{text}?{text}"), &[accept]),
            ] {
                assert!(answer.status() >= 400);
                if answer.value("content-type") == Some("application/json") {
                    answer.assert_error(answer.status(), answer.value("ringway-error").unwrap());
                } else {
                    assert!(
                        answer.text().matches(text).count() <= plain.matches(text).count(),
                        "{}",
                        answer.text()
                    );
                }
            }
        }
    }
}
