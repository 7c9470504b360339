//! `attach` by vhost-user, with the agent's own driver as the VMM and the test as its app.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;

use ringway_agent::engine::{Engine, Transport};
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Daemon, PATIENCE, Sandbox, accept, descendants, dial};
use crate::{assert_comes_to_rest, assert_end, kill};

struct Rig {
    app: TcpListener,
    forward: SocketAddr,
    socket: String,
    keeper: u32,
    sandbox: Sandbox,
    daemon: Daemon,
}

impl Rig {
    fn new(daemon: Daemon) -> Self {
        let app = TcpListener::bind("127.0.0.1:0").unwrap();
        let sandbox =
            daemon.create(json!({ "runtime": "attach", "ports": [app.local_addr().unwrap().port()] }));
        let forward = sandbox.created["forwards"][0]["host"].as_str().unwrap().parse().unwrap();
        let socket = sandbox.created["vhost_user_socket"].as_str().unwrap().into();
        Self { app, forward, socket, keeper: descendants(daemon.pid())[0], sandbox, daemon }
    }

    fn start_agent(&self) -> Engine {
        Engine::start(Transport::VhostUser(self.socket.clone().into()), |_| {}).unwrap()
    }

    /// The client's and the app's ends of a connection that works.
    fn pair(&self) -> (TcpStream, TcpStream) {
        self.sandbox.wait_for_state("running");
        let (mut client, mut app) = (dial(self.forward), accept(&self.app));
        // More than one lap of each ring.
        for _ in 0..300 {
            client.write_all(b"?").and_then(|()| app.read_exact(&mut [0])).unwrap();
            app.write_all(b"!").and_then(|()| client.read_exact(&mut [0])).unwrap();
        }
        (client, app)
    }
}

#[track_caller]
fn assert_reset(mut stream: &TcpStream) {
    assert_eq!(stream.read(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
}

#[test]
fn a_frontend_never_notices_and_its_guest_sees_resets() {
    let folder = tempfile::tempdir().unwrap();
    let long = folder.path().join("long".repeat(50));
    let mut rig = Rig::new(Daemon::hasty(&["--state-dir", long.to_str().unwrap()]));
    let agent = rig.start_agent();
    for (signal, is_long) in
        [(Signal::KILL, false), (Signal::KILL, true), (Signal::TERM, false), (Signal::KILL, true)]
    {
        let (_client, app) = rig.pair();
        rig.daemon.stop(signal);
        if is_long {
            assert_reset(&app);
        }
        rig.daemon.start_again();
        if !is_long {
            assert_reset(&app);
        }
        assert_eq!(rig.sandbox.record()["vhost_user_socket"], rig.socket);
    }
    rig.pair();

    // The next frontend comes while there is no daemon, by the path that the first one gave out.
    rig.daemon.stop(Signal::KILL);
    drop(agent);
    let _agent = rig.start_agent();
    assert_comes_to_rest(rig.keeper);
    rig.daemon.start_again();
    rig.pair();
    rig.sandbox.delete();
    assert_end(&[rig.keeper]);
}

#[test]
fn a_lost_keeper_is_reported_and_the_next_daemon_replaces_it() {
    let mut rig = Rig::new(Daemon::start());
    let _agent = rig.start_agent();
    rig.pair();
    rig.daemon.stop(Signal::KILL);
    kill(rig.keeper);
    assert_end(&[rig.keeper]);
    rig.daemon.start_again();
    rig.pair();
    let keeper = descendants(rig.daemon.pid())[0];
    rig.daemon.restart(Signal::KILL);
    rig.pair();
    assert_eq!(descendants(rig.daemon.pid()), [0; 0], "the second keeper is found again");

    kill(keeper);
    assert_eq!(rig.sandbox.wait_for_exit(), 125);
    assert!(rig.sandbox.record()["fault"]["cause"].as_str().unwrap().contains("keeper"));
    rig.daemon.restart(Signal::KILL);
    rig.pair();
}

#[test]
fn a_frontend_that_breaks_the_protocol_is_dropped_and_the_next_is_served() {
    let rig = Rig::new(Daemon::start());
    // A queue that does not exist, which the device refuses; too long a payload; and half a message.
    for words in [&[8, 1, 8, 99, 256][..], &[8, 1, u32::MAX], &[8, 1, 8, 0]] {
        let mut frontend = UnixStream::connect(&rig.socket).unwrap();
        frontend.set_read_timeout(Some(PATIENCE)).unwrap();
        frontend.write_all(&Vec::from_iter(words.iter().copied().flat_map(u32::to_ne_bytes))).unwrap();
        assert_eq!(frontend.read(&mut [0]).unwrap(), 0, "{words:?}");
    }
    let _agent = rig.start_agent();
    rig.pair();
}
