//! `--url`, against nginx and against servers that go wrong.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use crate::support::{BRIEFLY, Run, Server, find_program, mock, suite};

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

fn read_head(stream: &TcpStream) -> io::Result<String> {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(head)
}

/// Gives `answer` to the first `times` requests of each connection, in pieces, and then closes.
fn answering(answer: &'static str, times: usize, piece_bytes: usize) -> SocketAddr {
    mock(move |mut stream| {
        (0..times).try_for_each(|_| {
            read_head(&stream)?;
            answer.as_bytes().chunks(piece_bytes).try_for_each(|piece| stream.write_all(piece))
        })
    })
}

fn measure(address: SocketAddr, arguments: &str) -> Run {
    Run::of(&mut suite(&format!("{BRIEFLY} --url http://{address}/ {arguments}")))
}

#[test]
fn every_framing_is_read_and_a_closed_connection_is_made_anew() {
    let chunked = "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n\
        2;a=b\r\nok\r\nA\r\n0123456789\r\n0\r\nSum: 1\r\n\r\n";
    for (answer, times) in [
        (OK, 3),
        (chunked, 3),
        ("HTTP/1.1 204 No Content\r\n\r\n", 3),
        ("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", 1),
        ("HTTP/1.0 200 OK\r\n\r\nto the end", 1),
    ] {
        for piece_bytes in [1, 1000] {
            let run = measure(answering(answer, times, piece_bytes), "").passed();
            assert_eq!(run.workloads(), ["round-trip", "fixed-rate", "http"]);
        }
    }
}

#[test]
fn a_bad_status_or_bad_framing_fails_the_run() {
    for (answer, reason) in [
        ("HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n", "status 503"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok", "closed before its answer was whole"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nok", "more bytes arrived"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 2, 3\r\n\r\nok", "bad Content-Length"),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nok\r\n0\r\n\r\n", "longer than its size"),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n",
            "closed before its answer was whole",
        ),
        ("SSH-2.0\r\n", "not HTTP"),
        ("", "closed before its answer was whole"),
    ] {
        measure(answering(answer, 1, 1000), "--workloads round-trip").failed_with(reason);
    }
    measure(answering(OK, 1, 1000), "--status 404").failed_with("status 200");
}

#[test]
fn bad_arguments_are_refused() {
    let address = answering(OK, 1, 1000);
    measure(address, "--workloads http2").failed_with("http2 cannot run there");
    measure(address, "--header colonless").failed_with("must be `Name: value`");
    let mut command = suite(&format!("--url http://{address}/"));
    Run::of(command.args(["--header", "A: b\r\nC: d"])).failed_with("has a bad value");
    Run::of(&mut suite(&format!("--url ftp://{address}/"))).failed_with("must start with http");
}

/// One slow answer holds up the 300 requests that fall due meanwhile. A closed loop would count only itself.
#[test]
fn the_wait_for_a_free_connection_counts_at_a_fixed_rate() {
    let address = mock(|mut stream| {
        (0..).try_for_each(|number: u64| {
            read_head(&stream)?;
            if number == 400 {
                std::thread::sleep(Duration::from_millis(300));
            }
            stream.write_all(OK.as_bytes())
        })
    });
    let arguments = "--workloads fixed-rate --rounds 1 --seconds 1 --rate 1000 --connections 1";
    let run = Run::of(&mut suite(&format!("--url http://{address}/ {arguments}"))).passed();
    assert!(run.figure("p99") >= 280_000.0, "{}", run.progress);
}

#[test]
fn https_is_measured_in_both_versions_with_the_given_name_fields_and_authority() {
    let Some(nginx) = find_program("nginx") else { return };
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &str| fs::write(folder.path().join(name), content).unwrap();
    let made = rcgen::generate_simple_self_signed(["site.test".to_owned()]).unwrap();
    write("cert.pem", &made.cert.pem());
    write("key.pem", &made.signing_key.serialize_pem());
    write("other.pem", &rcgen::generate_simple_self_signed(["other.test".to_owned()]).unwrap().cert.pem());
    write("large", &"x".repeat(200_000));
    let server = Server::start(|address| {
        let folders =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path temp;"));
        // It ends each connection after a few requests, and refuses some of the ten streams.
        let configuration = format!(
            "daemon off; master_process off; pid pid; events {{}}
            http {{
                {} access_log off; keepalive_requests 25; http2_max_concurrent_streams 8;
                server {{
                    listen {address} ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem; root .;
                    set $asked '$host $http_x_key $args';
                    if ($asked != 'site.test open a=b') {{ return 403; }}
                }}
            }}",
            folders.concat()
        );
        write("configuration", &configuration);
        let mut command = Command::new(nginx);
        command.args(["-e", "stderr", "-p", ".", "-c", "configuration"]).current_dir(folder.path());
        command
    });
    let measure = |arguments: &str| {
        let mut command = suite(&format!("{BRIEFLY} --url https://{}/large?a=b {arguments}", server.address));
        Run::of(command.current_dir(folder.path()))
    };
    let run = measure("--ca-file cert.pem -H Host:site.test -H X-Key:open").passed();
    assert_eq!(run.workloads(), ["round-trip", "fixed-rate", "http", "http2"]);

    measure("--ca-file cert.pem -H Host:site.test --workloads http2").failed_with("status 403");
    measure("--ca-file cert.pem -H Host:site.test --status 403").passed();
    measure("--ca-file cert.pem").failed_with("not valid for name");
    measure("--ca-file other.pem -H Host:site.test").failed_with("invalid peer certificate");
}
