//! What the agent does besides, when it is the init of a virtual machine.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::sleep;
use std::time::{Duration, Instant};

use ringway_relay::pipe::{Far, Near};
use ringway_relay::pump::Pump;
use ringway_relay::terminal;
use ringway_tunnel::boot::Boot;
use ringway_tunnel::control::Message;
use ringway_tunnel::stdio::Stream;
use rustix::process::{WaitOptions, wait};

use super::clock;
use super::log::Log;
use super::stdio::Stdio;

/// How long the command's start waits for the proxy to tell the time.
const CLOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// How long the exit status waits for killed processes to close their files, and how often it looks.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);
const KILL_POLL: Duration = Duration::from_millis(2);

/// How long it then waits for their last output to reach the log.
const LOG_TIMEOUT: Duration = Duration::from_secs(10);

/// The supervisor's part.
pub(crate) struct Machine {
    identity: (u32, u32),
    /// The command's descriptors, until it has started.
    ends: Option<[OwnedFd; 3]>,
    /// Held until the command ends, as it may close its terminal and open `/dev/tty` later.
    slave: Option<OwnedFd>,
    waiting: Vec<(Stream, Far, OwnedFd)>,
    pumps: Vec<Pump>,
    /// The log and its pipe until the command has started, and then the sign that all has been copied.
    log: Option<(Log, OwnedFd)>,
    logged: Option<Receiver<()>>,
    clock_set: Receiver<()>,
}

/// The part that answers the proxy, on the engine's thread.
pub(crate) struct Remote {
    pub offers: Vec<(&'static str, Near)>,
    master: Option<OwnedFd>,
    clock_set: SyncSender<()>,
}

impl Machine {
    pub(super) fn new(boot: &Boot, log: Option<Log>) -> io::Result<(Self, Remote)> {
        let Stdio { ends, terminal, offers, pumps: waiting, logged } =
            Stdio::new(&boot.plan.stdio, boot.user)?;
        let ((master, slave), (notice, clock_set)) = (terminal.unzip(), sync_channel(1));
        let (identity, ends, log) = ((boot.user, boot.group), Some(ends), log.zip(logged));
        let machine =
            Self { identity, ends, slave, waiting, pumps: Vec::new(), log, logged: None, clock_set };
        Ok((machine, Remote { offers, master, clock_set: notice }))
    }

    /// Gives the command its user and descriptors, and waits until the time is right.
    pub fn prepare(&self, command: &mut std::process::Command) -> io::Result<()> {
        let _ = self.clock_set.recv_timeout(CLOCK_TIMEOUT);
        command.uid(self.identity.0).gid(self.identity.1);
        if let Some([input, output, errors]) = &self.ends {
            command.stdin(input.try_clone()?).stdout(output.try_clone()?).stderr(errors.try_clone()?);
        }
        Ok(())
    }

    /// The command has started, or has not and `complaint` says why.
    ///
    /// Only now do bytes move, so that a Ctrl-C typed during the boot finds a process to interrupt.
    pub fn connect(&mut self, complaint: Option<&str>) -> io::Result<()> {
        for (stream, far, ours) in self.waiting.drain(..) {
            self.pumps.push(match stream {
                Stream::Input => Pump::from_stream(far, ours, |_| {})?,
                _ => Pump::to_stream(ours, far)?,
            });
        }
        self.logged = self.log.take().map(|(log, pipe)| log.copy(pipe)).transpose()?;
        if let (Some([_, _, errors]), Some(complaint)) = (self.ends.take(), complaint) {
            // This fails only if nobody reads it.
            let _ = io::Write::write_all(&mut std::fs::File::from(errors), complaint.as_bytes());
        }
        Ok(())
    }

    /// Every other process has been killed. Returns once the host has all that they wrote to files.
    pub fn finish(&mut self) {
        let deadline = Instant::now() + KILL_TIMEOUT;
        while let Ok(child) = wait(WaitOptions::NOHANG)
            && Instant::now() < deadline
        {
            if child.is_none() {
                sleep(KILL_POLL);
            }
        }
        let _ = self.logged.take().map(|logged| logged.recv_timeout(LOG_TIMEOUT));
        // Pages that were written through a mapping may still be on their way.
        rustix::fs::sync();
        self.slave = None;
    }
}

impl Remote {
    pub fn on_message(&self, message: &Message) {
        match (message, &self.master) {
            (Message::Resize(size), Some(master)) => drop(terminal::resize(master, *size)),
            (Message::Clock { unix_us }, _) => {
                clock::correct(*unix_us);
                let _ = self.clock_set.try_send(());
            }
            _ => {}
        }
    }
}
