//! The guest learns how it was reached, and only a trusted proxy may say otherwise.

use crate::rig::*;

const CLAIMS: [&str; 7] = [
    "X-Forwarded-For: 192.0.2.9",
    "x-forwarded-host: app.example.test",
    "X-FORWARDED-PROTO: https",
    "X-Forwarded-Prefix: /outer",
    "Forwarded: for=192.0.2.9;proto=https",
    "X-Real-IP: 192.0.2.9",
    "X_Forwarded_For: 192.0.2.9",
];

#[track_caller]
fn assert_claims_ignored(route: &Route, last_byte: u8) {
    let seen = route.dial_from(last_byte).ask(route.get("/", &[CLAIMS, CLAIMS].concat())).mirrored();
    assert_eq!(seen.value("x-forwarded-for"), Some(&*format!("127.0.0.{last_byte}")));
    assert_eq!(seen.value("x-forwarded-host"), Some(&*route.host));
    assert_eq!(seen.value("x-forwarded-proto"), Some("http"));
    assert_eq!(seen.value("x-forwarded-prefix").unwrap_or(""), route.prefix);
    assert!(!seen.whole().contains("192.0.2.9"), "{}", seen.whole());
}

#[test]
fn a_clients_own_claims_are_replaced() {
    each_mirror(|route, _| assert_claims_ignored(route, 1));
}

#[test]
fn a_trusted_proxys_claims_count_and_nobody_elses() {
    Rig::with_flags(&["--trusted-proxies", "192.0.2.0/24,127.0.0.2/31"]).each_mirror(
        json!({}),
        |route, _| {
            let seen = route.dial_from(3).ask(route.get("/", &CLAIMS)).mirrored();
            assert_eq!(seen.values("x-forwarded-for").join(", "), "192.0.2.9, 127.0.0.3");
            assert_eq!(seen.value("x-forwarded-host"), Some("app.example.test"));
            assert_eq!(seen.value("x-forwarded-proto"), Some("https"));
            assert_eq!(seen.value("x-forwarded-prefix"), Some(&*format!("/outer{}", route.prefix)));

            let seen = route.dial_from(3).ask(route.get("/", &[])).mirrored();
            assert_eq!(seen.value("x-forwarded-for"), Some("127.0.0.3"));
            assert_eq!(seen.value("x-forwarded-proto"), Some("http"));

            assert_claims_ignored(route, 4);
        },
    );
}

#[test]
fn a_redirect_behind_a_trusted_proxy_names_the_outer_address() {
    Rig::with_flags(&["--trusted-proxies", "127.0.0.1/32"]).each_way(json!({}), |route, app| {
        let route = route.with_field(CLAIMS[1]).with_field(CLAIMS[2]);
        let answer =
            app.relayed(&route, "302 Found", &[&format!("Location: http://localhost:{}/a", app.port)]);
        let location = answer.value("location").unwrap();
        assert_eq!(location.trim_start_matches("https://app.example.test"), format!("{}/a", route.prefix));
    });
}

#[test]
fn a_client_cannot_have_the_proxys_fields_dropped_as_hop_by_hop() {
    each_mirror(|route, _| {
        let seen = route.seen("/", &["Connection: X-Forwarded-For, X-Forwarded-Host, Host"]);
        assert_eq!(seen.value("x-forwarded-for"), Some("127.0.0.1"));
        assert_eq!(seen.value("host"), Some(&*route.host));
        assert!(!seen.lists("connection", "x-forwarded-for"), "{:?}", seen.fields);
    });
}
