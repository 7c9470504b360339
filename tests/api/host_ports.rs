//! Granting and revoking host ports.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{
    Answer, Daemon, ECHO_PORT, Sandbox, accept, descendants, dial, eventually, free_port, python,
};
use crate::{SANDBOXES, assert_empty, at_once};

/// For each client of port 7000, dials the port that it names, and says how that went.
const DIALLER: &str = "
import socket
listener, held = socket.create_server(('127.0.0.1', 7000)), []
while True:
    client = listener.accept()[0]
    try:
        held.append(socket.create_connection(('127.0.0.1', int(client.recv(16)))))
        client.send(b'y')
    except OSError:
        client.send(b'n')
";

fn guest_reaches(dialler: SocketAddr, port: u16) -> bool {
    let (mut client, mut answer) = (dial(dialler), [0]);
    client.write_all(port.to_string().as_bytes()).unwrap();
    client.read_exact(&mut answer).unwrap();
    answer == *b"y"
}

fn service() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

fn grant(daemon: &Daemon, sandbox: &Sandbox, port: u16) -> Answer {
    daemon.api.post(&format!("{}/host-ports", sandbox.path), json!({ "port": port }))
}

fn revoke(daemon: &Daemon, sandbox: &Sandbox, port: u16) -> Answer {
    daemon.api.delete(&format!("{}/host-ports/{port}", sandbox.path))
}

#[track_caller]
fn granted(daemon: &Daemon, sandbox: &Sandbox) -> Value {
    let listed = daemon.api.get(&format!("{}/host-ports", sandbox.path)).json(200);
    assert_eq!(sandbox.record()["host_ports"], listed);
    listed
}

#[track_caller]
fn assert_cut(mut connection: TcpStream) {
    assert_eq!(
        connection.read(&mut [0]).map_err(|error| error.kind()),
        Err(std::io::ErrorKind::ConnectionReset)
    );
}

#[test]
fn a_port_answers_from_its_grant_until_it_is_revoked() {
    let (daemon, (listener, port)) = (Daemon::start(), service());
    let sandbox = daemon.python_server(DIALLER, 7000);
    let dialler = sandbox.forward(7000);
    for _ in 0..3 {
        assert!(!guest_reaches(dialler, port));
        assert_eq!(grant(&daemon, &sandbox, port).json(200), json!({ "status": "granted", "port": port }));
        assert!(guest_reaches(dialler, port));
        let connection = accept(&listener);
        grant(&daemon, &sandbox, port).json(200);
        assert_eq!((granted(&daemon, &sandbox), sandbox.ports()), (json!([port]), vec![7000]));
        assert_eq!(daemon.metric("ringway_outbound_connections_open"), 1);

        assert_eq!(revoke(&daemon, &sandbox, port).json(200), json!({ "status": "revoked", "port": port }));
        assert_cut(connection);
        revoke(&daemon, &sandbox, port).error(404, "not_found");
        assert_eq!(granted(&daemon, &sandbox), json!([]));
    }
    let line = format!("sandbox {} connects to host port {port}\n", sandbox.id);
    eventually("each is logged", || daemon.log().matches(&line).count() == 3);
    sandbox.delete();
    let total = |name| daemon.metric(&format!("ringway_{name}_total"));
    assert_eq!(
        ["host_port_connections", "outbound_connections_opened", "host_port_log_dropped"].map(total),
        [3, 3, 0]
    );
}

#[test]
fn a_port_given_at_creation_answers_the_commands_first_call() {
    let (daemon, (listener, port)) = (Daemon::start(), service());
    let script = format!(
        "import socket; s = socket.create_connection(('127.0.0.1', {port})); \
         s.sendall(b'GET / HTTP/1.1\\r\\nHost: host.sand\\r\\n\\r\\n'); s.recv(1)"
    );
    for identity_headers in [false, true] {
        let fields = json!({ "command": python(&script), "host_ports": [port, port], "identity_headers": identity_headers });
        let Sandbox { id, created, .. } = daemon.create(fields);
        assert_eq!(
            (&created["host_ports"], &created["identity_headers"]),
            (&json!([port]), &json!(identity_headers))
        );
        let head = crate::support::read_head(&accept(&listener));
        assert_eq!(head.contains(&id), identity_headers, "{head}");
    }
}

#[test]
fn a_port_that_an_app_holds_is_not_granted() {
    let daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    assert!(grant(&daemon, &sandbox, ECHO_PORT).error(409, "conflict").contains("7000"));
    assert_eq!((granted(&daemon, &sandbox), sandbox.ports()), (json!([]), vec![ECHO_PORT]));
    crate::support::assert_echoes(&dial(sandbox.forward(ECHO_PORT)), b"still the app's");
}

