//! Programs, processes and sockets on the machine that runs the tests.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{PATIENCE, wait_for};

/// The binary under test, with none of the developer's own settings.
pub fn ringway() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ringway"));
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"RINGWAY_") {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// The command that runs a Python `script`, unbuffered.
pub fn python(script: &str) -> [&str; 4] {
    // A version manager's shim is slow, and wants to write to its own folder.
    let program = if Path::new("/usr/bin/python3").exists() { "/usr/bin/python3" } else { "python3" };
    [program, "-uB", "-c", script]
}

/// Says that the calling test cannot run here, which in CI is a failure. The caller then returns.
#[track_caller]
pub fn cannot_run(reason: &str) {
    assert!(std::env::var_os("CI").is_none(), "this test must run in CI, but {reason}");
    let test = std::thread::current();
    // Unlike `eprintln!`, this is not captured.
    let _ = writeln!(std::io::stderr(), "\nNOT RUN: {}: {reason}", test.name().unwrap_or("a test"));
}

/// A port that was free a moment ago.
pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A connection on which a stall fails the test.
#[track_caller]
pub fn dial(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect_timeout(&address, PATIENCE).expect("connect");
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// The next client, on whose connection a stall fails the test.
#[track_caller]
pub fn accept(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    let (stream, _) = wait_for("a client connects", || listener.accept().ok());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// An HTTP head, and not a byte more.
#[track_caller]
pub fn read_head(mut stream: &TcpStream) -> String {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte).expect("read a head");
        head.push(byte[0].into());
    }
    head
}

/// `message` must fit in the sockets' buffers.
#[track_caller]
pub fn assert_echoes(mut stream: &TcpStream, message: &[u8]) {
    stream.write_all(message).expect("send");
    let mut echo = vec![0; message.len()];
    stream.read_exact(&mut echo).expect("read the echo");
    assert_eq!(echo, message);
}

pub fn send_signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

/// Every process below `pid`, zombies included.
pub fn descendants(pid: u32) -> Vec<u32> {
    let mut found = Vec::new();
    let pids =
        fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let parents: Vec<(u32, u32)> = pids.filter_map(|pid| Some((pid, state_and_parent(pid)?.1))).collect();
    let mut unvisited = vec![pid];
    while let Some(parent) = unvisited.pop() {
        let children = parents.iter().filter(|pair| pair.1 == parent).map(|pair| pair.0);
        unvisited.extend(children.clone());
        found.extend(children);
    }
    found
}

/// Whether `pid` exists and is not a zombie.
pub fn is_alive(pid: u32) -> bool {
    state_and_parent(pid).is_some_and(|(state, _)| state != "Z")
}

fn state_and_parent(pid: u32) -> Option<(String, u32)> {
    let status = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = status.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()?.to_owned(), fields.next()?.parse().ok()?))
}

/// What is in a folder, in order.
pub fn names_in(folder: &Path) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names = Vec::from_iter(names);
    names.sort();
    names
}

/// A child that does not outlive its test.
pub struct Reaped(pub Child);

impl Drop for Reaped {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
