//! The command's standard streams.
//!
//! Pipes and files are passed as they are. The user's terminal never is, since a sandbox that held it could
//! read what is typed for other programs. A pseudo-terminal stands in for it, and two threads copy. They
//! block, because making a shared terminal non-blocking would break its other users.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::stdio::{stderr, stdin, stdout};
use rustix::termios::{
    LocalModes, OptionalActions, OutputModes, SpecialCodeIndex, Termios, isatty, tcgetattr, tcgetpgrp,
    tcgetwinsize, tcsetattr, tcsetwinsize,
};
use tokio::sync::oneshot;

use crate::readiness::{copy_of, when_ready, write_all};

/// How long a background job leaves typed input to the foreground before it looks again.
const BACKGROUND_PAUSE: Duration = Duration::from_millis(100);

/// Dropping it restores the user's terminal.
#[derive(Default)]
pub(super) struct Terminal {
    /// The user's terminal, and our end of its stand-in.
    ends: Option<(BorrowedFd<'static>, OwnedFd)>,
    /// The modes of the user's terminal, while it is raw.
    saved: Option<Termios>,
    /// Closes when all output has been shown.
    shown: Option<oneshot::Receiver<()>>,
    is_input: bool,
    /// The command has both the keyboard and the screen.
    is_whole: bool,
}

impl Terminal {
    /// Also returns the command's standard streams.
    pub fn open() -> io::Result<(Self, [OwnedFd; 3])> {
        let mut terminal = Self::default();
        let Some(users) = [stdout(), stderr(), stdin()].into_iter().find(|stream| isatty(stream)) else {
            return Ok((terminal, streams(None)?));
        };
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = openpt(flags)?;
        unlockpt(&master)?;
        let slave = ioctl_tiocgptpeer(&master, flags)?;
        terminal.is_input = isatty(stdin());

        terminal.is_whole = terminal.is_input && isatty(stdout()) && !in_background();
        if terminal.is_whole {
            tcsetattr(&slave, OptionalActions::Now, &tcgetattr(stdin())?)?;
        } else {
            // The user's terminal goes on echoing and ending lines, as it is shared with a pipeline or a shell.
            let mut modes = tcgetattr(&slave)?;
            modes.local_modes -= LocalModes::ECHO;
            modes.output_modes -= OutputModes::OPOST;
            tcsetattr(&slave, OptionalActions::Now, &modes)?;
        }

        if terminal.is_input {
            let (from, to) = (copy_of(stdin())?, copy_of(&master)?);
            spawn("ringway-input", move || _ = pass_input(from, to))?;
        }
        let (from, to, (done, shown)) = (copy_of(&master)?, copy_of(users)?, oneshot::channel());
        spawn("ringway-output", move || {
            pass_output(from, to);
            drop(done);
        })?;
        (terminal.ends, terminal.shown) = (Some((users, master)), Some(shown));
        terminal.resize();
        Ok((terminal, streams(Some(slave.as_fd()))?))
    }

    /// Makes the user's terminal raw, if the command has all of it. Until then, Ctrl-C is a signal for us.
    pub fn hand_over(&mut self) -> io::Result<()> {
        if self.is_whole && self.saved.is_none() && !in_background() {
            let mut modes = tcgetattr(stdin())?;
            self.saved = Some(modes.clone());
            modes.make_raw();
            tcsetattr(stdin(), OptionalActions::Now, &modes)?;
        }
        Ok(())
    }

    /// Whether the command's standard input is the pseudo-terminal, which then controls its session.
    pub fn is_input(&self) -> bool {
        self.is_input
    }

    /// Copies the window's size. Returns whether the kernel tells the command.
    pub fn resize(&self) -> bool {
        let Some((users, master)) = &self.ends else { return false };
        tcgetwinsize(users).and_then(|size| tcsetwinsize(master, size)).is_ok() && self.is_input
    }

    /// Shows the last output, which ends when no process has the pseudo-terminal open.
    pub async fn drain(&mut self) {
        if let Some(shown) = &mut self.shown {
            let _ = shown.await;
            self.shown = None;
        }
    }

    /// Ends raw mode, so that Ctrl-C is a signal for us again.
    pub fn restore(&mut self) {
        if let Some(modes) = self.saved.take() {
            // This fails only if the terminal has gone.
            let _ = tcsetattr(stdin(), OptionalActions::Now, &modes);
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.restore();
    }
}

/// Our own standard streams, with `slave` in place of each that is a terminal.
fn streams(slave: Option<BorrowedFd<'_>>) -> io::Result<[OwnedFd; 3]> {
    let [input, output, errors] = [stdin(), stdout(), stderr()]
        .map(|stream| slave.filter(|_| isatty(stream)).unwrap_or(stream).try_clone_to_owned());
    Ok([input?, output?, errors?])
}

/// A background job that reads its terminal, or changes its modes, is stopped.
fn in_background() -> bool {
    tcgetpgrp(stdin()).is_ok_and(|group| group != rustix::process::getpgrp())
}

fn pass_input(mut from: File, mut to: File) -> io::Result<()> {
    let mut buffer = [0; 4096];
    loop {
        // Not in `read`, which would stop us as soon as the job is resumed in the background.
        retry_on_intr(|| poll(&mut [PollFd::new(&from, PollFlags::IN)], None))?;
        if in_background() {
            std::thread::sleep(BACKGROUND_PAUSE);
            continue;
        }
        let length = when_ready(&mut from, PollFlags::IN, |from| from.read(&mut buffer))?;
        let typed = &buffer[..length];
        to.write_all(typed)?;

        // A terminal that edits lines swallows Ctrl-D, and shows it as a read that no newline ends.
        let edits_lines = tcgetattr(&from).is_ok_and(|modes| modes.local_modes.contains(LocalModes::ICANON));
        let has_gone = typed.is_empty() && !edits_lines;
        if has_gone || (edits_lines && !typed.ends_with(b"\n")) {
            to.write_all(&[tcgetattr(&to)?.special_codes[SpecialCodeIndex::VEOF]])?;
        }
        if has_gone {
            return Ok(());
        }
    }
}

fn pass_output(mut from: File, mut to: File) {
    let mut buffer = [0; 4096];
    while let Ok(length @ 1..) = when_ready(&mut from, PollFlags::IN, |from| from.read(&mut buffer)) {
        // If the terminal has gone, the output is dropped, and the command is not held up.
        let _ = write_all(&mut to, &buffer[..length]);
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}
