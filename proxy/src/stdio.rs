//! The host's end of a command's standard streams, where the guest is a virtual machine that Ringway boots.
//!
//! 1. Before the boot, make a [`Stdio`], and put its [`wiring`](Stdio::wiring) into the guest's plan.
//! 2. Once the agent is connected, [`connect`](Stdio::connect) it.
//! 3. After the command's exit, wait until the output is [`complete`](Streams::complete). Only then stop the guest.

use std::io;
use std::os::fd::OwnedFd;

use ringway_relay::pipe::pipe;
use ringway_relay::pump::{Ending, Pump};
use ringway_relay::terminal;
use ringway_tunnel::control::Message;
use ringway_tunnel::stdio::{End, Stream, Wiring};
use rustix::fs::{FileType, Stat, fstat, makedev};
use rustix::termios::{OptionalActions, isatty, tcgetattr, tcsetattr};
use tokio::sync::watch;

use crate::guest::{Error, Guest};

/// Standard streams that wait for their guest.
pub struct Stdio {
    wiring: Wiring,
    streams: Vec<(Stream, OwnedFd)>,
    terminal: Option<OwnedFd>,
}

/// Standard streams that are being copied. Dropping it stops that, and closes the descriptors.
pub struct Streams {
    _pumps: Vec<Pump>,
    /// Until the guest has closed its own.
    terminal: watch::Receiver<Option<OwnedFd>>,
    /// The first failure. Each output's pump holds a sender.
    failure: watch::Receiver<Option<String>>,
}

impl Stdio {
    /// Takes standard input, output and error: pipes, sockets, files, `/dev/null`, or the slave of a
    /// pseudo-terminal that is the command's alone. That one is made raw, as the guest's terminal takes over its modes.
    pub fn new(descriptors: [OwnedFd; 3]) -> io::Result<Self> {
        let mut stdio = Self { wiring: Wiring::default(), streams: Vec::new(), terminal: None };
        let (mut terminal, mut output) = (None, None);
        let streams = [Stream::Input, Stream::Output, Stream::Errors];
        for (index, (stream, descriptor)) in streams.into_iter().zip(descriptors).enumerate() {
            let status = fstat(&descriptor)?;
            let file = (status.st_dev, status.st_ino);
            let end = match stream {
                _ if is_null(&status) => End::Null,
                _ if isatty(&descriptor) && *terminal.get_or_insert(file) == file => End::Terminal,
                Stream::Errors if output == Some(file) => End::Output,
                _ => End::Pipe,
            };
            if end == End::Terminal && stdio.terminal.is_none() {
                stdio.take_terminal(&descriptor)?;
            }
            if end == End::Pipe || (end, stream) == (End::Terminal, Stream::Input) {
                stdio.streams.push((stream, descriptor));
            }
            (stdio.wiring.ends[index], output) = (end, (stream == Stream::Output).then_some(file));
        }
        Ok(stdio)
    }

    fn take_terminal(&mut self, slave: &OwnedFd) -> io::Result<()> {
        self.wiring.terminal = Some(terminal::describe(slave)?);
        let mut modes = tcgetattr(slave)?;
        modes.make_raw();
        tcsetattr(slave, OptionalActions::Now, &modes)?;
        self.streams.push((Stream::Terminal, slave.try_clone()?));
        self.terminal = Some(slave.try_clone()?);
        Ok(())
    }

    pub fn wiring(&self) -> Wiring {
        self.wiring.clone()
    }

    /// Opens the streams. Until then, what the command writes waits in the guest, even past its exit.
    pub async fn connect(self, guest: &Guest) -> Result<Streams, Error> {
        let ((held, terminal), (failed, failure)) = (watch::channel(self.terminal), watch::channel(None));
        let (mut pumps, mut joints) = (Vec::new(), Vec::new());
        for (stream, descriptor) in self.streams {
            let ((near, far), held, failed) = (pipe(), held.clone(), failed.clone());
            let on_end = move |ending| {
                if stream == Stream::Terminal {
                    held.send_replace(None);
                }
                if let Some(cause) = explain(ending) {
                    failed.send_modify(|first| _ = first.get_or_insert(cause));
                }
            };
            pumps.push(match stream {
                Stream::Input => Pump::to_stream(descriptor, far)?,
                _ => Pump::from_stream(far, descriptor, on_end)?,
            });
            joints.push((stream.authority(), near));
        }
        let streams = Streams { _pumps: pumps, terminal, failure };
        // The window may have changed during the boot.
        streams.resize(guest).await?;
        let opened = guest.ask(|sandbox, reactor| {
            joints.into_iter().all(|(authority, near)| sandbox.relay().open_own(reactor, near, authority))
        });
        opened.await?.then_some(streams).ok_or(Error::NotConnected)
    }
}

impl Streams {
    /// Gives the guest's terminal the size that the host's has now. The guest's kernel tells the command.
    pub async fn resize(&self, guest: &Guest) -> Result<(), Error> {
        let size = self.terminal.borrow().as_ref().map(terminal::size);
        let Some(Ok(size)) = size else { return Ok(()) };
        let sent = guest.ask(move |sandbox, _| sandbox.relay().send(&Message::Resize(size))).await?;
        sent.then_some(()).ok_or(Error::NotConnected)
    }

    /// Waits until every output has ended, and its descriptor has been given all of it and is closed.
    ///
    /// An error says that some was lost; a reader that left is none. This lasts as long as a reader stalls, and a
    /// hostile guest may never end its output: offer a way out.
    pub async fn complete(&self) -> io::Result<()> {
        let mut failure = self.failure.clone();
        while failure.changed().await.is_ok() {}
        failure.borrow().clone().map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }
}

fn is_null(status: &Stat) -> bool {
    FileType::from_raw_mode(status.st_mode) == FileType::CharacterDevice && status.st_rdev == makedev(1, 3)
}

fn explain(ending: Ending) -> Option<String> {
    match ending {
        Ending::Whole => None,
        Ending::Refused(error) if error.kind() == io::ErrorKind::BrokenPipe => None,
        Ending::Refused(error) => Some(format!("cannot write the command's output: {error}")),
        Ending::Cut => Some("the guest was lost before the end of the command's output".into()),
    }
}
