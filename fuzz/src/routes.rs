//! Routes and credentials, at every kind of door. Control bytes in the input stand for real credentials.
//!
//! - A request passes only to a sandbox and port that it names, and if that is guarded, only with a credential for it.
//! - The credential that let it in reaches neither the app nor the access log.
//! - Only a trusted proxy can say who the client is.
//! - Our own answers are well formed, and redirect to no other site.

use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use ringway_http::head::request_end;
use ringway_http::{Answer, Backend, Context, Door, Exchange, Place, Site, SiteOptions, Verdict, admit};
use ringway_inspect::gate;

use crate::input::{Input, count};
use crate::rigs::bench::{Bench, NOW};
use crate::strict::{Body, Head};

/// Each sandbox's id and token. Its index is its place.
const SANDBOXES: [(&str, &str); 2] = [("my-app", "the-token"), ("other", "its-token")];
const API_KEY: &str = "the-api-key";
const SIGNED_PORT: u16 = 3000;

/// What the bytes from 0x10 on stand for: six credentials of each sandbox, and then the API's key.
static CREDENTIALS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let mut all = Vec::new();
    for (site, (id, token)) in sites(SiteOptions::default()).iter().zip(SANDBOXES) {
        let signed =
            |expiry| site.signed_prefix(SIGNED_PORT, expiry).replace(&format!("/{id}/{SIGNED_PORT}/"), "");
        let link = |expiry| site.preview_token(SIGNED_PORT, expiry);
        all.extend([token.into(), link(NOW + 1), signed(NOW + 1), signed(NOW + 1).replace('/', "-")]);
        all.extend([link(NOW), signed(NOW)]);
    }
    all.into_iter().chain([API_KEY.into()]).collect()
});

fn place(index: usize) -> Place {
    Place { core: 0, guest: index as u64 }
}

fn sites(options: SiteOptions) -> [Site; 2] {
    [0, 1]
        .map(|index| Site::new(SANDBOXES[index].0, SANDBOXES[index].1, options, Backend::Guest(place(index))))
}

pub fn check(mut input: Input<'_>) {
    let (door, flags) = (input.below(8), input.byte());
    let [secure_access, rewrite_host, keep_prefix, is_tls, is_trusted] =
        [0, 1, 2, 3, 4].map(|bit| flags >> bit & 1 == 1);
    let mut bytes = Vec::new();
    for byte in input.text() {
        match CREDENTIALS.get(usize::from(byte.wrapping_sub(0x10))).filter(|_| bytes.len() < 1 << 17) {
            Some(credential) => bytes.extend_from_slice(credential.as_bytes()),
            None => bytes.push(byte),
        }
    }
    let mut bench = Bench::open();
    bench.sites = sites(SiteOptions { secure_access, rewrite_host, keep_prefix });
    (bench.policy.api_key, bench.caller.is_tls) = (Some(API_KEY.into()), is_tls);
    bench.policy.trusted_proxies.extend(is_trusted.then(|| ringway_http::IpNet::from(bench.caller.address)));
    bench.caller.door = match door {
        0..3 => Door::Gateway,
        3 | 4 => Door::Api { is_trusted: door == 4 },
        5 | 6 => {
            Door::Own { id: SANDBOXES[0].0.into(), place: place(0), port: (door == 6).then_some(SIGNED_PORT) }
        }
        _ => return check_gate(&bytes),
    };

    let Ok(Some(head_bytes)) = request_end(&bytes, 0) else { return };
    let (head, now) = (&bytes[..head_bytes], UNIX_EPOCH + Duration::from_secs(NOW));
    let context = Context { policy: &bench.policy, sites: &bench.sites, now, keeps_records: true };
    match admit(head, head_bytes, &bench.caller, &context) {
        Verdict::NotOurs => assert!(matches!(bench.caller.door, Door::Api { .. })),
        Verdict::Answer(answer) => check_answer(&answer),
        Verdict::Pass(exchange) => {
            check_route(head, &exchange, &bench.caller.door);
            let passed = Head::read(&mut exchange.outgoing());
            assert!(is_trusted || passed.values("x-forwarded-for") == [b"127.0.0.1"]);
            assert!(is_trusted || passed.values("forwarded").is_empty());
            if secure_access || matches!(bench.caller.door, Door::Api { is_trusted: false }) {
                check_credential(head, exchange, &bench.caller.door);
            }
        }
    }
}

