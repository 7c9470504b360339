//! Endpoints, preview links, tokens, and a sandbox's own ports.

use std::net::{SocketAddr, TcpListener};
use std::time::SystemTime;

use serde_json::{Value, json};

use crate::support::{Answer, Client, Daemon, ECHO_PORT, ECHO_SERVER, Sandbox, assert_echoes, dial, python};
use crate::{SANDBOXES, assert_empty, at_once};

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

fn ask(daemon: &Daemon, sandbox: &Sandbox, rest: &str) -> Answer {
    daemon.api.get(&format!("{}/endpoints/{rest}", sandbox.path))
}

/// Fetches `/page` from an endpoint, with the headers that it asks for.
fn visit(endpoint: &Value) -> Answer {
    let text = endpoint["endpoint"].as_str().unwrap();
    let (address, prefix) = text.split_at(text.find('/').unwrap_or(text.len()));
    let headers = endpoint["headers"].as_object().unwrap().iter();
    let client = Client::new(address.parse().unwrap());
    let client =
        headers.fold(client, |client, (name, value)| client.with_header(name, value.as_str().unwrap()));
    client.get(&format!("{prefix}/page"))
}

fn open_link(daemon: &Daemon, link: &Value) -> Answer {
    let (host, query) =
        link["url"].as_str().unwrap().strip_prefix("http://").unwrap().split_once('/').unwrap();
    Client::new(daemon.gateway).with_header("Host", host).get(&format!("/{query}"))
}

fn own_address(sandbox: &Sandbox, field: &str) -> SocketAddr {
    sandbox.created[field].as_str().unwrap().parse().unwrap()
}

#[test]
fn every_form_leads_to_the_app_and_asks_for_the_token_if_it_must() {
    let daemon = Daemon::with_flags(&["--gateway", "127.0.0.2:0"]);
    for secure in [false, true] {
        for own in [None, Some("proxy"), Some("http")] {
            let (proxy_port, http_port) = (own.is_some(), own == Some("http"));
            let fields = json!({ "secure_access": secure, "proxy_port": proxy_port, "http_port": http_port });
            let sandbox = daemon.mirror(fields);
            assert_eq!(
                [&sandbox.created["proxy_port"], &sandbox.created["http_port"]],
                [proxy_port, http_port]
            );
            let wanted = match own {
                None => format!("{}/{}/8080", daemon.gateway, sandbox.id),
                Some("proxy") => format!("{}/proxy/8080", own_address(&sandbox, "proxy_address")),
                Some(_) => own_address(&sandbox, "http_address").to_string(),
            };
            assert!(wanted.starts_with("127.0.0.2:"), "{wanted}");
            let token = json!({ "OpenSandbox-Secure-Access": sandbox.created["token"] });
            let mut endpoint = ask(&daemon, &sandbox, "8080").json(200);
            assert_eq!(
                endpoint,
                json!({ "endpoint": wanted, "headers": if secure { token } else { json!({}) } })
            );
            assert_eq!(visit(&endpoint).json(200)["path"], "/page");
            endpoint["headers"] = json!({});
            assert_eq!(visit(&endpoint).status, if secure { 401 } else { 200 });

            let signed = ask(&daemon, &sandbox, &format!("8080?expires={}", now() + 600)).json(200);
            let prefix = format!("{}/{}/8080/", daemon.gateway, sandbox.id);
            assert!(
                signed["endpoint"].as_str().unwrap().starts_with(&prefix) && signed["headers"] == json!({})
            );
            assert_eq!(visit(&signed).json(200)["path"], "/page");
        }
    }
}

#[test]
fn own_ports_are_no_forwards_and_close_with_their_sandbox() {
    let daemon = Daemon::with_flags(&["--max-forwards", "1"]);
    let command = python(&ECHO_SERVER.replace("7000", "8080")).map(String::from);
    for secure in [false, true] {
        let fields =
            json!({ "command": command, "proxy_port": true, "http_port": true, "secure_access": secure });
        let sandbox = daemon.create(fields);
        sandbox.wait_for_port(8080);
        let addresses = ["proxy_address", "http_address"].map(|field| own_address(&sandbox, field));
        if !secure {
            assert_echoes(&dial(addresses[1]), b"\0not HTTP");
        }
        assert_eq!((&sandbox.record()["forwards"], daemon.metric("ringway_forwards")), (&json!([]), 0));
        daemon
            .api
            .delete(&format!("{}/forward/{}", sandbox.path, addresses[1].port()))
            .error(404, "not_found");
        sandbox.forward(8080);
        assert_eq!(ask(&daemon, &sandbox, "81").json(200)["endpoint"], format!("{}/proxy/81", addresses[0]));

        sandbox.delete();
        addresses.iter().for_each(|address| drop(TcpListener::bind(address).expect("the port is free")));
    }
    assert_empty(&daemon);
}

