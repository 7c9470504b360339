//! `network_mode: host`: the host's loopback is shared, and its services are still not the sandbox's to show.

use std::fs;
use std::io::{ErrorKind, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self as unix, UnixListener};

use serde_json::json;

use crate::support::{Client, Daemon, PATIENCE, Sandbox, cannot_run, eventually, python, wait_for};

/// `serve(host, port)` answers every client with `ours`.
const PRELUDE: &str = "
import contextlib, errno, os, socket, threading, time
def serve(host, port=0, **options):
    listener = socket.create_server((host, port), family=socket.AF_INET6 if ':' in host else socket.AF_INET, **options)
    def answer():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as client:
                    client.sendall(b'ours')
    threading.Thread(target=answer, daemon=True).start()
    return listener
port_of = lambda listener: listener.getsockname()[1]
";

/// Starts `script`, which then stays, and returns its first line of output.
fn start(daemon: &Daemon, script: &str) -> (Sandbox, String) {
    let script = format!("{PRELUDE}{script}\ntime.sleep(60)");
    let sandbox = daemon.create(json!({ "network_mode": "host", "command": python(&script) }));
    let line = wait_for("it reports", || Some(sandbox.logs().split_once('\n')?.0.to_owned()));
    (sandbox, line)
}

/// What a client reads, until the end or a reset.
fn heard_at(address: SocketAddr) -> String {
    let mut text = String::new();
    // The reset may come before `connect` has returned.
    if let Ok(mut stream) = TcpStream::connect(address) {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = stream.read_to_string(&mut text);
    }
    text
}

#[track_caller]
fn assert_never_dialled(service: &TcpListener) {
    service.set_nonblocking(true).unwrap();
    assert_eq!(service.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn it_is_refused_where_it_would_break_a_promise() {
    let refusal = |daemon: &Daemon, field: &str, value| {
        let body = json!({ "network_mode": "host", "command": ["true"], field: value });
        daemon.api.post("/v1/sandboxes", body).error(400, "invalid_input")
    };
    assert!(refusal(&Daemon::start(), "runtime", json!("process")).contains("could call the API"));
    let daemon = Daemon::with_key(&[]);
    for (field, value) in [
        ("runtime", json!("attach")),
        ("runtime", json!("kvm")),
        ("network_policy", json!({})),
        ("secure_access", json!(true)),
    ] {
        assert!(refusal(&daemon, field, value).contains(field), "{field}");
    }
}

#[test]
fn it_has_the_hosts_network_and_changes_none_of_its_settings() {
    let settings = || {
        ["ip_unprivileged_port_start", "tcp_congestion_control"]
            .map(|name| fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).unwrap())
    };
    let (before, daemon) = (settings(), Daemon::with_key(&[]));
    let (sandbox, line) =
        start(&daemon, "print(os.readlink('/proc/self/ns/net'), port_of(serve('127.0.0.1')))");
    let (namespace, port) = line.split_once(' ').unwrap();
    assert_eq!((namespace.into(), settings()), (fs::read_link("/proc/self/ns/net").unwrap(), before));

    let endpoint = daemon.api.get(&format!("{}/endpoints/{port}", sandbox.path)).json(200);
    assert_eq!(endpoint, json!({ "endpoint": format!("127.0.0.1:{port}"), "headers": {} }));
    assert_eq!(heard_at(format!("127.0.0.1:{port}").parse().unwrap()), "ours");
}

#[test]
fn nothing_leads_to_a_listener_that_is_not_its_own() {
    let daemon = Daemon::with_key(&[]);
    let services = ["127.0.0.1:0", "[::1]:0"].map(|address| TcpListener::bind(address).unwrap());
    let (_neighbour, neighbours_port) = start(&daemon, "print(port_of(serve('127.0.0.1')))");
    let (sandbox, port) = start(&daemon, "print(port_of(serve('127.0.0.1')))");
    assert_eq!(heard_at(sandbox.forward(port.parse().unwrap())), "ours");
    assert_eq!(sandbox.ports(), [port.parse::<u16>().unwrap()]);

    let others = [daemon.api.address().port(), daemon.gateway.port(), neighbours_port.parse().unwrap()];
    for port in services.iter().map(|service| service.local_addr().unwrap().port()).chain(others) {
        Client::new(daemon.gateway)
            .get(&format!("/{}/{port}/v1/health", sandbox.id))
            .error(502, "bad_gateway");
        assert_eq!(heard_at(sandbox.forward(port)), "");
    }
    services.iter().for_each(assert_never_dialled);
}

#[test]
fn a_port_that_is_shared_with_the_host_leads_to_the_sandboxs_side() {
    let daemon = Daemon::with_key(&[]);
    for (theirs, ours, heard) in
        [("127.0.0.1", "::1", "ours"), ("::1", "127.0.0.1", "ours"), ("127.0.0.1", "127.0.0.2", "")]
    {
        let service = TcpListener::bind((theirs, 0)).unwrap();
        let port = service.local_addr().unwrap().port();
        let (sandbox, _) = start(&daemon, &format!("print(serve('{ours}', {port}))"));
        assert_eq!(heard_at(sandbox.forward(port)), heard, "{ours}");
        assert_never_dialled(&service);
    }

    // Either socket could be given the connection.
    let service = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    service.set_reuse_port(true).unwrap();
    service.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).and_then(|()| service.listen(8)).unwrap();
    let service = TcpListener::from(service);
    let port = service.local_addr().unwrap().port();
    let forward =
        start(&daemon, &format!("print(serve('127.0.0.1', {port}, reuse_port=True))")).0.forward(port);
    (0..8).for_each(|_| assert_eq!(heard_at(forward), ""));
    assert_never_dialled(&service);
}

