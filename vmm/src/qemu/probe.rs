//! Tries whether the installed QEMU can make our machine.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::options::{self, FILES_DEVICE, VSOCK_DEVICE};
use super::{INSTALL, START_TIMEOUT, find};
use crate::process::{Context, Error};

const MEMORY_MIB: u32 = 16;
const MAX_ANSWER_BYTES: u64 = 1 << 20;

/// Starts QEMU on the real board with its processor stopped, and asks for both devices. Returns QEMU's version.
pub fn probe(accelerated: bool) -> Result<String, Error> {
    let program = find()?;
    let (monitor, far_end) = UnixStream::pair().context("make a socket for QEMU's monitor")?;
    let end = || far_end.try_clone().map(|end| Stdio::from(OwnedFd::from(end))).context("share that socket");
    let mut qemu = Command::new(&program)
        .args(options::board(accelerated, 1, MEMORY_MIB))
        .args(["-S", "-qmp", "stdio"])
        .env_clear()
        .current_dir("/")
        .stdin(end()?)
        .stdout(end()?)
        .stderr(end()?)
        .spawn()
        .map_err(|error| Error::host(format!("cannot run {}: {error}", program.display()), INSTALL))?;
    drop(far_end);
    let version = question(&monitor);
    let _ = qemu.kill();
    let _ = qemu.wait();
    version.map_err(|error| {
        Error::host(
            format!("{} cannot make the machine: {error}", program.display()),
            format!("It must be built with seccomp and vhost-user. {INSTALL}"),
        )
    })
}

fn question(mut monitor: &UnixStream) -> io::Result<String> {
    monitor.set_read_timeout(Some(START_TIMEOUT))?;
    let mut lines = BufReader::new(monitor.take(MAX_ANSWER_BYTES)).lines();
    let mut complaint = String::from("it gave no answer");
    let mut ask = |command: &str, arguments: Value| {
        // If QEMU has gone, its last words are still there to read.
        let _ = writeln!(monitor, "{}", json!({ "execute": command, "arguments": arguments }));
        while let Some(Ok(line)) = lines.next() {
            match serde_json::from_str::<Value>(&line) {
                Ok(answer) if answer.get("return").is_some() => return Ok(answer),
                Ok(answer) if answer.get("error").is_some() => {
                    return Err(io::Error::other(answer["error"]["desc"].to_string()));
                }
                Ok(_) => {}
                Err(_) => complaint = line,
            }
        }
        Err(io::Error::other(complaint.clone()))
    };
    ask("qmp_capabilities", json!({}))?;
    for device in [VSOCK_DEVICE, FILES_DEVICE] {
        ask("device-list-properties", json!({ "typename": device }))?;
    }
    let version = &ask("query-version", json!({}))?["return"]["qemu"];
    Ok(format!("{}.{}.{}", version["major"], version["minor"], version["micro"]))
}
