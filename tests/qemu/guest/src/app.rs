//! The servers that the tests talk to, with a thread for each connection.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Condvar, Mutex};
use std::thread;
use std::time::Duration;

use ringway_test_guest::{ECHO_PORT, ECHO_V6_PORT, Noise, ORDER_PORT, Order, PASSING_PORT, digest, pour};
use rustix::process::{Signal, getppid, kill_process};
use rustix::system::{RebootCommand, reboot};

/// What became of connections that could no longer say so themselves.
static NOTES: Mutex<Vec<String>> = Mutex::new(Vec::new());
static NOTED: Condvar = Condvar::new();

pub fn serve() -> io::Result<()> {
    let echo_v4 = TcpListener::bind((Ipv4Addr::LOCALHOST, ECHO_PORT))?;
    let echo_v6 = TcpListener::bind((Ipv6Addr::LOCALHOST, ECHO_V6_PORT))?;
    let orders = TcpListener::bind((Ipv4Addr::LOCALHOST, ORDER_PORT))?;
    for listener in [echo_v4, echo_v6] {
        thread::spawn(move || accept(&listener, |stream| pour(stream, stream, |_| {})).unwrap());
    }
    accept(&orders, obey)
}

fn accept(listener: &TcpListener, handle: fn(&TcpStream) -> io::Result<()>) -> io::Result<()> {
    rustix::net::listen(listener, 1024)?;
    loop {
        let (stream, _) = listener.accept()?;
        stream.set_nodelay(true)?;
        thread::spawn(move || handle(&stream).inspect_err(|error| eprintln!("app: {error}")));
    }
}

fn obey(mut stream: &TcpStream) -> io::Result<()> {
    let mut byte = [0];
    stream.read_exact(&mut byte)?;
    let agent = getppid().expect("the agent started this process");
    match Order::from_byte(byte[0]).ok_or(io::ErrorKind::InvalidData)? {
        Order::Digest => stream.write_all(digest(stream)?.as_bytes())?,
        Order::SpeakFirst => {
            pour(Noise::speech(), stream, |_| {})?;
            stream.shutdown(Shutdown::Write)?;
            note(digest(stream));
        }
        Order::Attend => {
            stream.write_all(&byte)?;
            note(digest(stream));
        }
        Order::Recall => {
            let note = NOTED.wait_while(NOTES.lock().unwrap(), |notes| notes.is_empty()).unwrap().remove(0);
            stream.write_all(note.as_bytes())?;
        }
        Order::Reset => {
            stream.write_all(&byte)?;
            stream.read_exact(&mut byte)?;
            rustix::net::sockopt::set_socket_linger(stream, Some(Duration::ZERO))?;
        }
        Order::Listen => {
            let _listener = TcpListener::bind((Ipv4Addr::LOCALHOST, PASSING_PORT))?;
            digest(stream)?;
        }
        Order::StallAgent => {
            stream.write_all(&byte)?;
            stream.read_exact(&mut byte)?;
            kill_process(agent, Signal::STOP)?;
            // Nothing reaches us while the agent is stopped, so only the clock can end the stall.
            thread::sleep(Duration::from_secs(2));
            kill_process(agent, Signal::CONT)?;
        }
        Order::KillAgent => {
            kill_process(agent, Signal::KILL)?;
            std::process::exit(0);
        }
        Order::Reboot => reboot(RebootCommand::Restart)?,
        Order::Features => stream.write_all(&std::fs::read("/sys/bus/virtio/devices/virtio0/features")?)?,
        Order::Probe => {
            let sandboxed = ["/ringway", "run", "--runtime", "process", "--", "/init", "probe"];
            for command in [&sandboxed[5..], &sandboxed] {
                let output = Command::new(command[0]).args(&command[1..]).current_dir("/home").output()?;
                io::stderr().write_all(&output.stderr)?;
                stream.write_all(&output.stdout)?;
            }
        }
    }
    Ok(())
}

fn note(outcome: io::Result<String>) {
    NOTES.lock().unwrap().push(outcome.unwrap_or_else(|error| error.kind().to_string()));
    NOTED.notify_one();
}
