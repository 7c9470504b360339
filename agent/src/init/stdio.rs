//! The command's pipes and terminal, each joined to a stream that waits for the proxy.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::fchown;

use ringway_relay::pipe::{Far, Near, pipe};
use ringway_relay::terminal;
use ringway_tunnel::stdio::{End, Stream, Terminal, Wiring};
use rustix::pipe::{PipeFlags, pipe_with};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};

pub(super) struct Stdio {
    /// The command's three descriptors.
    pub ends: [OwnedFd; 3],
    /// The terminal's master and slave.
    pub terminal: Option<(OwnedFd, OwnedFd)>,
    /// What the relay joins each stream to.
    pub offers: Vec<(&'static str, Near)>,
    /// The other end of each of those, and the descriptor that its bytes are for or from.
    pub pumps: Vec<(Stream, Far, OwnedFd)>,
    /// The pipe whose bytes are for the log.
    pub logged: Option<OwnedFd>,
}

impl Stdio {
    /// They belong to `user`, who could not otherwise open `/dev/stdout`.
    pub fn new(wiring: &Wiring, user: u32) -> io::Result<Self> {
        let terminal = wiring.terminal.as_ref().map(|state| open_terminal(state, user)).transpose()?;
        let (mut offers, mut pumps, mut logged) = (Vec::new(), Vec::new(), None);
        let mut join = |stream: Stream, ours| {
            let (near, far) = pipe();
            offers.push((stream.authority(), near));
            pumps.push((stream, far, ours));
        };
        if let Some((master, _)) = &terminal {
            join(Stream::Terminal, master.try_clone()?);
        }
        let mut open = |stream, end, output: Option<&OwnedFd>| match (end, &terminal, output) {
            (End::Pipe, ..) => {
                let (reader, writer) = pipe_with(PipeFlags::CLOEXEC)?;
                let (ours, theirs) =
                    if stream == Stream::Input { (writer, reader) } else { (reader, writer) };
                join(stream, ours);
                fchown(&theirs, Some(user), None).map(|()| theirs)
            }
            (End::Log, ..) => {
                let (reader, writer) = pipe_with(PipeFlags::CLOEXEC)?;
                logged = Some(reader);
                fchown(&writer, Some(user), None).map(|()| writer)
            }
            (End::Terminal, Some((master, slave)), _) => {
                if stream == Stream::Input {
                    join(stream, master.try_clone()?);
                }
                slave.try_clone()
            }
            (End::Output, _, Some(output)) => output.try_clone(),
            _ => File::options().read(true).write(true).open("/dev/null").map(OwnedFd::from),
        };
        let input = open(Stream::Input, wiring.ends[0], None)?;
        let output = open(Stream::Output, wiring.ends[1], None)?;
        let errors = open(Stream::Errors, wiring.ends[2], Some(&output))?;
        Ok(Self { ends: [input, output, errors], terminal, offers, pumps, logged })
    }
}

fn open_terminal(state: &Terminal, user: u32) -> io::Result<(OwnedFd, OwnedFd)> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = openpt(flags)?;
    unlockpt(&master)?;
    let slave = ioctl_tiocgptpeer(&master, flags)?;
    fchown(&slave, Some(user), None)?;
    terminal::imitate(&slave, state)?;
    Ok((master, slave))
}
