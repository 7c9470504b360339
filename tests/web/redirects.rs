//! A visitor stays on the route that they came by.

use crate::rig::*;

/// Where a browser on this route would go for the app's `Location`.
#[track_caller]
fn destination(route: &Route, app: &App, location: &str) -> String {
    let answer = app.relayed(route, "302 Found", &[&format!("Location: {location}")]);
    let location = answer.value("location").unwrap();
    let is_root_path = location.starts_with('/') && !location.starts_with("//");
    if is_root_path { route.origin() + location } else { location.to_owned() }
}

#[test]
fn a_root_path_gains_the_prefix() {
    each_way(|route, app| {
        for path in ["/", "/login?next=%2F#top", "/a//b/%2e"] {
            assert_eq!(destination(route, app, path), format!("{}{}{path}", route.origin(), route.prefix));
        }
    });
}

#[test]
fn the_guests_own_address_becomes_the_public_one() {
    each_way(|route, app| {
        for host in ["localhost", "127.0.0.1", "[::1]", "LOCALHOST"] {
            let location = format!("http://{host}:{}/a?b=%2F", app.port);
            assert_eq!(
                destination(route, app, &location),
                format!("{}{}/a?b=%2F", route.origin(), route.prefix)
            );
        }
    });
}

#[test]
fn an_address_built_from_the_host_field_gains_the_prefix() {
    each_way(|route, app| {
        let location = format!("{}/login", route.origin());
        assert_eq!(destination(route, app, &location), format!("{}{}/login", route.origin(), route.prefix));
    });
}

#[test]
fn any_other_location_is_left_alone() {
    each_way(|route, app| {
        let port = app.port;
        for location in [
            "next/page".to_owned(),
            "../up".to_owned(),
            "?page=2".to_owned(),
            "//example.test/a".to_owned(),
            "myapp://callback".to_owned(),
            format!("https://example.test/?back=http://localhost:{port}/"),
            format!("http://localhost:{port}0/"),
            format!("http://localhost:{port}@example.test/"),
            format!("http://localhost.example.test:{port}/"),
        ] {
            assert_eq!(destination(route, app, &location), location);
        }
    });
}

#[test]
fn a_prefix_that_the_app_knows_is_not_doubled() {
    Rig::new().each_way(json!({ "keep_prefix": true }), |route, app| {
        let path = format!("{}/login", route.prefix);
        assert_eq!(destination(route, app, &path), route.origin() + &path);
        assert_eq!(
            destination(route, app, &format!("http://localhost:{}{path}", app.port)),
            route.origin() + &path
        );
    });
}

#[test]
fn a_bare_prefix_sends_a_browser_to_the_slash() {
    each_mirror(|route, mirror| {
        if route.prefix.is_empty() {
            return;
        }
        for query in ["", "?a=%2F&b"] {
            let answer = route.fetch(query, &[BROWSER]);
            let location = answer.assert_status(307).value("location").unwrap();
            assert_eq!(location.trim_start_matches(&route.origin()), format!("{}/{query}", route.prefix));
            mirror.assert_saw(&[]);

            route.seen(query, &[]);
            route.call("POST", query, &[BROWSER]).mirrored();
            mirror.assert_saw(&[&format!("/{query}"), &format!("/{query}")]);
        }
    });
}