#[test]
fn an_internal_address_is_one_forward_however_often_it_is_asked_for() {
    let daemon = Daemon::with_flags(&["--max-forwards", "1", "--public-host", "box.test"]);
    let sandbox = daemon.echo_server();
    let query = format!("{ECHO_PORT}?resolve_internal=true");
    let answers = at_once(8, |_| ask(&daemon, &sandbox, &query).json(200));
    let address = &sandbox.record()["forwards"][0]["host"];
    assert_eq!(answers, vec![json!({ "endpoint": address, "headers": {} }); 8]);
    assert_echoes(&dial(address.as_str().unwrap().parse().unwrap()), b"\0not HTTP");
    ask(&daemon, &sandbox, "80?resolve_internal=true").error(429, "too_many_streams");

    let secure = daemon.create(json!({ "runtime": "attach", "secure_access": true }));
    ask(&daemon, &secure, &query).error(403, "forbidden");
}

#[test]
fn a_bad_port_or_query_is_refused() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let (sandbox, soon) = (daemon.create(json!({})), now() + 600);
    for (rest, named) in [
        ("0", "not a port"),
        ("65536", "not a port"),
        ("http", "not a port"),
        ("80?expire=1", "expire"),
        ("80?resolve_internal", "resolve_internal"),
        ("80?resolve_internal=maybe", "resolve_internal"),
        ("80?expires=", "expires"),
        ("80?expires=-1", "expires"),
        ("80?expires=99999999999999999999", "expires"),
        ("80?expires=3600", "in the past"),
        (&format!("80?expires={soon}000"), "over a year"),
        (&format!("80?expires={soon}&expires={soon}"), "twice"),
        (&format!("80?expires={soon}&resolve_internal=true"), "exclude"),
    ] {
        assert!(ask(&daemon, &sandbox, rest).error(400, "invalid_input").contains(named), "{rest}");
    }
    assert_eq!(
        ask(&daemon, &sandbox, "80?resolve_internal=False&").json(200),
        ask(&daemon, &sandbox, "80").json(200)
    );
    daemon.api.get("/v1/sandboxes/nobody/endpoints/80").error(404, "not_found");

    let preview = |body| daemon.api.post("/v1/preview", body);
    preview(json!({ "sandbox": "nobody", "port": 80 })).error(404, "not_found");
    for (field, value) in
        [("port", 0), ("port", 65536), ("ttl_seconds", 0), ("ttl_seconds", u64::MAX), ("ttl", 1)]
    {
        let mut body = json!({ "sandbox": sandbox.id, "port": 80 });
        body[field] = value.into();
        assert!(preview(body).error(400, "invalid_input").contains(field), "{field}");
    }
}

#[test]
fn endpoints_name_the_public_host_and_links_the_domain() {
    for (flags, host, port) in [
        (&["--gateway", "[::1]:0"][..], "[::1]", None),
        (&["--public-host", "Box.Test"], "box.test", None),
        (&["--public-host", "2001:db8::1"], "[2001:db8::1]", None),
        (&["--public-host", "[2001:db8::1]:8000"], "[2001:db8::1]", Some(8000)),
        (&["--public-host", "box.test:80"], "box.test", Some(80)),
    ] {
        let daemon = Daemon::with_flags(&[&["--mock", "--domain", "Preview.Test"], flags].concat());
        let (sandbox, port) = (daemon.create(json!({ "id": "web" })), port.unwrap_or(daemon.gateway.port()));
        assert_eq!(ask(&daemon, &sandbox, "81").json(200)["endpoint"], format!("{host}:{port}/web/81"));
        let link = daemon.api.post("/v1/preview", json!({ "sandbox": "web", "port": 81 })).json(200);
        let port = if port == 80 { String::new() } else { format!(":{port}") };
        let start = format!("http://web-81.preview.test{port}/?token=rw1.");
        assert!(link["url"].as_str().unwrap().starts_with(&start), "{link}");
        open_link(&daemon, &link).error(501, "not_implemented");
    }
}

