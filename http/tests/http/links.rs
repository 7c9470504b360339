//! Signed routes and preview links.

use crate::bench::{Bench, NOW, field};

const HOST: &str = "my-app-3000.localhost";

#[test]
fn a_signature_follows_osep_0011() {
    // Worked out apart from this code, with Python's `hashlib` and `struct`.
    assert_eq!(Bench::secure().sites[0].signed_prefix(3000, 2_000_000_000), "/my-app/3000/x2qxvk/725892441");
}

#[test]
fn a_signature_works_in_every_form_and_never_reaches_the_app() {
    let bench = Bench::secure();
    let prefix = bench.sites[0].signed_prefix(3000, NOW + 1);
    let (name, signature) = (prefix[1..].replace('/', "-"), prefix.rsplit('/').next().unwrap());
    for (prefix, host, routing) in [
        (&*prefix, "gateway", String::new()),
        ("", &format!("{name}.localhost:1"), String::new()),
        ("", "gateway", format!("OpenSandbox-Ingress-To: {name}\r\n")),
    ] {
        let fields = format!("{routing}Origin: http://{host}\r\nReferer: http://{host}{prefix}/page\r\n");
        let head = bench.seen(&format!("GET {prefix}/a?b"), host, &fields).unwrap();
        assert!(head.starts_with("GET /a?b HTTP/1.1\r\n") && !head.contains(signature), "{head}");
        assert_eq!(field(&head, "Origin").unwrap().strip_prefix("http://"), field(&head, "X-Forwarded-Host"));
    }
}

#[test]
fn no_change_to_a_link_leaves_it_valid() {
    let bench = Bench::secure();
    let token = bench.sites[0].preview_token(3000, NOW + 1);
    assert!(bench.seen(&format!("GET /?token={token}"), HOST, "").is_ok());
    for (index, replacement) in (0..token.len()).flat_map(|index| ["0", "A", ""].map(|it| (index, it))) {
        let changed = [&token[..index], replacement, &token[index + 1..]].concat();
        if changed != token {
            assert_eq!(bench.seen(&format!("GET /?token={changed}"), HOST, ""), Err(401), "{changed}");
        }
    }
}

#[test]
fn links_end_at_their_expiry() {
    let bench = Bench::secure();
    let (token, prefix) = (bench.sites[0].preview_token(3000, NOW), bench.sites[0].signed_prefix(3000, NOW));
    assert_eq!(bench.seen(&format!("GET /?token={token}"), HOST, ""), Err(401));
    assert_eq!(bench.seen("GET /", HOST, &format!("Cookie: ringway_preview={token}\r\n")), Err(401));
    assert_eq!(bench.seen(&format!("GET {prefix}/"), "gateway", ""), Err(401));
}

#[test]
fn a_path_that_only_looks_signed_is_the_apps() {
    let start = "GET /my-app/3000/assets/deadbeef0/x";
    for (bench, fields) in [(Bench::open(), ""), (Bench::secure(), "Authorization: Bearer the-token\r\n")] {
        for _ in 0..100 {
            assert!(bench.seen(start, "gateway", fields).unwrap().starts_with("GET /assets/deadbeef0/x "));
        }
    }
}

/// A load balancer may have ended TLS without a word, and `http://` would then lead nowhere.
#[test]
fn a_links_redirect_keeps_the_browsers_own_scheme_and_host() {
    let bench = Bench::secure();
    let token = bench.sites[0].preview_token(3000, NOW + 1);
    for (path, wanted) in [("/", "/"), ("/a", "/a"), ("//a.test", "/.//a.test"), ("/\\a.test", "/./\\a.test")]
    {
        let head = format!("GET {path}?token={token} HTTP/1.1\r\nHost: {HOST}\r\nAccept: text/html\r\n\r\n");
        let answer = bench.admit(head.as_bytes()).unwrap().err().unwrap();
        assert!(answer.fields.contains(&("Location", wanted.into())), "{:?}", answer.fields);
    }
}
