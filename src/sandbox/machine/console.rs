//! A machine's serial console, with the complaints of its VMM and its file server.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::OwnedFd;

use tokio::sync::watch;

use crate::limits::{CONSOLE_TAIL_BYTES, QUOTED_LINE_BYTES, QUOTED_LINES};

const PANIC: &str = "Kernel panic - not syncing";

/// The newest bytes. The sender goes when the last writer has.
pub(super) struct Console(watch::Receiver<VecDeque<u8>>);

impl Console {
    /// Also returns what the machine writes to. All of that goes on to `log`, or else to our own at `debug`.
    pub fn start(log: Option<OwnedFd>) -> io::Result<(Self, OwnedFd)> {
        let ((reader, writer), (tail, receiver)) = (io::pipe()?, watch::channel(VecDeque::new()));
        let copy = move || copy(reader, log.map(File::from), &tail);
        std::thread::Builder::new().name("ringway-console".into()).spawn(copy)?;
        Ok((Self(receiver), writer.into()))
    }

    /// Waits until every writer has gone, and all that they wrote has been passed on.
    pub async fn closed(&self) {
        let mut tail = self.0.clone();
        while tail.changed().await.is_ok() {}
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&Vec::from(self.0.borrow().clone())).into_owned()
    }
}

fn copy(mut console: PipeReader, mut log: Option<File>, tail: &watch::Sender<VecDeque<u8>>) {
    let (mut buffer, mut line) = ([0; 4096], Vec::new());
    let mut pass_on = |line: &[u8]| match &mut log {
        // This fails only once the sandbox is being deleted.
        Some(log) => drop(log.write_all(line)),
        None => tracing::debug!("console: {}", String::from_utf8_lossy(line)),
    };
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
        // A serial port gives a byte at a time. Whole lines keep the command's output legible between them.
        for part in chunk.split_inclusive(|&byte| byte == b'\n') {
            line.extend(part.iter().filter(|&&byte| byte != b'\r'));
            if line.ends_with(b"\n") || line.len() >= buffer.len() {
                pass_on(&line);
                line.clear();
            }
        }
    }
    if !line.is_empty() {
        pass_on(&line);
    }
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

    #[test]
    fn the_log_gets_a_flood_whole_and_only_its_tail_is_kept() {
        let (log, far_end) = io::pipe().unwrap();
        let (console, writer) = Console::start(Some(far_end.into())).unwrap();
        let flood = format!("one\r\n{}\r\ncut sho", "x".repeat(10 * CONSOLE_TAIL_BYTES));
        std::thread::scope(|scope| {
            scope.spawn(|| File::from(writer).write_all(flood.as_bytes()).unwrap());
            assert!(io::read_to_string(log).unwrap() == flood.replace('\r', ""));
        });
        assert!(console.text() == flood[flood.len() - CONSOLE_TAIL_BYTES..]);
    }
}
