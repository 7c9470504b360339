//! `--target`, against the app and against servers that go wrong.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use crate::support::{BRIEFLY, Run, Server, mock, suite, texts};

const WORKLOADS: [&str; 7] =
    ["round-trip", "fixed-rate", "upload", "download", "connections", "new-connections", "fairness"];

fn measure(address: SocketAddr, workloads: &str) -> Run {
    Run::of(&mut suite(&format!("{BRIEFLY} --target {address} --workloads {workloads}")))
}

/// Takes the byte that picks the service.
fn greet(stream: &mut TcpStream) -> io::Result<()> {
    stream.read_exact(&mut [0])
}

#[test]
fn the_tcp_workloads_run_with_no_cpu_figures_and_no_targets() {
    let app = Server::app();
    let run = Run::of(&mut suite(&format!("{BRIEFLY} --target {}", app.address))).passed();
    assert_eq!(run.workloads(), WORKLOADS);
    for row in run.rows() {
        assert_eq!(texts(&row["lanes"], "lane"), ["target"]);
        assert!(row["metric"] != "relay CPU" && row["target"].is_null(), "{row}");
    }
    measure(app.address, "sandboxes").failed_with("sandboxes cannot run there");
}

#[test]
fn wrong_bytes_fail_every_workload() {
    let address = mock(|mut stream| {
        greet(&mut stream)?;
        stream.write_all(&[0xff; 64])?;
        io::copy(&mut stream, &mut io::sink()).map(drop)
    });
    let run = measure(address, &WORKLOADS.join(",")).failed_with("an echo differs from its request");
    assert_eq!(texts(&run.report["failures"], "workload"), WORKLOADS);
    assert_eq!(texts(&run.report["failures"], "kind"), ["error"; 7]);
    assert!(run.rows().is_empty());
}

#[test]
fn a_wrong_byte_late_in_a_schedule_fails_it() {
    let address = mock(|mut stream| {
        greet(&mut stream)?;
        io::copy(&mut (&stream).take(64 * 10 + 7), &mut &stream)?;
        stream.write_all(&[0xff])?;
        io::copy(&mut stream, &mut io::sink()).map(drop)
    });
    measure(address, "fixed-rate").failed_with("an echo differs from its request");
}

#[test]
fn a_lost_byte_fails_an_upload_and_a_single_request() {
    let app = Server::app();
    let app_address = app.address;
    let lossy = mock(move |mut client| {
        let mut server = TcpStream::connect(app_address)?;
        io::copy(&mut (&client).take(1000), &mut server)?;
        client.read_exact(&mut [0])?;
        let (mut answers, back) = (server.try_clone()?, client.try_clone()?);
        std::thread::spawn(move || {
            let _ = io::copy(&mut answers, &mut &back);
            back.shutdown(Shutdown::Both)
        });
        io::copy(&mut client, &mut server).map(drop)
    });
    assert_eq!(texts(&measure(lossy, "upload").failed_with("FAILED").report["failures"], "kind"), ["error"]);

    let miscounting = mock(|mut stream| {
        stream.write_all(&1_u64.to_le_bytes())?;
        io::copy(&mut stream, &mut io::sink()).map(drop)
    });
    measure(miscounting, "upload").failed_with("bytes were sent, and the app's count is 1");

    let short_echo = mock(|mut stream| {
        let mut message = [0; 65];
        stream.read_exact(&mut message)?;
        stream.write_all(&message[1..64])
    });
    measure(short_echo, "new-connections").failed_with("closed after 63 bytes");
}

#[test]
fn silence_is_reported_as_a_stall() {
    let address = mock(|mut stream| io::copy(&mut stream, &mut io::sink()).map(drop));
    let run = measure(address, "round-trip").failed_with("STALLED");
    assert_eq!(texts(&run.report["failures"], "kind"), ["stall"]);
}

/// The server answers nothing until 300 more requests have come, which takes the schedule 0.3 s.
#[test]
fn requests_go_on_during_a_pause_and_all_of_them_show_it() {
    let address = mock(|mut stream| {
        greet(&mut stream)?;
        io::copy(&mut (&stream).take(64 * 400), &mut &stream)?;
        let mut held = vec![0; 64 * 300];
        stream.read_exact(&mut held)?;
        stream.write_all(&held)?;
        io::copy(&mut &stream, &mut &stream).map(drop)
    });
    let arguments = format!("--target {address} --workloads fixed-rate --rounds 1 --seconds 1 --rate 1000");
    let run = Run::of(&mut suite(&arguments)).passed();
    assert!(run.figure("p99") >= 280_000.0, "{}", run.progress);
}
