//! How `Location` is mapped from the app's view to the client's.

use ringway_http::SiteOptions;

use crate::bench::{Bench, NOW, download, field};

fn location(bench: &Bench, prefix: &str, host: &str, sent: &str) -> String {
    let mut exchange = bench.request(&format!("GET {prefix}/"), host, "").ok().unwrap();
    let head =
        download(&mut exchange, format!("HTTP/1.1 302 Found\r\nLocation: {sent}\r\n\r\n").as_bytes(), 999);
    field(&String::from_utf8(head).unwrap(), "Location").unwrap().into()
}

#[test]
fn a_prefix_route_keeps_redirects_inside_it() {
    for keep_prefix in [false, true] {
        let bench = Bench::new(SiteOptions { keep_prefix, ..SiteOptions::default() });
        for (sent, wanted) in [
            ("/", "/my-app/3000/"),
            ("/a%2Fb?c#d", "/my-app/3000/a%2Fb?c#d"),
            ("/my-app/3000/a", "/my-app/3000/a"),
            ("/my-app/30001", "/my-app/3000/my-app/30001"),
            ("http://localhost:3000", "http://gate:1/my-app/3000/"),
            ("http://127.0.0.1:3000?a", "http://gate:1/my-app/3000/?a"),
            ("HTTP://[::1]:3000/a", "http://gate:1/my-app/3000/a"),
            ("//localhost:3000/a", "http://gate:1/my-app/3000/a"),
            ("http://gate:1/a", "http://gate:1/my-app/3000/a"),
        ] {
            assert_eq!(location(&bench, "/my-app/3000", "gate:1", sent), wanted, "{sent}");
        }
    }
}

#[test]
fn other_places_are_left_alone() {
    for sent in [
        "a/b",
        "?next=http://localhost:3000/",
        "//example.test/",
        "/\\example.test/",
        "http://localhost:30001/",
        "http://localhost:3000@example.test/",
        "app://localhost:3000/",
    ] {
        assert_eq!(location(&Bench::open(), "/my-app/3000", "gate:1", sent), sent);
    }
}

#[test]
fn a_signature_and_tls_are_put_back() {
    let mut bench = Bench::secure();
    bench.caller.is_tls = true;
    let prefix = bench.sites[0].signed_prefix(3000, NOW + 1);
    for sent in ["/a", "/my-app/3000/a"] {
        assert_eq!(location(&bench, &prefix, "gate", sent), format!("{prefix}/a"));
    }
    let host = format!("{}.localhost", prefix[1..].replace('/', "-"));
    assert_eq!(location(&bench, "", &host, "http://my-app-3000.localhost/a"), format!("https://{host}/a"));
}
