//! `ringway connect`: standard input and output, joined to a port of a sandbox.
//!
//! One thread copies each way. Both block, because the streams are shared with other programs.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::ExitCode;
use std::sync::Arc;

use ringway_proxy::Port;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::stdio::{dup2_stdout, stdin, stdout};

use super::Client;
use crate::cli::ConnectFlags;
use crate::console;
use crate::error::{Code, Context, Error, Result};
use crate::limits::CONNECT_CHUNK_BYTES;
use crate::readiness::{copy_of, when_ready, write_all};

enum Failure {
    /// Of the connection to the app.
    Lost(io::Error),
    Local(Error),
}

pub fn main(flags: ConnectFlags) -> ExitCode {
    match connect(flags) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            console::report(&error);
            ExitCode::FAILURE
        }
    }
}

fn connect(ConnectFlags { id, port, api }: ConnectFlags) -> Result<()> {
    let client = Client::new(api)?;
    let (socket, early) = client.upgrade(&format!("/v1/sandboxes/{id}/connect/{port}"))?;
    let (socket, mut has_heard) = (Arc::new(socket), false);
    let error = match carry(&socket, &early, &mut has_heard) {
        Ok(()) => return Ok(()),
        Err(Failure::Lost(error)) => error,
        Err(Failure::Local(error)) => return Err(error),
    };
    // A refusal arrives as a reset, like any other failure.
    let is_closed = |ports: Vec<Port>| ports.iter().all(|open| open.port != port.get());
    if !has_heard && client.get(&format!("/v1/sandboxes/{id}/ports")).is_ok_and(is_closed) {
        let cause = format!("nothing listens on port {port} of sandbox {id}");
        return Err(Code::NotFound.because(cause, "Start the app, and have it listen on loopback."));
    }
    let cause = match error.kind() {
        ErrorKind::ConnectionReset => format!("the connection to port {port} of sandbox {id} was reset"),
        ErrorKind::BrokenPipe => {
            format!("port {port} of sandbox {id} closed before it had taken all the input")
        }
        _ => format!("the connection to port {port} of sandbox {id} failed: {error}"),
    };
    Err(Code::Internal.because(cause, "Look for the reason in the sandbox's logs, and connect again."))
}

/// Returns when both directions have ended, or either has failed.
fn carry(socket: &Arc<TcpStream>, early: &[u8], has_heard: &mut bool) -> Result<(), Failure> {
    let local = Failure::Local;
    let input = copy_of(stdin()).context("take standard input").map_err(local)?;
    let (thread, to) = (std::thread::Builder::new().name("ringway-input".into()), Arc::clone(socket));
    let sender = thread.spawn(move || send(input, &to)).context("start a thread").map_err(local)?;
    receive(socket, early, has_heard)?;
    close_output().context("close standard output").map_err(local)?;
    // A person would not know that we still wait for Ctrl-D.
    if rustix::termios::isatty(stdin()) && !sender.is_finished() {
        return Ok(());
    }
    // The kernel reports a reset once. If it told the sender, it has shown the receiver a clean end.
    sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    socket.take_error().ok().flatten().map_or(Ok(()), |error| Err(Failure::Lost(error)))
}

fn send(mut input: File, mut socket: &TcpStream) -> Result<(), Failure> {
    let mut buffer = vec![0; CONNECT_CHUNK_BYTES];
    loop {
        match read_input(&mut input, socket, &mut buffer) {
            Ok(0) => {
                // This fails only once the connection has, which the receiver reports.
                let _ = socket.shutdown(Shutdown::Write);
                return Ok(());
            }
            Ok(length) => socket.write_all(&buffer[..length]).map_err(Failure::Lost)?,
            Err(error) => {
                abort(socket);
                return Err(Failure::Local(Error::io("read standard input", error)));
            }
        }
    }
}

/// Gives 0 also if the connection fails while there is nothing to read.
fn read_input(input: &mut File, socket: &TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
    let mut both = [PollFd::new(input, PollFlags::IN), PollFd::new(socket, PollFlags::empty())];
    retry_on_intr(|| poll(&mut both, None))?;
    if both[0].revents().is_empty() {
        return Ok(0);
    }
    when_ready(input, PollFlags::IN, |input| input.read(buffer))
}

fn receive(socket: &TcpStream, early: &[u8], has_heard: &mut bool) -> Result<(), Failure> {
    let mut output = copy_of(stdout()).context("take standard output").map_err(Failure::Local)?;
    let (mut from, mut buffer) = (early.chain(socket), vec![0; CONNECT_CHUNK_BYTES]);
    loop {
        let length = match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => length,
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => return Err(Failure::Lost(error)),
        };
        *has_heard = true;
        write_all(&mut output, &buffer[..length]).map_err(|error| {
            abort(socket);
            let cause = format!("cannot write to standard output: {error}");
            Failure::Local(Code::Internal.because(cause, "Check what reads it."))
        })?;
    }
}

/// Passes the app's end of stream on.
fn close_output() -> io::Result<()> {
    // Closing says nothing if standard input is the same socket. Any other may have more writers after us.
    let identity = |stream| rustix::fs::fstat(stream).map(|status| (status.st_dev, status.st_ino));
    if identity(stdin()) == identity(stdout()) {
        let _ = rustix::net::shutdown(stdout(), rustix::net::Shutdown::Write);
    }
    Ok(dup2_stdout(File::options().write(true).open("/dev/null")?)?)
}

/// Wakes the receiver, and has our exit send a reset, so that the app does not take what it got for the whole.
fn abort(socket: &TcpStream) {
    let _ = rustix::net::sockopt::set_socket_linger(socket, Some(std::time::Duration::ZERO));
    let _ = socket.shutdown(Shutdown::Read);
}
