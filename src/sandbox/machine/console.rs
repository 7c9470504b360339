//! A machine's serial console, with the complaints of its VMM and its file server.

use std::collections::VecDeque;
use std::io::{self, PipeReader, Read};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use ringway_vmm::keeper::{Lines, ring};
use tokio::sync::watch;

use crate::limits::{CONSOLE_TAIL_BYTES, QUOTED_LINE_BYTES, QUOTED_LINES};
use crate::sandbox::folder::CONSOLE_NAME;

const PANIC: &str = "Kernel panic - not syncing";

/// Where its newest bytes are.
pub(super) enum Console {
    /// The sender goes when the last writer has.
    Ours(watch::Receiver<VecDeque<u8>>),
    /// The sandbox's keeper writes this ring.
    Kept(PathBuf),
}

impl Console {
    /// Also returns what the machine writes to. All of that goes on to our own log, at `debug`.
    pub fn start() -> io::Result<(Self, OwnedFd)> {
        let ((reader, writer), (tail, receiver)) = (io::pipe()?, watch::channel(VecDeque::new()));
        std::thread::Builder::new().name("ringway-console".into()).spawn(move || copy(reader, &tail))?;
        Ok((Self::Ours(receiver), writer.into()))
    }

    pub fn kept_in(folder: &Path) -> Self {
        Self::Kept(folder.join(CONSOLE_NAME))
    }

    /// If it is ours, waits until every writer has gone and all that they wrote has been passed on.
    pub async fn closed(&self) {
        if let Self::Ours(tail) = self {
            let mut tail = tail.clone();
            while tail.changed().await.is_ok() {}
        }
    }

    pub fn text(&self) -> String {
        let bytes = match self {
            Self::Ours(tail) => tail.borrow().clone().into(),
            Self::Kept(path) => ring::read(path, 0).unwrap_or_default().1,
        };
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

fn copy(mut console: PipeReader, tail: &watch::Sender<VecDeque<u8>>) {
    let (mut buffer, mut lines) = ([0; 4096], Lines::default());
    let pass_on = |line: &[u8]| tracing::debug!("console: {}", String::from_utf8_lossy(line));
    loop {
        let chunk = match console.read(&mut buffer) {
            Ok(length @ 1..) => &buffer[..length],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            _ => break,
        };
        tail.send_modify(|tail| {
            tail.extend(chunk);
            tail.drain(..tail.len().saturating_sub(CONSOLE_TAIL_BYTES));
        });
        lines.add(chunk, pass_on);
    }
    lines.finish(pass_on);
}

pub(super) fn tells_of_panic(text: &str) -> bool {
    text.contains(PANIC)
}

/// The last lines, to follow a cause. A panic's reason is the last that matters: only a stack dump follows it.
pub(super) fn quote(text: &str) -> String {
    let mut lines = Vec::from_iter(text.lines().map(str::trim).filter(|line| !line.is_empty()));
    if let Some(panic) = lines.iter().position(|line| line.contains(PANIC)) {
        lines.truncate(panic + 1);
    }
    if lines.is_empty() {
        return "the console is empty".into();
    }
    let shown =
        |line: &&str| line[..line.floor_char_boundary(QUOTED_LINE_BYTES)].replace(char::is_control, " ");
    let last = Vec::from_iter(lines[lines.len().saturating_sub(QUOTED_LINES)..].iter().map(shown));
    format!("the console's last lines: {}", last.join(" | "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quote_is_short_harmless_and_ends_with_the_reason() {
        assert_eq!(quote(" \r\n"), "the console is empty");
        assert_eq!(quote("a\x1b[2J\r\n\r\nb\0"), "the console's last lines: a [2J | b ");
        let dump = format!("{}{PANIC}: no init\n{}", "before\n".repeat(99), "frame\n".repeat(99));
        assert!(quote(&dump).ends_with(&format!("before | {PANIC}: no init")));
        let garbage = format!("x{}\n", "\u{fffd}".repeat(999)).repeat(99);
        assert!(quote(&garbage).len() < crate::limits::MAX_CAUSE_BYTES - 256);
    }

    #[tokio::test]
    async fn only_the_tail_of_a_flood_is_kept() {
        let (console, writer) = Console::start().unwrap();
        let flood = format!("one\r\n{}\r\ncut sho", "x".repeat(10 * CONSOLE_TAIL_BYTES));
        io::Write::write_all(&mut std::fs::File::from(writer), flood.as_bytes()).unwrap();
        console.closed().await;
        assert!(console.text() == flood[flood.len() - CONSOLE_TAIL_BYTES..]);
    }
}
