//! Preview links, and the cookie that they set.

use crate::rig::*;

/// A private sandbox with a mirror, and the Host route to it.
fn private() -> (Rig, Site, Mirror, Route) {
    let rig = Rig::new();
    let (site, mirror) = (rig.site(json!({ "secure_access": true })), Mirror::new());
    let route = site.route(Way::Host, mirror.port);
    (rig, site, mirror, route)
}

#[test]
fn a_browser_trades_the_link_for_a_cookie_and_a_clean_address() {
    let (_rig, site, mirror, route) = private();
    let answer = route.fetch(&format!("/a%2F?x=%20&{}&y", site.link(mirror.port, 600)), &[BROWSER]);
    assert!(matches!(answer.status(), 302 | 303 | 307), "{}", answer.whole());
    assert_eq!(answer.value("location").unwrap().trim_start_matches(&route.origin()), "/a%2F?x=%20&y");
    let cookie = answer.value("set-cookie").unwrap().to_lowercase();
    assert!(
        cookie.contains("; httponly") && cookie.contains("; path=/") && !cookie.contains("domain"),
        "{cookie}"
    );
    mirror.assert_saw(&[]);
}

#[test]
fn a_link_redirects_to_no_other_site() {
    let (_rig, site, mirror, route) = private();
    for path in ["//example.test/", "/\\example.test/", "///example.test/"] {
        let answer = route.fetch(&format!("{path}?{}", site.link(mirror.port, 600)), &[BROWSER]);
        let location = answer.value("location").unwrap_or("/").replace('\\', "/");
        let is_path = location.starts_with('/') && !location.starts_with("//");
        assert!(is_path || location.starts_with(&format!("{}/", route.origin())), "{location}");
    }
}

#[test]
fn the_link_is_taken_out_of_the_query_and_the_referer() {
    let (_rig, site, mirror, _) = private();
    let link = site.link(mirror.port, 600);
    let queries = [
        ("?LINK", ""),
        ("?LINK&a=%2F", "?a=%2F"),
        ("?a&LINK", "?a"),
        ("?token=vite&LINK&b=+", "?token=vite&b=+"),
        ("?LINK&LINK", ""),
    ];
    for route in site.routes(mirror.port) {
        for (query, left) in queries {
            let target = format!("/p{}", query.replace("LINK", &link));
            let answer = route.fetch(&target, &[&format!("Referer: {}{target}", route.origin())]);
            assert_eq!(answer.value("set-cookie").is_some(), route.way == Way::Host);
            let seen = answer.mirrored();
            assert_eq!(seen.target(), format!("/p{left}"));
            assert_eq!(seen.value("referer"), Some(&*format!("{}/p{left}", route.origin())));
        }
    }
}

#[test]
fn our_cookie_is_taken_from_among_the_apps() {
    let (_rig, site, mirror, route) = private();
    let cookie = site.cookie(mirror.port, 600);
    let ours = cookie.strip_prefix("Cookie: ").unwrap();
    let stale = format!("{}=rw1.stale", ours.split_once('=').unwrap().0);
    let cases: [(&[&str], &[&str]); 7] = [
        (&["OURS"], &[]),
        (&["OURS; a=1"], &["a=1"]),
        (&["a=1; OURS"], &["a=1"]),
        (&["a=\"x=y\"; OURS; b"], &["a=\"x=y\"; b"]),
        (&["a=1", "OURS", "b=2"], &["a=1", "b=2"]),
        (&["OURS; OURS; a=1"], &["a=1"]),
        (&["STALE; a=1; OURS"], &["a=1"]),
    ];
    for (sent, left) in cases {
        let field =
            |value: &&str| format!("Cookie: {}", value.replace("STALE", &stale).replace("OURS", ours));
        let fields = Vec::from_iter(sent.iter().map(field));
        assert_eq!(
            route.seen("/", &Vec::from_iter(fields.iter().map(String::as_str))).values("cookie"),
            left
        );
    }
}

#[test]
fn the_cookie_counts_on_the_host_route_alone_and_is_hidden_on_all() {
    let (_rig, site, mirror, by_host) = private();
    let (cookie, bearer) = (site.cookie(mirror.port, 600), format!("Authorization: Bearer {}", site.token()));
    for route in &site.routes(mirror.port)[1..] {
        route.fetch("/", &[&cookie]).assert_error(401, "unauthorized");
        assert_eq!(route.seen("/", &[&cookie, &bearer]).value("cookie"), None);
    }
    assert_eq!(by_host.seen("/", &[&cookie, &bearer]).value("cookie"), None);
}