#[test]
fn ringways_own_listeners_are_refused() {
    let daemon = Daemon::start();
    let owner = daemon.create(json!({ "command": ["sleep", "600"], "proxy_port": true, "http_port": true }));
    let own = |field: &str| owner.created[field].as_str().unwrap().parse().unwrap();
    let gated = owner.forward_with(json!({ "guest_port": 80, "auth": true }));
    let (forward, other) = (owner.forward(80), daemon.create(json!({ "runtime": "attach" })));
    for address in
        [daemon.api.address(), daemon.gateway, own("proxy_address"), own("http_address"), forward, gated]
    {
        for sandbox in [&owner, &other] {
            grant(&daemon, sandbox, address.port()).error(403, "forbidden");
        }
        let fields = json!({ "command": ["true"], "host_ports": [address.port()] });
        daemon.api.post(SANDBOXES, fields).error(403, "forbidden");
    }
    owner.delete();
    grant(&daemon, &other, forward.port()).json(200);
    other.delete();
    assert_empty(&daemon);
}

#[test]
fn no_forward_takes_a_port_while_anybody_has_it() {
    let (daemon, port) = (Daemon::start(), free_port());
    let holders = [(); 2].map(|()| daemon.create(json!({ "runtime": "attach", "host_ports": [port] })));
    let path = format!("{}/forward", daemon.create(json!({ "command": ["sleep", "600"] })).path);
    let forward = || daemon.api.post(&path, json!({ "guest_port": 80, "host_port": port }));
    assert!(forward().error(409, "conflict").contains("granted"));
    revoke(&daemon, &holders[0], port).json(200);
    forward().error(409, "conflict");
    holders[1].delete();
    forward().json(200);
}

#[test]
fn of_a_grant_and_a_forward_that_race_one_wins() {
    let daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "command": ["sleep", "600"] }));
    let path = format!("{}/forward", sandbox.path);
    for _ in 0..12 {
        let port = free_port();
        let statuses = at_once(2, |caller| match caller {
            0 => grant(&daemon, &sandbox, port).status,
            _ => daemon.api.post(&path, json!({ "guest_port": 80, "host_port": port })).status,
        });
        assert!(statuses == [200, 409] || statuses == [403, 200], "{statuses:?}");
    }
}

#[test]
fn grants_are_bounded_however_many_callers_ask() {
    let daemon = Daemon::start();
    let ports = Vec::from_iter(2000..2065);
    daemon
        .api
        .post(SANDBOXES, json!({ "runtime": "attach", "host_ports": ports }))
        .error(429, "rate_limited");
    let sandbox = daemon.create(json!({ "command": ["sleep", "600"], "host_ports": ports[..60] }));
    let mut statuses = at_once(8, |caller| grant(&daemon, &sandbox, 3000 + caller as u16).status);
    statuses.sort();
    assert_eq!(statuses, [200, 200, 200, 200, 429, 429, 429, 429]);
    grant(&daemon, &sandbox, 2000).json(200);
    assert_eq!(granted(&daemon, &sandbox).as_array().unwrap().len(), 64);
}

#[test]
fn a_silent_agent_gets_no_grant_and_cannot_keep_one() {
    let (daemon, (listener, port), (_other, other_port)) = (Daemon::start(), service(), service());
    let sandbox = daemon.python_server(DIALLER, 7000);
    let dialler = sandbox.forward(7000);
    grant(&daemon, &sandbox, port).json(200);
    assert!(guest_reaches(dialler, port));
    let connection = accept(&listener);

    let agent = Pid::from_raw(descendants(daemon.pid())[0] as i32).unwrap();
    kill_process(agent, Signal::STOP).unwrap();
    grant(&daemon, &sandbox, other_port).error(504, "timeout");
    revoke(&daemon, &sandbox, port).json(200);
    assert_cut(connection);
    kill_process(agent, Signal::CONT).unwrap();
    assert_eq!(granted(&daemon, &sandbox), json!([]));
    eventually("both are closed", || !guest_reaches(dialler, port) && !guest_reaches(dialler, other_port));
}

#[test]
fn without_an_agent_grants_are_records() {
    let folder = tempfile::tempdir().unwrap();
    let (mock, real) = (Daemon::with_flags(&["--mock"]), Daemon::start());
    for (daemon, mut fields) in [
        (&mock, json!({})),
        (&real, json!({ "runtime": "attach" })),
        (&real, json!({ "runtime": "attach", "vsock_uds": folder.path().join("v.sock") })),
    ] {
        fields["host_ports"] = json!([2001]);
        let sandbox = daemon.create(fields);
        grant(daemon, &sandbox, 2000).json(200);
        assert_eq!(granted(daemon, &sandbox), json!([2001, 2000]));
        revoke(daemon, &sandbox, 2001).json(200);
        assert_eq!(granted(daemon, &sandbox), json!([2000]));
        grant(daemon, &sandbox, daemon.api.address().port()).error(403, "forbidden");
        for body in [json!({}), json!({ "port": 0 }), json!({ "port": 65536 }), json!({ "port": "80" })] {
            let answer = daemon.api.post(&format!("{}/host-ports", sandbox.path), body);
            assert!(answer.error(400, "invalid_input").contains("port"));
        }
        sandbox.delete();
        grant(daemon, &sandbox, 2000).error(404, "not_found");
    }
}
