//! Ports appear on the host as they start listening.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use rustix::process::Signal;

use crate::Run;
use crate::support::{
    UDP_ECHO_PORT, assert_echoes, assert_echoes_datagram, dial, eventually, free_port, python,
    receive_datagram, udp_client, udp_echo_server, wait_for,
};

/// Each line of input names a port, and starts or stops an echo server on it.
const TOGGLE_PORTS: &str = "
import select, socket
listeners, connections = {}, []
commands = open(0, 'rb', buffering=0)
while True:
    ready = select.select([commands, *listeners.values(), *connections], [], [])[0][0]
    if ready is commands:
        port = int(commands.readline() or exit())
        if port in listeners:
            listeners.pop(port).close()
        else:
            listeners[port] = socket.create_server(('127.0.0.1', port))
    elif ready not in connections:
        connections.append(ready.accept()[0])
    elif not ready.send(ready.recv(100)):
        connections.remove(ready)";

#[test]
fn curl_fetches_a_page_from_pythons_server() {
    let port = free_port();
    let mut run = Run::start(&[], &[python("")[0], "-m", "http.server", &port.to_string()]);
    std::fs::write(run.folder.path().join("work/page"), "hello").unwrap();
    let prefix = format!("ringway: port {port} (python3) is at ");
    let address = wait_for("it prints an address", || {
        Some(run.errors().split_once(&prefix)?.1.split_once(' ')?.0.to_owned())
    });

    let page = Command::new("curl")
        .args(["-qsS", "--noproxy", "*", "-m", "30", &format!("{address}/page")])
        .output();
    assert_eq!(page.unwrap().stdout, b"hello");
    run.signal(Signal::INT);
    assert_eq!(run.finish(), 0);
}

#[test]
fn a_port_comes_and_goes_with_its_listener_and_keeps_its_number() {
    let (mut run, port) = (Run::start(&["--json"], &python(TOGGLE_PORTS)), free_port());
    for round in 0..3 {
        run.send(&format!("{port}\n"));
        let address = run.wait_for_event("listening", round);
        assert_eq!(address, SocketAddr::from(([127, 0, 0, 1], port)));
        let client = dial(address);
        assert_echoes(&client, b"before");

        run.send(&format!("{port}\n"));
        assert_eq!(run.wait_for_event("stopped", round), address);
        TcpListener::bind(address).expect("the port is free");
        assert_echoes(&client, b"after");
    }
}

#[test]
fn a_taken_number_gives_way_to_a_free_one() {
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = holder.local_addr().unwrap().port();
    for flags in [&["--json"][..], &["--json", "-p", &taken.to_string()]] {
        let mut run = Run::start(flags, &python(TOGGLE_PORTS));
        run.send(&format!("{taken}\n"));
        let address = run.wait_for_event("listening", 0);
        assert_ne!(address.port(), taken);
        assert_echoes(&dial(address), b"ping");
    }

    let mut refused = Run::start(&["-p", &format!("{taken}:80")], &["echo", "started"]);
    assert_eq!((refused.finish(), refused.output()), (125, String::new()));
    assert!(refused.errors().contains(&format!("host port {taken} is taken")));
}

#[test]
fn a_published_port_is_held_from_start_to_end() {
    let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let mut run = Run::start(&["--json", "-p", &format!("{}:80", address.port())], &python(TOGGLE_PORTS));
    for round in 0..2 {
        run.send("80\n");
        assert_eq!(run.wait_for_event("listening", round), address);
        assert_echoes(&dial(address), b"ping");
        run.send("80\n");
        run.wait_for_event("stopped", round);
        assert!(TcpListener::bind(address).is_err());
    }
    run.child.0.stdin = None;
    assert_eq!(run.finish(), 0);
    TcpListener::bind(address).expect("the port is free");
}

#[test]
fn a_guest_gets_only_so_many_host_ports() {
    let script = "import socket; held = [socket.create_server(('127.0.0.1', 0)) for _ in range(70)]; input()";
    let run = Run::start(&["--json"], &python(script));
    eventually("every port is reported", || run.events("not_forwarded").len() == 6);
    assert_eq!(run.events("listening").len(), 64);
}