fn check_route(head: &[u8], exchange: &Exchange, door: &Door) {
    let (id, port) = (SANDBOXES[exchange.place().guest as usize].0, exchange.port());
    let is_named = |name: String| count(&head.to_ascii_lowercase(), name) > 0;
    assert!(match door {
        Door::Gateway => is_named(format!("/{id}/{port}")) || is_named(format!("{id}-{port}")),
        Door::Api { .. } => is_named(format!("/v1/sandboxes/{id}/expose/{port}")),
        Door::Own { place, port: Some(own), .. } => (*place, *own) == (exchange.place(), port),
        Door::Own { place, .. } => *place == exchange.place() && is_named(format!("/proxy/{port}")),
    });
}

fn check_credential(head: &[u8], exchange: Box<Exchange>, door: &Door) {
    let own = &CREDENTIALS[6 * exchange.place().guest as usize..];
    let mut valid =
        Vec::from_iter(own[..if exchange.port() == SIGNED_PORT { 4 } else { 1 }].iter().map(String::as_str));
    valid.extend(matches!(door, Door::Api { .. }).then_some(API_KEY));
    let shown = Vec::from_iter(valid.into_iter().flat_map(|it| std::iter::repeat_n(it, count(head, it))));
    assert!(!shown.is_empty(), "a request has passed with no credential");
    // Of several, the client may have put some where they are the app's business.
    if let [credential] = shown[..] {
        assert_eq!(count(exchange.outgoing(), credential), 0, "the app is shown the credential");
        let record = exchange.abandon().unwrap().to_json().to_string();
        assert!(!record.contains(credential), "the log is shown the credential");
    }
}

fn check_answer(answer: &Answer) {
    let mut written = Vec::new();
    answer.write(&mut written);
    let mut rest = &written[..];
    let head = Head::read(&mut rest);
    assert!(Body::read(&mut rest, head.answer_framing(answer.manner.is_head)).is_whole && rest.is_empty());
    assert!(head.fields.len() <= answer.fields.len() + 2, "a field was injected");
    for location in head.values("location") {
        // Browsers drop the tabs in a URL.
        let location = Vec::from_iter(location.iter().copied().filter(|&byte| byte != b'\t'));
        assert!(
            location.starts_with(b"/") && !matches!(location.get(1), Some(b'/' | b'\\')),
            "an open redirect"
        );
    }
    assert!(answer.record.as_ref().is_some_and(|record| !record.path.contains('?')));
}

/// A gated forward opens only for its token, and a verdict never changes with further bytes.
fn check_gate(bytes: &[u8]) {
    let token = SANDBOXES[0].1;
    let judge = |bytes| gate::judge(bytes, |offered| offered == token.as_bytes());
    let verdict = judge(bytes);
    match (judge(&bytes[..bytes.len() / 2]), &verdict) {
        (gate::Verdict::NeedMore, _) | (gate::Verdict::Refuse { .. }, gate::Verdict::Refuse { .. }) => {}
        (early, _) => assert_eq!(early, verdict),
    }
    match verdict {
        gate::Verdict::NeedMore => assert!(bytes.len() < gate::MAX_HEAD_BYTES),
        gate::Verdict::Refuse { answer } => assert_eq!(Head::read(&mut &answer[..]).status(), 407),
        gate::Verdict::Open { head_bytes, .. } => {
            // The middle of the token in Base64, at each of three offsets.
            let spellings = [token, "dGhlLXRva2Vu", "RoZS10b2tlb", "0aGUtdG9rZW"];
            assert!(spellings.iter().any(|spelling| count(&bytes[..head_bytes], spelling) > 0));
        }
    }
}
