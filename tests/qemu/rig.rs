//! A daemon with an `attach` sandbox, a guest attached to it, and forwards to the guest's app.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use ringway_test_guest::{ECHO_PORT, ECHO_V6_PORT, ORDER_PORT, Order};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::hybrid::HybridDevice;
use crate::image::Image;
use crate::machine::{Machine, Shape};
use crate::support::{Daemon, Sandbox, dial, eventually, wait_for_within};

/// An emulated boot takes seconds alone, and far longer beside other tests.
pub const BOOT: Duration = Duration::from_secs(180);

pub struct Rig {
    pub machine: Machine,
    device: Option<HybridDevice>,
    pub sandbox: Sandbox,
    pub daemon: Daemon,
    pub echo: SocketAddr,
    orders: SocketAddr,
    image: &'static Image,
    shape: Shape,
}

impl Rig {
    /// `None` means that the calling test cannot run, which has been said.
    pub fn boot(shape: Shape) -> Option<Self> {
        Some(Self::attach(Image::get()?, shape, Daemon::start(), None))
    }

    /// Likewise, with the guest behind a hybrid socket.
    pub fn boot_hybrid() -> Option<Self> {
        let (image, daemon) = (Image::get()?, Daemon::start());
        let device = HybridDevice::new(daemon.folder())?;
        Some(Self::attach(image, Shape::USUAL, daemon, Some(device)))
    }

    fn attach(image: &'static Image, shape: Shape, daemon: Daemon, mut device: Option<HybridDevice>) -> Self {
        let vsock_uds = device.as_ref().map(HybridDevice::hybrid_socket);
        let sandbox = daemon.create(json!({ "runtime": "attach", "vsock_uds": vsock_uds }));
        let mut machine = Machine::start(image, shape, &next_socket(&sandbox, &mut device));
        wait_for_app(&mut machine, &daemon, &sandbox);
        let (echo, orders) = (sandbox.forward(ECHO_PORT), sandbox.forward(ORDER_PORT));
        Self { machine, device, sandbox, daemon, echo, orders, image, shape }
    }

    /// Kills QEMU and any hybrid device, and starts others for the same sandbox.
    pub fn replace_machine(&mut self) {
        self.machine.kill();
        self.machine = Machine::start(self.image, self.shape, &next_socket(&self.sandbox, &mut self.device));
    }

    /// Leaves the guest as a restore without a transport reset does: with connections that look alive, to a daemon
    /// that is frozen. Another daemon takes the hybrid socket. The frozen one is returned.
    pub fn strand_guest(&mut self) -> Daemon {
        let path = self.device.as_ref().expect("the guest is behind a hybrid socket").hybrid_socket();
        kill_process(Pid::from_raw(self.daemon.pid() as i32).unwrap(), Signal::STOP).unwrap();
        fs::remove_file(format!("{}_53", path.display())).unwrap();
        let frozen = std::mem::replace(&mut self.daemon, Daemon::start());
        self.sandbox = self.daemon.create(json!({ "runtime": "attach", "vsock_uds": path }));
        self.sandbox.wait_for_state("running");
        (self.echo, self.orders) = (self.sandbox.forward(ECHO_PORT), self.sandbox.forward(ORDER_PORT));
        frozen
    }

    pub fn wait_for_app(&mut self) {
        wait_for_app(&mut self.machine, &self.daemon, &self.sandbox);
    }

    /// Runs a case, after which the proxy must hold no connection. A failing test's output names the last begun.
    pub fn run(&mut self, name: &str, case: impl FnOnce(&mut Self)) {
        println!("case: {name}");
        let started = Instant::now();
        case(self);
        eventually("every connection is gone", || self.daemon.metric("ringway_connections_open") == 0);
        println!("  passed in {:.1?}", started.elapsed());
    }

    #[track_caller]
    pub fn order(&self, order: Order) -> TcpStream {
        let mut stream = dial(self.orders);
        stream.write_all(&[order as u8]).unwrap();
        stream
    }

    #[track_caller]
    pub fn ask(&self, order: Order) -> String {
        io::read_to_string(self.order(order)).unwrap()
    }

    /// Whether the guest's driver uses indirect descriptors, and `EVENT_IDX`.
    pub fn ring_features(&self) -> [bool; 2] {
        let bits = self.ask(Order::Features);
        [28, 29].map(|bit| bits.as_bytes()[bit] == b'1')
    }

    /// How many files of guest memory the daemon has read or written.
    pub fn regions_touched(&self) -> usize {
        let maps = fs::read_to_string(format!("/proc/{}/smaps", self.daemon.pid())).unwrap();
        let (mut inode, mut touched) = (None, BTreeSet::new());
        for line in maps.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [_, _, _, _, number, path, ..] if path.starts_with("/memfd:") => inode = Some(number),
                ["Rss:", "0", _] => inode = None,
                ["Rss:", ..] => touched.extend(inode.take()),
                _ => {}
            }
        }
        touched.len()
    }
}

/// The vhost-user socket for a QEMU that is about to start.
fn next_socket(sandbox: &Sandbox, device: &mut Option<HybridDevice>) -> String {
    match device {
        Some(device) => device.restart(),
        None => sandbox.created["vhost_user_socket"].as_str().expect("the answer names the socket").into(),
    }
}

fn wait_for_app(machine: &mut Machine, daemon: &Daemon, sandbox: &Sandbox) {
    wait_for_within(BOOT, "the app listens", || {
        machine.assert_alive();
        // This is an error until the agent has connected.
        let answer = daemon.api.get(&format!("{}/ports", sandbox.path));
        let ports = (answer.status == 200).then(|| answer.json(200))?;
        let ports: Vec<_> = ports.as_array()?.iter().map(|port| port["port"].clone()).collect();
        (ports == [ECHO_PORT, ECHO_V6_PORT, ORDER_PORT]).then_some(())
    });
    sandbox.wait_for_state("running");
}