#[test]
fn a_link_lasts_an_hour_unless_told_otherwise() {
    let daemon = Daemon::with_flags(&["--mock"]);
    daemon.create(json!({ "id": "web" }));
    for (ttl, seconds) in [(None, 3600), (Some(5), 5)] {
        let before = now();
        let link =
            daemon.api.post("/v1/preview", json!({ "sandbox": "web", "port": 81, "ttl_seconds": ttl }));
        let expiry = link.json(200)["expires_unix"].as_u64().unwrap();
        assert!((before + seconds..=now() + seconds).contains(&expiry));
    }
}

#[test]
fn a_new_token_revokes_all_that_came_of_the_old_one() {
    let daemon = Daemon::start();
    let sandbox = daemon.mirror(json!({ "id": "web", "secure_access": true, "proxy_port": true }));
    for _ in 0..2 {
        let link = daemon.api.post("/v1/preview", json!({ "sandbox": "web", "port": 8080 })).json(200);
        let endpoints = ["8080".into(), format!("8080?expires={}", now() + 600)];
        let [usual, signed] = endpoints.map(|rest| ask(&daemon, &sandbox, &rest).json(200));
        let statuses =
            || [open_link(&daemon, &link), visit(&usual), visit(&signed)].map(|answer| answer.status);
        assert_eq!(statuses(), [200; 3]);

        let token = daemon.api.call("POST", "/v1/sandboxes/web/token", b"").json(200)["token"].take();
        assert_eq!((statuses(), &sandbox.record()["token"]), ([401; 3], &token));
        assert!(!daemon.log().contains(token.as_str().unwrap()));
    }
    daemon.api.call("POST", "/v1/sandboxes/nobody/token", b"").error(404, "not_found");
}

#[test]
fn routes_exist_from_creation_to_deletion_and_no_rotation_revives_them() {
    let daemon = Daemon::start();
    let status = || Client::new(daemon.gateway).get("/web/80/").status;
    for _ in 0..10 {
        assert_eq!(status(), 404);
        let sandbox = daemon.create(json!({ "id": "web", "runtime": "attach" }));
        assert_eq!(status(), 503);
        at_once(4, |number| match number {
            0 => sandbox.delete(),
            _ => assert!(matches!(daemon.api.call("POST", "/v1/sandboxes/web/token", b"").status, 200 | 404)),
        });
    }
    let failing =
        json!({ "id": "web", "command": ["true"], "workdir": "/no/such/folder", "proxy_port": true });
    daemon.api.post(SANDBOXES, failing).error(400, "invalid_input");
    assert_eq!(status(), 404);

    daemon.create(json!({ "id": "web", "command": ["sleep", "600"] }));
    daemon.api.post(SANDBOXES, json!({ "id": "web", "runtime": "attach" })).error(409, "conflict");
    assert_eq!(status(), 502);
}

#[test]
fn a_mock_has_routes_and_no_ports_of_its_own() {
    let daemon = Daemon::with_flags(&["--mock"]);
    visit(&ask(&daemon, &daemon.create(json!({})), "80").json(200)).error(501, "not_implemented");
    let sandbox = daemon.create(json!({ "proxy_port": true, "http_port": true }));
    for (rest, named) in [("80", "proxy_port"), ("8080", "http_port"), ("80?resolve_internal=1", "mock")] {
        assert!(ask(&daemon, &sandbox, rest).error(501, "not_implemented").contains(named));
    }
}

#[test]
fn the_host_and_the_prefix_are_the_sandboxs_choice() {
    let daemon = Daemon::start();
    let sandbox = daemon.mirror(json!({ "id": "web", "host_header": "rewrite", "keep_prefix": true }));
    let seen = visit(&ask(&daemon, &sandbox, "8080").json(200)).json(200);
    assert_eq!([&seen["path"], &seen["headers"]["host"]], ["/web/8080/page", "localhost:8080"]);
}
