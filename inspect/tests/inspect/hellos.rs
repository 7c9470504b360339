//! TLS on egress.

use std::sync::Arc;

use ringway_inspect::Spoken;
use ringway_inspect::limits::MAX_HELLO_BYTES;
use rustls::crypto::ring;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::wire::{Wire, for_each_split};

const DENIED: &[u8] = b"\x15\x03\x03\x00\x02\x02\x31";
const MALFORMED: &[u8] = b"\x15\x03\x03\x00\x02\x02\x32";
const WARNING: &[u8] = b"\x15\x03\x01\x00\x02\x01\x5a";
const CHANGE_CIPHER: &[u8] = b"\x14\x03\x03\x00\x01\x01";
const RETRY_RANDOM: &[u8; 32] = b"\xcf\x21\xad\x74\xe5\x9a\x61\x11\xbe\x1d\x8c\x02\x1e\x65\xb8\x91\
                                  \xc2\xa2\x11\x16\x7a\xbb\x8c\x5e\x07\x9e\x09\xe2\xc8\xa8\x33\x9c";

fn vector(length_bytes: usize, bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_be_bytes()[size_of::<usize>() - length_bytes..], bytes].concat()
}

fn extension(kind: u8, data: &[u8]) -> Vec<u8> {
    [&[0, kind], &vector(2, data)[..]].concat()
}

pub fn server_name(names: &[&str]) -> Vec<u8> {
    let list: Vec<_> = names.iter().flat_map(|name| [vec![0], vector(2, name.as_bytes())].concat()).collect();
    extension(0, &vector(2, &list))
}

fn message(kind: u8, body: &[&[u8]]) -> Vec<u8> {
    [vec![kind], vector(3, &body.concat())].concat()
}

pub fn hello(extensions: &[u8]) -> Vec<u8> {
    message(1, &[&[3, 3], &[7; 32], b"\0\0\x02\x13\x01\x01\0", &vector(2, extensions)])
}

pub fn records(message: &[u8], version: [u8; 2], record_bytes: usize) -> Vec<u8> {
    message.chunks(record_bytes).flat_map(|part| [&[22], &version[..], &vector(2, part)].concat()).collect()
}

fn record(message: &[u8]) -> Vec<u8> {
    records(message, [3, 1], 1 << 14)
}

pub fn named(name: &str) -> Vec<u8> {
    record(&hello(&server_name(&[name])))
}

fn rustls_client(name: &'static str) -> ClientConnection {
    #[allow(deprecated, reason = "it has no post-quantum groups, which these hellos do not need")]
    let mut provider = ring::default_provider();
    provider.kx_groups = vec![ring::kx_group::X25519, ring::kx_group::SECP384R1];
    let config = ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    let config = config.unwrap().with_root_certificates(RootCertStore::empty()).with_no_client_auth();
    ClientConnection::new(Arc::new(config), name.try_into().unwrap()).unwrap()
}

fn flight(client: &mut ClientConnection) -> Vec<u8> {
    let mut bytes = Vec::new();
    while client.write_tls(&mut bytes).unwrap() > 0 {}
    bytes
}

