//! Two networks, joined by nothing but the tunnel. A test's thread lives in the guest's.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

use ringway_egress::{Authority, Policy};
use ringway_proxy::{Config, Counters, Guest, GuestConfig, Outbound, Proxy};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::move_into_link_name_space;
use socket2::SockRef;
use tempfile::TempDir;

/// No test waits this long unless it is failing.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// For each family: an address that answers on the host's network, and that the policy allows.
pub const ORIGINS: [&str; 2] = ["192.0.2.10", "2001:db8::10"];
/// Allowed, but the host has no route there.
pub const NOWHERE: [&str; 2] = ["198.51.100.1", "2001:db8:1::1"];
/// It answers, and is not allowed.
pub const DENIED: [&str; 2] = ["192.0.2.11", "2001:db8::11"];
/// Allowed, and answers. It lies above the multicast range, where some clouds put their private networks.
pub const CLASS_E: &str = "240.0.0.10";
pub const OWN: [&str; 2] = ["192.0.0.2", "fd3c:9a71:5e08::2"];
pub const LOOPBACK: [&str; 2] = ["127.0.0.1", "::1"];

const INSIDE: &str = "RINGWAY_TEST_IS_ISOLATED";

/// Runs the calling test again in namespaces of its own, where it does `body`. They end with all their processes.
pub fn isolated(body: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() && rustix::process::getpid().is_init() {
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
        sh("ip link set lo up");
        for address in ORIGINS.iter().chain(&DENIED).chain(&[CLASS_E]) {
            sh(&format!("ip address add {address} dev lo"));
        }
        return body();
    }
    let mut command = Command::new("timeout");
    command.args(["-sKILL", "120", "unshare", "-Urnpf", "--mount-proc", "--kill-child"]);
    command.arg(env::current_exe().unwrap()).args(["--exact", thread::current().name().unwrap()]);
    let output = command.env(INSIDE, "1").output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
}

/// Runs a script in the calling thread's network.
#[track_caller]
pub fn sh(script: &str) -> String {
    let output =
        Command::new("sh").args(["-ec", &format!("PATH=$PATH:/usr/sbin:/sbin; {script}")]).output().unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, future).await.expect("the proxy answers") })
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

pub struct Rig {
    pub guest: Guest,
    pub agent: Child,
    host_network: File,
    folder: TempDir,
    _proxy: Proxy,
}

impl Rig {
    pub fn new() -> Self {
        Self::with("exec $AGENT --egress")
    }

    /// `script` runs in the guest's network, whose loopback is up, and becomes the agent.
    pub fn with(script: &str) -> Self {
        let (proxy, folder) =
            (Proxy::start(Config { cores: Some(NonZeroUsize::MIN) }).unwrap(), TempDir::new().unwrap());
        let listener = UnixListener::bind(folder.path().join("socket")).unwrap();
        let config = GuestConfig { name: "test".into(), listener, require_sealed_memory: true };
        let guest = block_on(proxy.add_guest(config)).unwrap();

        let mut policy = Policy::default();
        ORIGINS.iter().chain(&NOWHERE).chain(&[CLASS_E]).for_each(|address| policy.allow(address).unwrap());
        // No name is allowed, so this is never asked.
        let dns = Some(at(LOOPBACK[0], 5353));
        let config = ringway_egress::Config { dns, rules_dir: None, is_own_port: ringway_proxy::is_own_port };
        let egress = Authority::start(config).unwrap().egress(policy, |_| {});
        let (host_ports, on_host_port) = (Vec::new(), Box::new(|_| {}));
        block_on(guest.let_out(Outbound { egress, identity: None, host_ports, on_host_port })).unwrap();

        let agent = spawn(&folder, &["unshare", "-n"], script);
        block_on(guest.status().wait_for(|status| status.connected)).unwrap();
        let host_network = File::open("/proc/thread-self/ns/net").unwrap();
        enter(&File::open(format!("/proc/{}/ns/net", agent.id())).unwrap());
        Self { guest, agent, host_network, folder, _proxy: proxy }
    }

