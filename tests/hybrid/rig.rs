//! A daemon with a sandbox at a hybrid socket, the guest behind it, and a forward to an app that the test plays.

use std::fs;
use std::io::{ErrorKind, Read};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use ringway_agent::engine::Engine;
use ringway_test_guest::{Noise, digest, pour};
use serde_json::{Value, json};
use socket2::SockRef;

use crate::guest::Driver;
use crate::support::{Daemon, PATIENCE, Sandbox, dial};
use crate::vmm::{Manner, Vmm};

pub fn attach(path: &Path) -> Value {
    json!({ "runtime": "attach", "vsock_uds": path })
}

pub struct Rig {
    pub vmm: Option<Vmm>,
    pub agent: Option<Engine>,
    pub driver: Driver,
    pub path: PathBuf,
    pub app: TcpListener,
    pub forward: SocketAddr,
    pub sandbox: Sandbox,
    pub daemon: Daemon,
}

impl Rig {
    pub fn running() -> Self {
        let mut rig = Self::without_vm(Daemon::start(), "jail/v.sock");
        rig.boot(Manner::Proper, None);
        rig.sandbox.wait_for_state("running");
        rig
    }

    /// `path` is within the daemon's folder.
    pub fn without_vm(daemon: Daemon, path: &str) -> Self {
        let (path, app) = (daemon.folder().join(path), TcpListener::bind("127.0.0.1:0").unwrap());
        SockRef::from(&app).set_read_timeout(Some(PATIENCE)).unwrap();
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut fields = attach(&path);
        fields["ports"] = json!([app.local_addr().unwrap().port()]);
        let sandbox = daemon.create(fields);
        let forward = sandbox.created["forwards"][0]["host"].as_str().unwrap().parse().unwrap();
        Self { vmm: None, agent: None, driver: Driver::default(), path, app, forward, sandbox, daemon }
    }

    /// A new VMM, with a new guest.
    pub fn boot(&mut self, manner: Manner, user: Option<u32>) {
        self.driver = Driver::default();
        self.vmm = Some(Vmm::start(&self.path, &self.driver, manner, user));
        self.agent = Some(self.driver.start_agent());
    }

    /// A new VMM, with the same guest.
    pub fn restore(&mut self) {
        self.vmm = Some(Vmm::start(&self.path, &self.driver, Manner::Proper, None));
    }

    pub fn kill_vmm(&mut self) {
        self.vmm = None;
        self.sandbox.wait_for_state("disconnected");
    }

    /// The client's and the app's ends of a new connection.
    pub fn pair(&self) -> (TcpStream, TcpStream) {
        let (client, app) = (dial(self.forward), self.app.accept().expect("the agent dials the app").0);
        app.set_read_timeout(Some(PATIENCE)).unwrap();
        app.set_write_timeout(Some(PATIENCE)).unwrap();
        (client, app)
    }

    /// Waits for the agent, then sends `bytes` each way at once, half-closes, and compares the hashes.
    pub fn exchange(&self, bytes: usize) {
        self.sandbox.wait_for_state("running");
        let (client, app) = self.pair();
        exchange(&client, &app, bytes);
    }

    /// A core that spins takes most of a CPU however busy the machine is, or a tenth of one at the very least.
    #[track_caller]
    pub fn assert_calm(&self) {
        let ticks = || {
            let status = fs::read_to_string(format!("/proc/{}/stat", self.daemon.pid())).unwrap();
            let fields = status.rsplit_once(") ").unwrap().1.split(' ');
            fields.skip(11).take(2).map(|field| field.parse::<u64>().unwrap()).sum::<u64>()
        };
        let before = ticks();
        thread::sleep(Duration::from_millis(1500));
        let hundredths = ticks() - before;
        assert!(hundredths < 10, "the daemon took {hundredths}0 ms of CPU in 1.5 s");
    }
}

pub fn exchange(client: &TcpStream, app: &TcpStream, bytes: usize) {
    thread::scope(|scope| {
        for (seed, from, to) in [(1, client, app), (2, app, client)] {
            scope.spawn(move || {
                pour(Noise::new(seed, bytes), from, |_| {}).expect("send");
                from.shutdown(Shutdown::Write).unwrap();
            });
            scope.spawn(move || {
                assert_eq!(digest(to).expect("read"), digest(Noise::new(seed, bytes)).unwrap())
            });
        }
    });
}

#[track_caller]
pub fn assert_reset(mut stream: &TcpStream) {
    assert_eq!(stream.read(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
}
