//! `Host`, `X-Forwarded-Host`, `Origin` and `Referer` agree: all are preserved, or all are mapped.

use crate::rig::*;

fn rewriting(scenario: impl Fn(&Route, &Mirror)) {
    Rig::new().each_mirror(json!({ "host_header": "rewrite" }), scenario);
}

#[test]
fn by_default_all_are_preserved() {
    each_mirror(|route, _| {
        let (origin, referer) = (route.origin(), format!("{}{}/page?a", route.origin(), route.prefix));
        let seen = route.seen("/", &[&format!("Origin: {origin}"), &format!("Referer: {referer}")]);
        assert_eq!(seen.value("host"), Some(&*route.host));
        assert_eq!(seen.value("x-forwarded-host"), Some(&*route.host));
        assert_eq!(seen.value("origin"), Some(&*origin));
        assert_eq!(seen.value("referer"), Some(&*referer));
    });
}

#[test]
fn rewriting_maps_all_of_them_for_pages_actions_and_websockets() {
    rewriting(|route, mirror| {
        let local = format!("localhost:{}", mirror.port);
        let origin = format!("Origin: {}", route.origin());
        let referer = format!("Referer: {}{}/page?a", route.origin(), route.prefix);
        for (method, more) in [("GET", &[][..]), ("POST", &[]), ("GET", &WEBSOCKET)] {
            let seen = route.call(method, "/", &[&[&*origin, &referer], more].concat()).mirrored();
            assert_eq!(seen.value("host"), Some(&*local));
            assert_eq!(seen.value("x-forwarded-host"), Some(&*local));
            assert_eq!(seen.value("origin"), Some(&*format!("http://{local}")));
            let referer = seen.value("referer").unwrap();
            assert!(
                referer.starts_with(&format!("http://{local}/")) && referer.ends_with("/page?a"),
                "{referer}"
            );
        }
    });
}

#[test]
fn a_foreign_origin_is_never_mapped() {
    rewriting(|route, _| {
        let (host, (name, _)) = (&route.host, route.host.rsplit_once(':').unwrap());
        for origin in [
            "null".to_owned(),
            "http://example.test".to_owned(),
            format!("http://other-80.localhost:{}", route.address.port()),
            format!("http://{name}:1"),
            format!("http://{name}"),
            format!("http://{host}0"),
            format!("http://x{host}"),
            format!("http://{host}.example.test"),
            format!("http://{host}@example.test"),
        ] {
            let seen = route.seen("/", &[&format!("Origin: {origin}"), &format!("Referer: {origin}/page")]);
            assert_eq!(seen.value("origin"), Some(&*origin));
            assert_eq!(seen.value("referer"), Some(&*format!("{origin}/page")));
        }
    });
}

#[test]
fn rewriting_invents_no_origin() {
    rewriting(|route, _| {
        let seen = route.seen("/", &[]);
        assert_eq!((seen.value("origin"), seen.value("referer")), (None, None));
    });
}

#[test]
fn a_redirect_to_the_rewritten_host_leads_back_to_the_public_one() {
    Rig::new().each_way(json!({ "host_header": "rewrite" }), |route, app| {
        let answer =
            app.relayed(route, "303 See Other", &[&format!("Location: http://localhost:{}/done", app.port)]);
        let location = answer.value("location").unwrap();
        assert_eq!(location.trim_start_matches(&route.origin()), format!("{}/done", route.prefix));
    });
}