#[test]
fn a_port_is_reached_as_soon_as_it_listens_and_no_longer_than_it_is_the_sandboxs() {
    let script = "
def announce(state):
    open(state, 'w').close()
    while os.path.exists(state):
        time.sleep(0.001)
# It keeps the number from other programs.
holder = socket.socket()
holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
holder.bind(('127.0.0.1', 0))
print(port_of(holder))
while True:
    listener = serve('127.0.0.1', port_of(holder))
    announce('up')
    listener.shutdown(socket.SHUT_RDWR)
    listener.close()
    announce('down')";
    let daemon = Daemon::with_key(&[]);
    let (sandbox, port) = start(&daemon, script);
    let port = port.parse().unwrap();
    let (forward, at) = (sandbox.forward(port), |name| sandbox.workdir().join(name));
    for _ in 0..5 {
        eventually("it listens", || at("up").exists());
        assert_eq!(heard_at(forward), "ours");
        fs::remove_file(at("up")).unwrap();

        eventually("it has stopped", || at("down").exists());
        let successor = TcpListener::bind(("127.0.0.1", port)).unwrap();
        assert_eq!(heard_at(forward), "");
        assert_never_dialled(&successor);
        // A child that another test is starting may hold a copy for a moment.
        socket2::SockRef::from(&successor).shutdown(std::net::Shutdown::Both).unwrap();
        fs::remove_file(at("down")).unwrap();
    }
}

#[test]
fn the_hosts_abstract_sockets_are_out_of_reach_and_its_own_are_not() {
    let name = format!("ringway-test-{}", std::process::id());
    let _service = UnixListener::bind_addr(&unix::SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let script = format!(
        "
import ctypes
landlock_version = ctypes.CDLL(None).syscall({}, None, 0, 1)
own = socket.socket(socket.AF_UNIX)
own.bind('\\0{name}-own')
own.listen()
results = [socket.socket(socket.AF_UNIX).connect_ex('\\0{name}' + end) for end in ('', '-own')]
os.makedirs('a/b')
os.rename('a/b', 'b')
print(landlock_version >= 6, *(errno.errorcode.get(result) for result in results))",
        libc::SYS_landlock_create_ruleset
    );
    match &*start(&Daemon::with_key(&[]), &script).1 {
        "False None None" => cannot_run("this kernel's Landlock has no scopes"),
        line => assert_eq!(line, "True EPERM None"),
    }
}
