//! The test is the sandbox's agent, with no guest and no firewall before it, and asks for whatever it likes.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;

use ringway_tunnel::control::{self, Message};
use ringway_tunnel::{Code, Connection, Event, Source, StreamId, Target, capsule};
use rustix::process::{Resource, getrlimit};
use serde_json::json;

use crate::guest::policy;
use crate::support::{Daemon, PATIENCE, cannot_run, eventually};
use crate::world::{RESOLVER, World};

const MAX_OUTBOUND_CONNECTIONS: usize = 4096;

struct Agent {
    socket: UnixStream,
    /// Each stream is tagged with its place in the last request.
    tunnel: Connection<Option<usize>>,
    streams: Vec<StreamId>,
}

impl Agent {
    fn attach(world: &World, daemon: &Daemon, name: &str, words: &str) -> Self {
        let path = world.path(name);
        let listener = UnixListener::bind(&path).unwrap();
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|proxy| _ = thread::spawn(|| greet(proxy)))
        });
        let sandbox =
            daemon.create(json!({ "runtime": "attach", "vsock_uds": path, "network_policy": policy(words) }));

        let socket = UnixStream::connect(world.path(&format!("{name}_53"))).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut agent = Self { socket, tunnel: Connection::client(), streams: Vec::new() };
        let stream = agent.tunnel.open(control::AUTHORITY, None).unwrap();
        agent.tunnel.write(stream, &Message::Hello { version: control::VERSION }.encode());
        agent.flush();
        sandbox.wait_for_state("running");
        agent
    }

    fn flush(&mut self) {
        self.socket.write_all(self.tunnel.output()).unwrap();
        self.tunnel.consume_output(self.tunnel.output().len());
    }

    /// Opens a stream to each, with a datagram straight behind the request. Gives their statuses.
    fn ask(&mut self, authorities: &[String]) -> Vec<u16> {
        let mut datagram = Vec::new();
        capsule::encode(b"early", &mut datagram);
        for (place, authority) in authorities.iter().enumerate() {
            let stream = self.tunnel.open(authority, Some(place)).unwrap();
            self.tunnel.write(stream, &datagram);
            self.streams.push(stream);
        }
        let (mut statuses, mut buffer) = (vec![0; authorities.len()], [0; 1 << 14]);
        while statuses.contains(&0) {
            self.flush();
            let length = self.socket.read(&mut buffer).unwrap();
            assert_ne!(length, 0, "the proxy has closed the tunnel");
            let mut bytes = &buffer[..length];
            while let Some(event) = self.tunnel.read(&mut bytes).unwrap() {
                match event {
                    Event::Answer { tag: Some(place), status } => statuses[place] = status,
                    Event::Data { bytes: payload, .. } => bytes.skip(payload),
                    _ => {}
                }
            }
        }
        statuses
    }
}

/// The session needs an inbound connection too.
fn greet(mut proxy: UnixStream) -> io::Result<u64> {
    BufReader::new(&proxy).read_line(&mut String::new())?;
    proxy.write_all(b"OK 1\n")?;
    proxy.write_all(Connection::<()>::server().output())?;
    io::copy(&mut proxy, &mut io::sink())
}

#[test]
fn no_spelling_of_a_closed_address_reaches_it() {
    let Some(mut world) = World::enter() else { return };
    let (listener, socket) = (TcpListener::bind("[::]:8080").unwrap(), UdpSocket::bind("[::]:8080").unwrap());
    let daemon = Daemon::with_key(&["--dns", RESOLVER, "--api", "0.0.0.0:7700"]);
    let hosts = "127.0.0.1 127.9.9.9 0.0.0.0 0.0.0.1 [::] [::1] [::ffff:127.0.0.1] [::ffff:0.0.0.0] [::127.0.0.1] \
                 [64:ff9b::127.0.0.1] [2002:7f00:1::] 192.0.2.1 [::ffff:192.0.2.1] [::192.0.2.1] [2001:db8::1] \
                 192.0.2.255 255.255.255.255 224.0.0.1 [ff02::1] 192.0.2.11 [::ffff:192.0.2.11]";
    let addresses =
        hosts.split_whitespace().flat_map(|host| [8080, 7700].map(|port| format!("{host}:{port}")));
    let targets = addresses
        .map(|to| to.parse::<SocketAddr>().unwrap())
        .flat_map(|to| [Target::Tcp(to), Target::Udp(to)]);
    let others = "localhost:8080 localhost:7700 LOCALHOST:8080 host.sand:8080 udp.ringway.invalid:8080 a.good.test:8080 \
                  2130706433:8080 0x7f.1:8080 127.1:8080 0177.0.0.1:8080 [::1%1]:8080 [2001:db8::1%2]:8080 \
                  192.0.2.10:0 192.0.2.10 stdin.ringway.invalid:1";
    let authorities =
        targets.map(|target| target.to_string()).chain(others.split_whitespace().map(Into::into));
    let authorities = Vec::from_iter(authorities);

    for (name, words) in [("wide", "* !192.0.2.11 0.0.0.0/0 ::/0"), ("narrow", "*.good.test 192.0.2.10")] {
        let mut agent = Agent::attach(&world, &daemon, name, words);
        for (authority, status) in authorities.iter().zip(agent.ask(&authorities)) {
            assert_eq!(status, 403, "{authority} under {words}");
        }
        assert_eq!(agent.ask(&["[::ffff:192.0.2.10]:8080".into()]), [200]);
    }
    eventually("the origin is reached", || world.outside("dialled") == json!(["192.0.2.10", "192.0.2.10"]));
    listener.set_nonblocking(true).and_then(|()| socket.set_nonblocking(true)).unwrap();
    assert!(listener.accept().is_err() && socket.recv(&mut [0; 8]).is_err());
}

#[test]
fn connections_are_capped_for_each_sandbox() {
    if getrlimit(Resource::Nofile).maximum.is_some_and(|most| most < 2 * MAX_OUTBOUND_CONNECTIONS as u64) {
        return cannot_run("it needs a hard limit of 8,192 descriptors");
    }
    let Some(world) = World::enter() else { return };
    // Their backlogs hold the connections.
    let listeners = [(); 4].map(|()| TcpListener::bind("192.0.2.1:0").unwrap());
    listeners.iter().for_each(|listener| rustix::net::listen(listener, 4096).unwrap());
    let authorities = listeners.iter().map(|listener| listener.local_addr().unwrap().to_string());
    let batch = Vec::from_iter(authorities.cycle().take(256));
    let daemon = world.daemon();
    let mut agent = Agent::attach(&world, &daemon, "greedy", "192.0.2.1");
    for _ in 0..MAX_OUTBOUND_CONNECTIONS / batch.len() {
        assert_eq!(agent.ask(&batch), [200; 256]);
    }
    let mut events = daemon.events("", "");
    assert_eq!(agent.ask(&batch), [429; 256]);
    assert_eq!(events.wait_for("denial")["rule"], json!({ "source": "cap", "text": "outbound connections" }));
    assert_eq!(Agent::attach(&world, &daemon, "modest", "192.0.2.1").ask(&batch[..1]), [200]);

    agent.tunnel.reset(agent.streams[0], Code::CONNECT_ERROR);
    eventually("its place is free", || agent.ask(&batch[..1]) == [200]);
}