/// Checks what `spell` makes of an allowed name and of a denied one.
fn check(spell: impl Fn(&'static str) -> Vec<u8>) {
    let sent = spell("good.test");
    for_each_split(Wire::egress, &sent, |wire| {
        assert_eq!(wire.to_server, sent);
        assert!(wire.asked(Spoken::Tls).contains(&"good.test".into()));
    });
    for_each_split(Wire::egress, spell("bad.test"), |wire| {
        assert!(wire.is_cut() && wire.to_client == DENIED);
        assert!(wire.to_server.len() < 50 && !wire.got().contains("bad"));
    });
}

#[test]
fn a_real_hello_is_judged_however_it_is_split() {
    for record_bytes in [1, 3, 100, 1 << 14] {
        check(|name| records(&flight(&mut rustls_client(name))[5..], [3, 1], record_bytes));
    }
    assert_eq!(Wire::egress().client(flight(&mut rustls_client("bad.test"))).got(), "");
}

#[test]
fn odd_hellos_are_judged() {
    for version in [[3, 0], [3, 255], [0, 0], [15, 1]] {
        check(|name| records(&hello(&server_name(&[name])), version, 9));
    }
    check(|name| record(&hello(&[extension(21, &[0; 300]), server_name(&[name])].concat())));
    check(|name| record(&hello(&server_name(&["good.too", name]))));
    check(|name| record(&hello(&[server_name(&["good.too"]), server_name(&[name])].concat())));
    for junk in
        [WARNING, CHANGE_CIPHER, b"\x16\x03\x01\0\0", b"\x17\x03\x03\0\0", b"\x16\x03\x01\0\x04\0\0\0\0"]
    {
        check(|name| [junk, junk, &named(name)].concat());
    }
    check(|name| {
        let message = hello(&server_name(&[name]));
        [&record(&message[..20]), WARNING, &record(&message[20..])].concat()
    });
}

#[test]
fn the_largest_hello_is_judged_in_the_smallest_records() {
    for (name, record_bytes) in [("good", 1 << 14), ("good", 1), ("bad!", 1 << 14), ("bad!", 1)] {
        let name_extension = server_name(&[name]);
        let extensions = [extension(21, &vec![0; 65_531 - name_extension.len()]), name_extension].concat();
        let vectors =
            [vector(1, &[0; 32]), vector(2, &[0; 65_534]), vector(1, &[0; 255]), vector(2, &extensions)];
        let message = message(1, &[&[3; 34], &vectors.concat()]);
        assert_eq!(message.len(), 4 + MAX_HELLO_BYTES);
        let (sent, mut wire) = (records(&message, [3, 3], record_bytes), Wire::egress());
        wire.client(&sent);
        assert_eq!((wire.to_server == sent, wire.is_cut()), (name == "good", name != "good"));
    }
}

#[test]
fn a_hello_with_no_name_passes() {
    let bare = record(&message(1, &[&[3; 34], b"\0\0\x02\0\x2f\x01\0"]));
    for sent in [flight(&mut rustls_client("192.0.2.1")), record(&hello(&[])), bare] {
        assert_eq!(Wire::egress().client(&sent).to_server, sent);
    }
}

#[test]
fn a_malformed_hello_is_cut() {
    let whole = hello(&server_name(&["good"]));
    for sent in [
        record(&hello(&[0, 0, 0, 9])),
        record(&hello(&extension(0, b"\0\x09\0\0\x01a"))),
        record(&hello(&server_name(&["good"; 17]))),
        record(&message(1, &[&whole[4..], &server_name(&["bad"])])),
        record(&message(1, &[b"short"])),
        record(b"\x01\xff\xff\xff"),
        [&record(&whole[..20])[..], b"junk"].concat(),
        record(&whole[..whole.len() - 1]),
    ] {
        let mut wire = Wire::egress();
        wire.client(&sent).client_ends();
        assert!(wire.is_cut() && wire.to_client == MALFORMED && wire.to_server.is_empty(), "{sent:x?}");
    }
}

#[test]
fn the_hello_after_a_retry_is_judged() {
    let (mut client, mut wire) = (rustls_client("good.test"), Wire::egress());
    let first = flight(&mut client);
    // TLS 1.3, and a key share on secp384r1.
    let extensions = vector(2, &[extension(43, &[3, 4]), extension(51, &[0, 24])].concat());
    let retry = record(&message(2, &[&[3, 3], RETRY_RANDOM, &first[43..76], b"\x13\x01\0", &extensions]));
    client.read_tls(&mut &wire.client(&first).server(&retry).to_client[..]).unwrap();
    client.process_new_packets().unwrap();
    let second = flight(&mut client);
    assert!(wire.client(&second).is_raw() && wire.to_server == [first, second].concat());
    assert_eq!(wire.asked(Spoken::Tls), ["good.test"; 2]);

    let early_data = b"\x17\x03\x03\0\x03abc";
    for reply in [&retry[..], &records(&retry[5..], [3, 3], 7), b""] {
        let mut wire = Wire::egress();
        wire.client(named("good"))
            .client(early_data)
            .server(reply)
            .client(CHANGE_CIPHER)
            .client(named("bad"));
        assert!(wire.is_cut() && !wire.got().contains("bad"));
    }
    let in_one_record = record(&[hello(&server_name(&["good"])), hello(&server_name(&["bad"]))].concat());
    assert!(Wire::egress().client(in_one_record).is_cut());
}

#[test]
fn it_is_raw_once_the_server_has_taken_the_hello() {
    let reply = record(&message(2, &[&[3; 34], b"\0\x13\x01\0"]));
    let mut wire = Wire::egress();
    assert!(wire.client(named("good")).server(&reply).is_raw() && wire.to_client == reply);
}

#[test]
fn a_hello_is_judged_after_a_greeting_and_inside_a_tunnel() {
    assert!(Wire::egress().server("hello").client(named("bad")).is_cut());
    let mut wire = Wire::egress();
    wire.client("CONNECT good:443 HTTP/1.1\r\n\r\n").client(named("bad")).server("HTTP/1.1 200 OK\r\n\r\n");
    assert!(wire.is_cut() && wire.to_client.ends_with(DENIED) && !wire.got().contains("bad"));
}
