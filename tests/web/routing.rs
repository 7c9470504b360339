//! Which sandbox and port a request names.

use std::net::TcpListener;

use crate::rig::*;
use crate::support::cannot_run;

#[test]
fn the_header_wins_over_the_host_and_the_host_over_the_path() {
    let rig = Rig::new();
    let (site, first, second) = (rig.site(json!({ "id": "a-1-2" })), Mirror::new(), Mirror::new());
    let path = format!("/a-1-2/{}/x", first.port);
    let by_host = site.route(Way::Host, second.port);

    by_host.seen(&path, &[]);
    by_host.seen("/status.ok", &[]);
    second.assert_saw(&[&path, "/status.ok"]);

    let seen = by_host.seen("/y", &[&format!("opensandbox-ingress-to: a-1-2-{}", first.port)]);
    assert_eq!(seen.value("opensandbox-ingress-to"), None);
    first.assert_saw(&["/y"]);
    rig.bare_route().fetch("/status.ok", &[]).assert_status(200);
}

#[test]
fn a_host_is_matched_in_any_case_with_or_without_a_port() {
    let rig = Rig::with_flags(&["--domain", "preview.test"]);
    let (_site, mirror) = (rig.site(json!({ "id": "web" })), Mirror::new());
    let (gateway, port) = (rig.bare_route(), mirror.port);
    for host in [format!("web-{port}.preview.test"), format!("WEB-{port}.Preview.TEST:443")] {
        assert_eq!(gateway.with_host(&host).seen("/", &[]).value("host"), Some(&*host));
    }
    for host in [format!("web-{port}.xpreview.test"), format!("web-{port}.preview.test.example.test")] {
        assert!(matches!(gateway.with_host(&host).fetch("/", &[]).status(), 400 | 404), "{host}");
    }
    mirror.assert_saw(&["/", "/"]);
}

#[test]
fn an_absolute_target_names_the_host() {
    let rig = Rig::new();
    let (site, named, other) = (rig.site(json!({})), Mirror::new(), Mirror::new());
    let route = site.route(Way::Host, named.port);
    let seen = site.route(Way::Host, other.port).seen(&format!("{}/a?b", route.origin()), &[]);
    assert_eq!(seen.value("host"), Some(&*route.host));
    named.assert_saw(&["/a?b"]);
}

#[test]
fn options_for_the_whole_server_reaches_the_app() {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(json!({})), Mirror::new());
    assert_eq!(
        site.route(Way::Host, mirror.port).call("OPTIONS", "*", &[]).mirrored().line,
        "OPTIONS * HTTP/1.1"
    );
}

#[test]
fn a_malformed_route_is_a_400() {
    let rig = Rig::new();
    let site = rig.site(json!({ "id": "web" }));
    let (gateway, own) = (rig.bare_route(), site.route(Way::ProxyPort, 1).with_prefix(""));
    for port in ["0", "65536", "99999999999999999999", "+80", "8o", "0x50", "%38%30"] {
        eprintln!("port: {port}");
        for answer in [
            gateway.fetch("/", &[&format!("OpenSandbox-Ingress-To: web-{port}")]),
            gateway.with_host(&format!("web-{port}.localhost")).fetch("/", &[]),
            gateway.fetch(&format!("/web/{port}/"), &[]),
            own.fetch(&format!("/proxy/{port}/"), &[]),
            Route::to(rig.daemon.api.address()).fetch(&format!("/v1/sandboxes/web/expose/{port}/"), &[]),
        ] {
            answer.assert_error(400, "invalid_input");
        }
    }
    for value in ["", "web", "-80", "web-"] {
        gateway.fetch("/", &[&format!("OpenSandbox-Ingress-To: {value}")]).assert_error(400, "invalid_input");
    }
    let twice = ["OpenSandbox-Ingress-To: web-1", "OpenSandbox-Ingress-To: web-2"];
    gateway.fetch("/", &twice).assert_error(400, "invalid_input");
}

#[test]
fn a_sandboxs_own_port_leads_to_no_other_sandbox_and_not_to_the_api() {
    let rig = Rig::new();
    let (mine, other) = (rig.named("mine", json!({})), rig.named("other", json!({})));
    let route = mine.route(Way::ProxyPort, NAMED_PORT).with_host(&other.route(Way::Host, NAMED_PORT).host);
    let header = format!("OpenSandbox-Ingress-To: {}-{NAMED_PORT}", other.id());
    route.fetch("/", &[&header]).assert_ok("mine 0");
    for way in [Way::Uri, Way::Expose] {
        let answer = route.with_prefix(&other.route(way, NAMED_PORT).prefix).fetch("/", &[]);
        assert!(matches!(answer.status(), 400 | 404), "{}", answer.whole());
    }
    for route in [route.with_prefix(""), rig.bare_route()] {
        assert!(matches!(route.fetch("/v1/sandboxes", &[]).status(), 400 | 404));
    }
}

#[test]
fn an_app_that_listens_on_ipv6_alone_is_reached() {
    let vacancy = Vacancy::new();
    let Ok(listener) = TcpListener::bind(("::1", vacancy.port)) else {
        return cannot_run("this machine has no ::1");
    };
    let (rig, app) = (Rig::new(), App::on(listener));
    app.relayed(&rig.site(json!({})).route(Way::Host, app.port), "200 OK", &[]).assert_status(200);
}
