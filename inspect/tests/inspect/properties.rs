//! What holds for any bytes, however they are split.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use ringway_inspect::Spoken;

use crate::answers::KINDS;
use crate::wire::{Wire, text};
use crate::{hellos, http2};

const PIECES: &[&str] = &[
    "GET / HTTP/1.1\r\n",
    "PUT / HTTP/1.1\r\nHost: good\r\n",
    "HEAD http://good/ HTTP/1.0\n",
    "GET / HTTP/1.1\r\nHost: good\r\n\r\n",
    "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n",
    "Host: good\r\n",
    "Host: bad\r\n",
    "X-Sand-Sandbox-ID: forged\r\n",
    "Content-Length: 2\r\n",
    "Transfer-Encoding: chunked\r\n",
    "Upgrade: websocket\r\n",
    "0\r\n",
    "\r\n",
    "\r\n",
    "\r\n",
    "\n",
    "\r",
    " ",
    "ab",
];

const ANSWER_PIECES: &[&str] = &[
    "HTTP/1.1 200 OK\r\n",
    "HTTP/1.1 101\r\n",
    "HTTP/",
    "\r\n",
    "\n",
    "2\r\n",
    "Content-Length: 2\r\n",
    "Transfer-Encoding: chunked\r\n",
];

/// Something like HTTP, TLS or HTTP/2, with a few bytes changed.
fn traffic() -> impl Strategy<Value = Vec<u8>> {
    let http = (select(&PIECES[..5]), vec(select(PIECES), 0..12))
        .prop_map(|(first, rest)| first.to_owned() + &rest.concat());
    let hello = (select(&["good", "bad"][..]), 1..70usize).prop_map(|(name, bytes)| {
        hellos::records(&hellos::hello(&hellos::server_name(&[name])), [3, 1], bytes)
    });
    let sound = prop_oneof![
        4 => http.prop_map(String::into_bytes),
        2 => vec(hello, 1..3).prop_map(|hellos| hellos.concat()),
        1 => Just(http2::request("good")),
    ];
    (sound, vec(any::<(Index, u8)>(), 0..3)).prop_map(|(mut bytes, changes)| {
        changes.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        bytes
    })
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(3845), failure_persistence: None, ..Config::default() }
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn the_split_changes_nothing(sent in traffic(), batch_bytes in 1..20usize) {
        for (new, is_egress) in KINDS.into_iter().zip([false, false, true]) {
            let (mut whole, mut split) = (new(), new());
            whole.client(&sent).client_ends().server_ends();
            split.client_in_batches(&sent, batch_bytes).client_ends().server_ends();
            prop_assert_eq!((whole.is_cut(), &whole.to_client), (split.is_cut(), &split.to_client));
            for spoken in [Spoken::Tls, Spoken::Http] {
                prop_assert_eq!(whole.asked(spoken), split.asked(spoken));
            }
            prop_assert!(!whole.inspector.holds_bytes() && !split.inspector.holds_bytes());
            if is_egress {
                // Before a cut, an unclear start may have gone.
                prop_assert!(sent.starts_with(&whole.to_server) && sent.starts_with(&split.to_server));
            } else {
                prop_assert_eq!(&whole.to_server, &split.to_server);
            }
        }
    }

    #[test]
    fn watching_loses_no_byte_and_misses_no_name(sent in traffic(), batch_bytes in 1..200usize) {
        let (mut watching, mut guarding) = (Wire::watching(), Wire::egress());
        watching.client_in_batches(&sent, batch_bytes).client_ends().server_ends();
        guarding.client(&sent).client_ends().server_ends();
        for spoken in [Spoken::Tls, Spoken::Http] {
            prop_assert_eq!(watching.asked(spoken), guarding.asked(spoken));
        }
        prop_assert!(sent.starts_with(&watching.to_server));
        prop_assert!(watching.is_cut() || watching.to_server == sent);
    }

    #[test]
    fn without_host_a_host_port_passes_every_byte(
        start in select(&["", "GET ", "GET / HTTP/1"][..]),
        rest in vec(any::<u8>(), 0..40),
    ) {
        let (sent, mut wire) = ([start.as_bytes(), &rest].concat(), Wire::host_port());
        for (index, byte) in sent.iter().enumerate() {
            prop_assert_eq!(&wire.client([*byte]).to_server, &sent[..=index]);
        }
    }

    #[test]
    fn egress_holds_nothing_of_another_protocol(sent in vec(any::<u8>(), 0..60)) {
        let mut wire = Wire::egress();
        for (index, byte) in sent.iter().enumerate() {
            prop_assert_eq!(&wire.client([*byte]).to_server, &sent[..=index]);
        }
    }

    #[test]
    fn an_independent_parser_finds_only_our_identity(sent in traffic()) {
        let mut wire = Wire::identity();
        let mut rest = &wire.client(&sent).server_ends().to_server[..];
        while !rest.is_empty() {
            let Ok(Some(mut request)) = ringway_http::head::measure_request(rest) else { break };
            let head = text(&rest[..request.head_bytes]).to_lowercase();
            let ids: Vec<_> = head.lines().filter(|line| line.starts_with("x-sand-sandbox-id:")).collect();
            prop_assert_eq!(ids, ["x-sand-sandbox-id: box-1"]);
            let body_bytes = request.body.feed(&rest[request.head_bytes..], |_| {}).unwrap();
            rest = &rest[request.head_bytes + body_bytes..];
        }
    }

    #[test]
    fn a_servers_bytes_are_never_altered(said in vec(select(ANSWER_PIECES), 0..12)) {
        for new in [Wire::host_port, Wire::egress] {
            let mut wire = new();
            said.iter().fold(wire.client(PIECES[3].repeat(2)), |wire, part| wire.server(part));
            prop_assert_eq!(text(&wire.to_client), said.concat());
        }
    }
}