#[test]
fn a_programs_name_cannot_steer_the_terminal() {
    let script = r"
import socket
open('/proc/self/comm', 'wb', buffering=0).write(b'a\x1b[2J\xc2\x9bb')
listener = socket.create_server(('127.0.0.1', 0))
input()";
    for flags in [&[][..], &["--json"]] {
        let run = Run::start(flags, &python(script));
        eventually("the port is reported", || run.errors().contains("[2J"));
        assert!(!run.errors().contains(['\x1b', '\u{9b}']));
    }
}

/// Starts a guest that fills every buffer on the way to a client that is not reading, and then ends.
/// Returns once `run` says that it is waiting, with the number of bytes that the guest wrote.
fn end_with_bytes_on_their_way() -> (Run, std::net::TcpStream, usize) {
    let script = "
import socket
connection = socket.create_server(('127.0.0.1', 0)).accept()[0]
connection.recv(1)
connection.settimeout(0.5)
total = 0
try:
    while total < 1 << 30:
        total += connection.send(bytes(1 << 16))
except TimeoutError:
    print(total)
exit(5)";
    let run = Run::start(&[], &python(script));
    let address = wait_for("it prints an address", || {
        run.errors().split_once(" is at ")?.1.split_once(' ')?.0.parse().ok()
    });
    let mut client = dial(address);
    client.write_all(b"?").unwrap();
    eventually("it waits for the client", || run.errors().contains("waiting for clients"));
    let total = run.output().trim().parse().unwrap();
    (run, client, total)
}

#[test]
fn the_last_bytes_are_delivered_before_it_exits() {
    let (mut run, mut client, total) = end_with_bytes_on_their_way();
    // Slowly, so that `run` ends while the kernel still holds some.
    let (mut buffer, mut received) = (vec![0; 64 << 10], 0);
    while let length @ 1.. = client.read(&mut buffer).unwrap() {
        received += length;
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    assert_eq!((received, run.finish()), (total, 5));
}

#[test]
fn a_signal_ends_the_wait_and_the_client_sees_a_reset() {
    let (mut run, mut client, _) = end_with_bytes_on_their_way();
    run.signal(Signal::INT);
    assert_eq!(run.finish(), 5);
    assert_eq!(client.read_to_end(&mut Vec::new()).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}

#[test]
fn a_udp_port_is_forwarded_beside_a_tcp_one() {
    let (port, script) = (free_port(), udp_echo_server("127.0.0.1"));
    let [udp, tcp] = ["udp", "tcp"].map(|protocol| format!("{port}:{UDP_ECHO_PORT}/{protocol}"));
    let mut run = Run::start(&["--json", "-p", &udp, "-p", &tcp, "-p", "7000/udp"], &python(&script));
    run.wait_for_output("ready");
    let hosts = [0, 1].map(|index| run.wait_for_event("forwarding", index));
    assert_eq!((hosts[0].port(), &run.events("forwarding")[0]["protocol"]), (port, &"udp".into()));
    hosts.iter().for_each(|&host| assert_echoes_datagram(&udp_client(host), b"ping"));

    let mut second = Run::start(&["-p", &udp], &["true"]);
    assert!(second.finish() == 125 && second.errors().contains("is taken"));
    run.signal(rustix::process::Signal::TERM);
    assert_eq!(run.finish(), 143);
}

#[test]
fn the_last_datagrams_before_the_exit_arrive() {
    let script = "
import os, socket
app = socket.socket(type=socket.SOCK_DGRAM)
app.bind(('127.0.0.1', 7000))
print('ready')
client = app.recvfrom(1)[1]
for index in range(5): app.sendto(bytes([index]) * 60000, client)
os._exit(0)";
    for _ in 0..10 {
        let mut run = Run::start(&["--json", "-p", "7000/udp"], &python(script));
        run.wait_for_output("ready");
        let client = udp_client(run.wait_for_event("forwarding", 0));
        rustix::net::sockopt::set_socket_recv_buffer_size(&client, 1 << 20).unwrap();
        client.send(b"?").unwrap();
        assert_eq!(run.finish(), 0);
        client.set_nonblocking(true).unwrap();
        (0..5).for_each(|index| assert!(receive_datagram(&client) == [index; 60_000]));
    }
}