    /// Kills the agent, and runs `script` for another in the same network.
    pub fn replace_agent(&mut self, script: &str) {
        self.agent.kill().and_then(|()| self.agent.wait()).unwrap();
        // Its ring lets go of its sockets a moment later.
        eventually("its sockets are closed", || {
            sh("ss -Hltun; grep -v sk /proc/net/netfilter/nfnetlink_log || :").is_empty()
        });
        let before = self.guest.status().borrow().connections;
        self.agent = spawn(&self.folder, &["env"], script);
        block_on(self.guest.status().wait_for(|status| status.connections > before)).unwrap();
    }

    /// A socket stays in the network where it was made.
    pub fn on_host<T: Send>(&self, body: impl FnOnce() -> T + Send) -> T {
        let network = &self.host_network;
        thread::scope(|scope| scope.spawn(|| (enter(network), body()).1).join().unwrap())
    }

    /// A listener on the host's network, for every address.
    pub fn origin(&self, port: u16) -> TcpListener {
        self.on_host(|| listen(at("::", port)))
    }

    pub fn grant(&self, ports: &[u16]) -> Vec<u16> {
        block_on(self.guest.set_host_ports(ports.into())).unwrap()
    }

    /// A client of a new forward.
    pub fn client(&self, guest_port: u16) -> TcpStream {
        self.dial_new_forward(guest_port).unwrap()
    }

    /// The reset may come before `connect` has returned.
    pub fn resets_a_client(&self, guest_port: u16) -> bool {
        let outcome = self.dial_new_forward(guest_port).and_then(|mut client| client.read(&mut [0]));
        outcome.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionReset)
    }

    fn dial_new_forward(&self, guest_port: u16) -> io::Result<TcpStream> {
        let listener = self.on_host(|| listen(at(LOOPBACK[0], 0)));
        let address = listener.local_addr().unwrap();
        block_on(self.guest.forward(listener, guest_port)).unwrap();
        self.on_host(|| dial(address))
    }

    pub fn counters(&self) -> Counters {
        block_on(self.guest.counters()).unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }
}

fn spawn(folder: &TempDir, wrapper: &[&str], script: &str) -> Child {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin; ip link set lo up; {script}");
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).args(["sh", "-ec", &script]).current_dir(folder);
    let _ = std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_ringway-agent"), folder.path().join("agent"));
    command.env("AGENT", "./agent --transport vhost-user:socket");
    command.stderr(File::create(folder.path().join("log")).unwrap()).spawn().unwrap()
}

fn enter(network: &File) {
    move_into_link_name_space(network.as_fd(), None).unwrap();
}

pub fn at(host: &str, port: u16) -> SocketAddr {
    SocketAddr::new(host.parse().unwrap(), port)
}

pub fn listen(address: SocketAddr) -> TcpListener {
    let listener = TcpListener::bind(address).unwrap();
    SockRef::from(&listener).listen(4096).unwrap();
    // Its connections inherit this.
    SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    listener
}

pub fn dial(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = TcpStream::connect_timeout(&address, PATIENCE)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// Why `connect` fails.
#[track_caller]
pub fn refusal(address: SocketAddr) -> io::ErrorKind {
    dial(address).expect_err("it connected").kind()
}

pub fn udp(address: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// The next connection of `listener` is the other end of `client`. Returns that end.
#[track_caller]
pub fn assert_joined(mut client: &TcpStream, listener: &TcpListener) -> TcpStream {
    let (mut server, mut byte) = (listener.accept().unwrap().0, [0]);
    server.write_all(&[1]).and_then(|()| client.read_exact(&mut byte)).unwrap();
    client.write_all(&[byte[0] + 1]).and_then(|()| server.read_exact(&mut byte)).unwrap();
    assert_eq!(byte, [2]);
    server
}

#[track_caller]
pub fn assert_no_caller(listener: &TcpListener) {
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), io::ErrorKind::WouldBlock);
    listener.set_nonblocking(false).unwrap();
}
