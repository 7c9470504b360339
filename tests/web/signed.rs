//! Signed routes, and the throttle on guessing them.

use crate::rig::*;

fn private(rig: &Rig) -> Site {
    rig.site(json!({ "secure_access": true }))
}

fn signature(route: &Route) -> &str {
    route.prefix.rsplit('/').next().unwrap()
}

/// The same route with its signature's last characters replaced.
fn guess(route: &Route, number: usize) -> Route {
    let (start, end) = route.prefix.split_at(route.prefix.len() - 4);
    let wrong =
        format!("{:03x}{}", number + usize::from(end.starts_with(&format!("{number:03x}"))), &end[3..]);
    route.with_prefix(&format!("{start}{wrong}"))
}

#[test]
fn it_works_in_the_path_the_host_and_the_header_and_the_guest_never_sees_it() {
    let rig = Rig::new();
    let (site, mirror) = (private(&rig), Mirror::new());
    let signed = site.signed(mirror.port, 600);
    let (label, gateway) = (signed.prefix[1..].replace('/', "-"), rig.bare_route());
    let by_header = gateway.with_field(&format!("OpenSandbox-Ingress-To: {label}"));
    for route in [signed.clone(), gateway.with_host(&format!("{label}.localhost")), by_header] {
        let page =
            [format!("Origin: {}", route.origin()), format!("Referer: {}{}/", route.origin(), route.prefix)];
        let seen = route.seen("/a%2F?b", &[&page[0], &page[1]]);
        assert_eq!(seen.target(), "/a%2F?b");
        assert!(!seen.whole().contains(signature(&signed)), "{}", seen.whole());
        assert_eq!(seen.value("origin").unwrap().strip_prefix("http://"), seen.value("host"));
    }
    let unsigned = site.route(Way::Uri, mirror.port).prefix;
    assert_eq!(signed.seen("/", &[]).value("x-forwarded-prefix"), Some(&*unsigned));
}

#[test]
fn a_referer_carries_no_signature_to_any_guest() {
    let rig = Rig::new();
    let (site, public, mirror) = (private(&rig), rig.site(json!({})), Mirror::new());
    let bearer = format!("Authorization: Bearer {}", site.token());
    let routes = [
        site.route(Way::Uri, mirror.port).with_field(&bearer),
        site.signed(mirror.port, 900),
        public.route(Way::Uri, mirror.port),
        public.route(Way::Header, mirror.port),
        public.route(Way::Host, mirror.port),
    ];
    let page = site.signed(mirror.port, 600);
    for route in routes {
        let seen = route.seen("/", &[&format!("Referer: {}{}/page", page.origin(), page.prefix)]);
        let unsigned = site.route(Way::Uri, mirror.port).prefix;
        assert_eq!(seen.value("referer"), Some(&*format!("{}{unsigned}/page", page.origin())));
    }
}

#[test]
fn redirects_keep_the_signature() {
    let rig = Rig::new();
    let (site, app) = (private(&rig), App::new());
    let (signed, unsigned) = (site.signed(app.port, 600), site.route(Way::Uri, app.port).prefix);
    for location in
        ["/login".to_owned(), format!("{unsigned}/login"), format!("http://localhost:{}/login", app.port)]
    {
        let answer = app.relayed(&signed, "302 Found", &[&format!("Location: {location}")]);
        let location = answer.value("location").unwrap();
        assert_eq!(location.trim_start_matches(&signed.origin()), format!("{}/login", signed.prefix));
    }
    let answer = signed.fetch("", &[BROWSER]);
    assert!(answer.assert_status(307).value("location").unwrap().ends_with(&format!("{}/", signed.prefix)));
}

#[test]
fn it_is_bound_to_its_sandbox_its_port_and_its_expiry() {
    let rig = Rig::new();
    let (site, other_site, mirror, other_port) = (private(&rig), private(&rig), Mirror::new(), Mirror::new());
    let signed = site.signed(mirror.port, 600);
    let parts = Vec::from_iter(signed.prefix.split('/'));
    for (index, part) in [(1, other_site.id()), (2, &other_port.port.to_string()), (3, "zzzzzz")] {
        let mut forged = parts.clone();
        forged[index] = part;
        signed.with_prefix(&forged.join("/")).fetch("/", &[]).assert_error(401, "unauthorized");
    }
    mirror.assert_saw(&[]);

    let brief = site.signed(mirror.port, 2);
    eventually("the route expires", || brief.fetch("/", &[]).status() == 401);
}

#[test]
fn a_public_sandboxs_path_that_looks_signed_is_the_apps() {
    let rig = Rig::new();
    let (public, mirror) = (rig.site(json!({})), Mirror::new());
    let signed = private(&rig).signed(mirror.port, 600);
    let path = format!("/{}/x", signed.prefix.splitn(4, '/').last().unwrap());
    assert_eq!(public.route(Way::Uri, mirror.port).seen(&path, &[]).target(), path);
}

#[test]
fn wrong_guesses_are_throttled_for_their_address_alone() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let (site, mirror) = (private(&rig), Mirror::new());
    let signed = site.signed(mirror.port, 600);
    let from = |last_byte, route: &Route| route.dial_from(last_byte).ask(route.get("/", &[]));
    for _ in 0..30 {
        from(2, &signed).mirrored();
    }

    let (start, mut checked) = (std::time::Instant::now(), 0);
    for number in 0..100 {
        let answer =
            from(2, &guess(&signed, number).with_field(&format!("X-Forwarded-For: 192.0.2.{number}")));
        match answer.status() {
            401 => checked += 1,
            _ => answer.assert_error(429, "rate_limited"),
        }
    }
    assert!((10..=11 + start.elapsed().as_secs()).contains(&checked), "{checked} guesses were checked");

    // A right guess that passed the throttle would tell the guesser all they want.
    eventually("the right signature is refused too", || {
        let mut client = signed.dial_from(2);
        client.send(guess(&signed, 0).get("/", &[]) + &signed.get("/", &[])).message();
        client.try_message().is_ok_and(|answer| answer.status() == 429)
    });

    from(3, &signed).mirrored();
    let by_host = site.route(Way::Host, mirror.port);
    from(2, &by_host.with_field(&format!("Authorization: Bearer {}", site.token()))).mirrored();
    from(2, &by_host.with_field(&site.cookie(mirror.port, 600))).mirrored();
    eventually("the throttle eases", || from(2, &signed).status() == 200);
}

#[test]
fn behind_a_trusted_proxy_the_throttle_falls_on_the_guesser() {
    let rig = Rig::with_flags(&["--trusted-proxies", "127.0.0.1/32"]);
    let (site, mirror) = (private(&rig), Mirror::new());
    let signed = site.signed(mirror.port, 600);
    let is_throttled = |number: usize| {
        // The guesser wrote the first address, and the proxy the last.
        let chain = format!("X-Forwarded-For: 198.51.100.{number}, 192.0.2.1");
        guess(&signed, number).fetch("/", &[&chain]).status() == 429
    };
    assert!((0..100).any(is_throttled));
    signed.seen("/", &["X-Forwarded-For: 192.0.2.2"]);
}
