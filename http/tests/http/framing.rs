//! However bytes are split or damaged, a message ends in one place.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use ringway_http::{Ending, Progress, Refusal};

use crate::bench::{Bench, download, upload};

const POST: &[u8] = b"POST /my-app/80/ HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";
const CHUNKED: &[u8] = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(28888), failure_persistence: None, ..Config::default() }
}

fn chunked_body() -> impl Strategy<Value = Vec<u8>> {
    let chunk = (vec(any::<u8>(), 1..600), select(&["", ";a=1", " ;q=\"x\\\"y\""][..]));
    (vec(chunk, 0..5), select(&["", "Sum: 1\r\nMore:2\r\n"][..])).prop_map(|(chunks, trailers)| {
        let mut body = Vec::new();
        for (data, extension) in chunks {
            body.extend([format!("{:x}{extension}\r\n", data.len()).as_bytes(), &data, b"\r\n"].concat());
        }
        [&body, &b"0\r\n"[..], trailers.as_bytes(), b"\r\n"].concat()
    })
}

fn damage() -> impl Strategy<Value = Vec<(Index, u8)>> {
    vec((any::<Index>(), prop_oneof![select(&b"\r\n\0 \t:;/?-.%\"=&0f\xc3"[..]), any::<u8>()]), 1..4)
}

fn damaged(bytes: &[u8], damage: &[(Index, u8)]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    damage.iter().for_each(|(index, byte)| *index.get_mut(&mut bytes) = *byte);
    bytes
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn sound_bodies_pass_as_sent_and_leave_the_next_request(body in chunked_body(), step in 1..700usize) {
        let mut exchange = Bench::open().admit(POST).unwrap().ok().unwrap();
        let head = exchange.outgoing().to_vec();
        let got = upload(&mut exchange, &[&body, &b"G"[..]].concat(), step);
        prop_assert_eq!(got, [head, body.clone()].concat());
        let answer = [CHUNKED, &body].concat();
        prop_assert_eq!(download(&mut exchange, &answer, step), answer);
        prop_assert_eq!(exchange.progress(), Progress::Over { app_is_reusable: true });
        prop_assert!(matches!(exchange.end(Refusal::no_answer).0, Ending::Continue(rest) if rest == b"G"));
    }

    #[test]
    fn a_damaged_answer_is_read_alike_however_it_is_split(
        body in chunked_body(), damage in damage(), step in 2..700usize,
    ) {
        let answer = damaged(&[CHUNKED, &body].concat(), &damage);
        let [one, other] = [1, step].map(|step| {
            let mut exchange = Bench::open().request("GET /my-app/80/", "a", "").ok().unwrap();
            upload(&mut exchange, b"", 1);
            let output = download(&mut exchange, &answer, step);
            (output, exchange.progress() == Progress::Over { app_is_reusable: true })
        });
        prop_assert_eq!(one, other);
    }

    #[test]
    fn a_damaged_request_is_refused_or_passed_as_one_sound_head(damage in damage(), is_by_host: bool) {
        let (target, host) = if is_by_host { ("", "my-app-80.localhost") } else { ("/my-app/80", "a:1") };
        let request = format!(
            "POST {target}/x?token=rw1.a&b HTTP/1.1\r\nHost: {host}\r\nOrigin: http://{host}\r\n\
             Referer: http://{host}{target}/1/deadbeef1/?token=rw1.x\r\nCookie: ringway_preview=1; a=b\r\n\
             Content-Length: 0\r\n\r\n"
        );
        match Bench::open().admit(&damaged(request.as_bytes(), &damage)) {
            Some(Ok(exchange)) => {
                let mut headers = [httparse::EMPTY_HEADER; 32];
                let parsed = httparse::Request::new(&mut headers).parse(exchange.outgoing());
                prop_assert!(parsed.is_ok_and(|status| status.is_complete()));
                let lines = exchange.outgoing().split_inclusive(|&byte| byte == b'\n');
                prop_assert!(lines.take_while(|line| line != b"\r\n").all(|line| line.ends_with(b"\r\n")));
            }
            Some(Err(answer)) => prop_assert!([400, 404].contains(&answer.status)),
            None => {}
        }
    }
}
