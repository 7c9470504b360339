//! A private sandbox needs a credential on every route. Ours stop at the proxy, and the app's pass.

use crate::rig::*;

fn private() -> Value {
    json!({ "secure_access": true })
}

#[test]
fn nothing_but_the_token_opens_a_private_sandbox() {
    let rig = Rig::new();
    let (site, other, mirror) = (rig.site(private()), rig.site(private()), Mirror::new());
    let token = site.token();
    for route in site.routes(mirror.port) {
        for wrong in ["", other.token(), &token[1..], &token[..token.len() - 1], &format!("{token}0")] {
            route.fetch("/", &[&format!("Authorization: Bearer {wrong}")]).assert_error(401, "unauthorized");
            route
                .fetch("/", &[&format!("OpenSandbox-Secure-Access: {wrong}")])
                .assert_error(401, "unauthorized");
        }
        route.fetch(&format!("/?token={token}"), &[]).assert_error(401, "unauthorized");
        route.fetch("/", &WEBSOCKET).assert_error(401, "unauthorized");
        route.call("OPTIONS", "/", &[]).assert_error(401, "unauthorized");
        route.fetch("/status.ok", &[]).assert_error(401, "unauthorized");
    }
    mirror.assert_saw(&[]);
}

#[test]
fn the_token_never_reaches_the_guest() {
    let (rig, mirror) = (Rig::new(), Mirror::new());
    for site in [rig.site(private()), rig.site(json!({}))] {
        let token = site.token();
        let (bearer, header) =
            (format!("Authorization: Bearer {token}"), format!("OpenSandbox-Secure-Access: {token}"));
        let odd = [format!("authorization: bearer  {token}"), format!("opensandbox-secure-access:{token} ")];
        let cases: [&[&str]; 8] = [
            &[&bearer],
            &[&header],
            &[&odd[0]],
            &[&odd[1]],
            &[&bearer, &header],
            &[&header, &header],
            &[&bearer, &bearer],
            &["Authorization: Basic YTpi", &bearer],
        ];
        for route in site.routes(mirror.port) {
            for fields in cases {
                let seen = route.seen("/", fields).whole();
                assert!(!seen.contains(token) && !seen.to_lowercase().contains("opensandbox"), "{seen}");
            }
        }
    }
}

#[test]
fn trailers_carry_neither_a_credential_nor_a_claim_to_the_guest() {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(private()), Mirror::new());
    let ours = format!("OpenSandbox-Secure-Access: {}", site.token());
    let trailers =
        format!("0\r\n{ours}\r\nX-Forwarded-For: 192.0.2.9\r\nContent-Length: 9\r\nX-Sum: 1\r\n\r\n");
    for route in site.routes(mirror.port) {
        route.dial().ask(route.head("POST", "/", &[&ours, CHUNKED]) + &trailers).mirrored();
        assert_eq!(mirror.take_requests()[0].trailers, ["X-Sum: 1"]);
    }
}

#[test]
fn the_apps_own_credentials_pass_beside_ours() {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(private()), Mirror::new());
    let ours = format!("OpenSandbox-Secure-Access: {}", site.token());
    for route in site.routes(mirror.port) {
        for own in ["Bearer the-apps", "Basic YTpi"] {
            let seen =
                route.seen("/?token=vite", &[&format!("Authorization: {own}"), &ours, "Cookie: a=1;b=2"]);
            assert_eq!((seen.value("authorization"), seen.value("cookie")), (Some(own), Some("a=1;b=2")));
            assert_eq!(seen.target(), "/?token=vite");
        }
    }
}

#[test]
fn a_private_sandbox_takes_websockets_with_each_credential() {
    let rig = Rig::new();
    let (site, app) = (rig.site(private()), App::new());
    let (bearer, by_host) =
        (format!("Authorization: Bearer {}", site.token()), site.route(Way::Host, app.port));
    let mut requests =
        Vec::from(site.routes(app.port).map(|route| (route.with_field(&bearer), "/".to_owned())));
    requests.push((by_host.with_field(&site.cookie(app.port, 600)), "/".into()));
    requests.push((site.signed(app.port, 600), "/".into()));
    requests.push((by_host, format!("/?{}", site.link(app.port, 600))));
    for (route, target) in requests {
        let route = route.with_field(&format!("Origin: {}", route.origin()));
        let (mut client, mut served, seen) = app.open(&route, route.get(&target, &WEBSOCKET));
        assert_eq!(seen.target(), "/");
        served.send(SWITCHING).send("hello");
        client.head().assert_status(101);
        client.expect("hello");
    }
}

#[test]
fn rotation_revokes_every_credential_at_once_even_on_an_open_connection() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let (site, mirror) = (rig.site(private()), Mirror::new());
    let mut token = site.token().to_owned();
    for _ in 0..3 {
        let (bearer, by_host) =
            (format!("Authorization: Bearer {token}"), site.route(Way::Host, mirror.port));
        let mut requests =
            Vec::from(site.routes(mirror.port).map(|route| (route.dial(), route.get("/", &[&bearer]))));
        requests.push((by_host.dial(), by_host.get("/", &[&site.cookie(mirror.port, 600)])));
        requests.push((by_host.dial(), by_host.get(&format!("/?{}", site.link(mirror.port, 600)), &[])));
        requests.push((by_host.dial(), site.signed(mirror.port, 600).get("/", &[])));
        for (client, request) in &mut requests {
            client.ask(request).mirrored();
        }
        token = site.rotate();
        for (client, request) in &mut requests {
            client.ask(request).assert_error(401, "unauthorized");
        }
    }
}

#[test]
fn with_an_api_key_expose_needs_a_credential_and_the_guest_sees_neither() {
    const KEY: &str = crate::support::Daemon::KEY;
    let rig = Rig::of(crate::support::Daemon::with_key(&[]));
    let (site, mirror) = (rig.site(json!({})), Mirror::new());
    let (exposed, token) = (site.route(Way::Expose, mirror.port), site.token());
    let keys = [format!("Authorization: Bearer {KEY}"), format!("OPEN-SANDBOX-API-KEY: {KEY}")];
    let bearer = format!("Authorization: Bearer {token}");

    exposed.fetch("/", &[]).assert_error(401, "unauthorized");
    assert!(!exposed.seen("/", &[&bearer]).whole().contains(token));
    for route in site.routes(mirror.port) {
        for key in &keys {
            assert!(!route.seen("/", &[key]).whole().contains(KEY), "{:?}", route.way);
        }
    }

    let mut client = exposed.dial();
    client.ask(exposed.get("/", &[&keys[0]])).mirrored();
    client.ask(exposed.with_prefix("").get("/v1/sandboxes", &[&bearer])).assert_error(401, "unauthorized");
}

#[test]
fn the_longest_id_fits_a_dns_label_with_any_port() {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(json!({ "id": "a".repeat(40), "secure_access": true })), Mirror::new());
    let route = site.route(Way::Host, mirror.port);
    assert!(route.host.find('.').unwrap() <= 63);
    route.seen(&format!("/?{}", site.link(mirror.port, 600)), &[]);
    let too_long = json!({ "runtime": "attach", "id": "a".repeat(41) });
    rig.daemon.api.post("/v1/sandboxes", too_long).error(400, "invalid_input");
}