#[test]
fn a_link_opens_one_port_of_one_sandbox() {
    let (rig, site, mirror, _) = private();
    let (other_site, other_port) = (rig.site(json!({ "secure_access": true })), Mirror::new());
    let (link, cookie) = (site.link(mirror.port, 600), site.cookie(mirror.port, 600));
    for route in site.routes(other_port.port).iter().chain(&other_site.routes(mirror.port)) {
        route.fetch(&format!("/?{link}"), &[]).assert_error(403, "forbidden");
        assert!(matches!(route.fetch("/", &[&cookie]).status(), 401 | 403));
    }
    mirror.assert_saw(&[]);
    other_port.assert_saw(&[]);
}

#[test]
fn a_link_with_any_character_changed_or_missing_opens_nothing() {
    let (_rig, site, mirror, route) = private();
    let (link, mut client) = (site.link(mirror.port, 600), route.dial());
    for at in "token=rw1.".len()..link.len() {
        let other = if &link[at..=at] == "1" { "2" } else { "1" };
        for forged in [format!("{}{other}{}", &link[..at], &link[at + 1..]), link[..at].to_owned()] {
            let answer = client.ask(route.get(&format!("/?{forged}"), &[]));
            assert!(matches!(answer.status(), 401 | 403) && answer.value("set-cookie").is_none(), "{forged}");
        }
    }
    client.ask(route.get(&format!("/?{link}"), &[])).mirrored();
}

#[test]
fn a_link_and_its_cookie_expire_and_a_new_link_replaces_them() {
    let (_rig, site, mirror, route) = private();
    let (link, cookie) = (site.link(mirror.port, 3), site.cookie(mirror.port, 3));
    eventually("the link expires", || route.fetch(&format!("/?{link}"), &[]).status() == 401);
    eventually("the cookie expires", || route.fetch("/", &[&cookie]).status() == 401);
    route.seen(&format!("/?{}", site.link(mirror.port, 600)), &[&cookie]);
    assert_eq!(route.seen(&format!("/?{link}"), &[&site.cookie(mirror.port, 600)]).target(), "/");
}

#[test]
fn another_page_cannot_use_the_visitors_cookie() {
    let (rig, site, mirror, route) = private();
    let route = route.with_field(&site.cookie(mirror.port, 600));
    let neighbour = format!("http://other-80.localhost:{}", rig.gateway.port());
    for origin in [&*neighbour, "null", "http://example.test", &format!("{}0", route.origin())] {
        let route = route.with_field(&format!("Origin: {origin}"));
        for method in ["POST", "PUT", "DELETE", "PATCH", "PROPPATCH"] {
            route.call(method, "/", &[]).assert_error(403, "forbidden");
        }
        route.fetch("/", &WEBSOCKET).assert_error(403, "forbidden");
    }
    for relation in ["same-site", "cross-site"] {
        let route = route.with_field(&format!("Sec-Fetch-Site: {relation}"));
        for (method, mode) in [("GET", "cors"), ("GET", "no-cors"), ("POST", "navigate")] {
            route.call(method, "/", &[&format!("Sec-Fetch-Mode: {mode}")]).assert_error(403, "forbidden");
        }
    }
    mirror.assert_saw(&[]);
}

/// Browsers send `Sec-Fetch-*` only over TLS and to `localhost`.
#[test]
fn another_page_cannot_read_with_the_cookie_where_only_origin_gives_it_away() {
    let (_rig, site, mirror, route) = private();
    let route = route.with_field(&site.cookie(mirror.port, 600));
    for origin in ["Origin: http://other-80.localhost", "Origin: null"] {
        route.fetch("/", &[origin]).assert_error(403, "forbidden");
    }
    route.seen("/", &[&format!("Origin: {}", route.origin())]);
    route.seen("/", &["Origin: null", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Mode: navigate"]);
}

#[test]
fn the_page_itself_a_navigation_and_a_real_credential_are_not_held_back() {
    let (_rig, site, mirror, route) = private();
    let route = route.with_field(&site.cookie(mirror.port, 600));
    let own =
        [&*format!("Origin: {}", route.origin()), "Sec-Fetch-Site: same-origin", "Sec-Fetch-Mode: cors"];
    route.call("POST", "/", &own).mirrored();
    route.call("POST", "/", &[]).mirrored();
    for relation in ["none", "same-site", "cross-site"] {
        let relation = format!("Sec-Fetch-Site: {relation}");
        route.seen("/", &[&relation, "Sec-Fetch-Mode: navigate", "Sec-Fetch-Dest: document"]);
    }
    let bearer = format!("Authorization: Bearer {}", site.token());
    route.call("POST", "/", &["Origin: http://example.test", &bearer]).mirrored();
}
