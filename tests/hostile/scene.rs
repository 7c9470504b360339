//! A daemon with one core, a neighbour that echoes, and an `attach` sandbox for the test to misbehave in.

use std::cell::OnceCell;
use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::agent::Agent;
use crate::machine::Machine;
use crate::support::{Daemon, ECHO_PORT, PATIENCE, Sandbox, assert_echoes, dial, eventually};

/// What the daemon's own memory may grow by, whatever a guest does.
const MAX_GROWTH_KIB: u64 = 48 << 10;
/// And its descriptors, for one frontend.
const MAX_FRONTEND_DESCRIPTORS: usize = 64;

pub struct Scene {
    pub sandbox: Sandbox,
    /// A forward into it, once it has run.
    address: OnceCell<SocketAddr>,
    /// A connection to the neighbour.
    pub neighbour: TcpStream,
    baseline: Footprint,
    pub daemon: Daemon,
}

#[derive(Debug)]
struct Footprint {
    descriptors: usize,
    memory_kib: u64,
    vhost_threads: usize,
}

impl Footprint {
    fn of(daemon: &Daemon) -> Self {
        let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
        let memory = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
        Self {
            descriptors: daemon.descriptors(),
            memory_kib: memory.unwrap().trim().parse().unwrap(),
            vhost_threads: threads_named(daemon, "ringway-vhost").len(),
        }
    }
}

/// Their folders in `/proc`.
pub fn threads_named(daemon: &Daemon, name: &str) -> Vec<std::path::PathBuf> {
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap().flatten().map(|it| it.path());
    threads.filter(|path| fs::read_to_string(path.join("comm")).is_ok_and(|it| it.trim() == name)).collect()
}

/// Repeats `step` until it says yes. Unlike `eventually`, it hardly pauses.
#[track_caller]
pub fn keep_on(what: &str, mut step: impl FnMut() -> bool) {
    let deadline = Instant::now() + 2 * PATIENCE;
    while !step() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_micros(100));
    }
}

impl Scene {
    pub fn new() -> Self {
        Self::with(json!({}))
    }

    /// The sandbox has these fields too.
    pub fn with(mut fields: Value) -> Self {
        let daemon = Daemon::start();
        let neighbour = dial(daemon.echo_server().forward(ECHO_PORT));
        assert_echoes(&neighbour, b"hello");
        let baseline = Footprint::of(&daemon);
        fields["runtime"] = "attach".into();
        let sandbox = daemon.create(fields);
        Self { sandbox, neighbour, baseline, daemon, address: OnceCell::new() }
    }

    pub fn connect(&self) -> UnixStream {
        let path = self.sandbox.created["vhost_user_socket"].as_str().unwrap();
        let socket = UnixStream::connect(path).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// A new frontend, whose agent has a session. The last one must be gone, or about to be dropped.
    pub fn boot(&self) -> Agent {
        let mut agent = Agent::new(Machine::boot(self.connect()));
        self.sandbox_has_no_session();
        agent.dial();
        eventually("the sandbox runs", || {
            agent.serve();
            agent.is_settled() && self.sandbox.record()["state"] == "running"
        });
        agent
    }

    pub fn sandbox_has_no_session(&self) {
        eventually("the sandbox has no session", || self.sandbox.record()["state"] != "running");
    }

    /// Returns the connection on which `agent` has echoed.
    #[track_caller]
    pub fn assert_carries(&self, agent: &mut Agent) -> TcpStream {
        let address = self.address.get_or_init(|| self.sandbox.forward(ECHO_PORT));
        let (mut client, mut echo) = (dial(*address), [0; 5]);
        client.write_all(b"works").unwrap();
        let wanted = agent.echoed_bytes + echo.len();
        keep_on("the guest echoes", || {
            agent.serve();
            agent.echoed_bytes == wanted && agent.is_settled()
        });
        client.read_exact(&mut echo).unwrap();
        assert_eq!(&echo, b"works");
        client
    }

    /// Repeats `misdeed` until it says that it has taken effect, and then while the neighbour echoes a megabyte.
    #[track_caller]
    pub fn beside_neighbour(&self, what: &str, mut misdeed: impl FnMut() -> bool) {
        let neighbour = &self.neighbour;
        keep_on(what, &mut misdeed);
        std::thread::scope(|scope| {
            let traffic = scope.spawn(|| {
                for round in 0..64 {
                    assert_echoes(
                        neighbour,
                        &Vec::from_iter((0..16 << 10).map(|n| ((n + round) % 251) as u8)),
                    );
                }
            });
            keep_on("the neighbour is done", || {
                misdeed();
                traffic.is_finished()
            });
        });
        let (now, baseline) = (Footprint::of(&self.daemon), &self.baseline);
        assert!(now.memory_kib < baseline.memory_kib + MAX_GROWTH_KIB, "{now:?} after {baseline:?}");
    }

    #[track_caller]
    pub fn assert_descriptors_are_bounded(&self) {
        assert!(self.daemon.descriptors() < self.baseline.descriptors + MAX_FRONTEND_DESCRIPTORS);
    }

    pub fn rests(&self) -> u64 {
        self.daemon.metric("ringway_rests_total")
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.daemon.log().contains(text));
    }

    /// Deletes the sandbox, whatever its frontend is doing. Nothing of it may stay, and the neighbour carries on.
    #[track_caller]
    pub fn finish(self) {
        self.sandbox.delete();
        eventually(&format!("the daemon is back at {:?}", self.baseline), || {
            let now = Footprint::of(&self.daemon);
            let maps = fs::read_to_string(format!("/proc/{}/maps", self.daemon.pid())).unwrap();
            now.descriptors <= self.baseline.descriptors
                && now.vhost_threads == self.baseline.vhost_threads
                && now.memory_kib < self.baseline.memory_kib + MAX_GROWTH_KIB / 2
                && !maps.contains("memfd:guest")
        });
        assert_echoes(&self.neighbour, b"still here");
        let log = self.daemon.log();
        let lines = log.lines().filter(|line| !line.contains("host port")).count();
        assert!(lines < 40 && !log.contains("panicked"), "{lines} lines");
    }
}

/// Reads until the daemon has closed or reset the connection.
#[track_caller]
pub fn assert_is_cut(mut stream: impl Read) {
    let end = stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
    assert!(matches!(end, Ok(_) | Err(ErrorKind::ConnectionReset)), "{end:?}");
}
