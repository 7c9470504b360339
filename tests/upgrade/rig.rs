//! A daemon whose binary can be replaced, an app, and plain clients.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Daemon, Sandbox, dial, eventually, python, read_head, ringway, wait_for};

pub const REAL: &str = env!("CARGO_BIN_EXE_ringway");
pub const HTTP_PORT: u16 = 8080;

/// No test waits for this timeout, so one that ends shows that the daemon did not either.
pub const NEVER: &str = "1h";

pub const TAKEN_OVER: &str = "has taken over";

/// A daemon that was started by a link, with a configuration file.
pub struct Installed {
    pub daemon: Daemon,
    folder: TempDir,
}

impl Installed {
    pub fn start(config: &str) -> Self {
        Self::with_command(config, |_| {})
    }

    pub fn with_command(config: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let folder = TempDir::new().unwrap();
        let (binary, file) = (folder.path().join("ringway"), folder.path().join("config"));
        symlink(REAL, &binary).unwrap();
        fs::write(&file, config).unwrap();
        let daemon = Daemon::with_command(|command| {
            let mut linked = Command::new(&binary);
            linked
                .args(command.get_args())
                .arg("--config")
                .arg(&file)
                .stdin(File::open("/dev/null").unwrap());
            for (name, value) in ringway().get_envs().chain(command.get_envs()) {
                match value {
                    Some(value) => linked.env(name, value),
                    None => linked.env_remove(name),
                };
            }
            let own_folder = command.get_envs().find(|(name, _)| *name == "TMPDIR").unwrap().1.unwrap();
            let log = File::options().append(true).open(PathBuf::from(own_folder).join("log")).unwrap();
            adjust(linked.stderr(log));
            *command = linked;
        });
        Self { daemon, folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn remove_binary(&self) {
        let _ = fs::remove_file(self.path("ringway"));
    }

    pub fn install_real(&self) {
        self.remove_binary();
        symlink(REAL, self.path("ringway")).unwrap();
    }

    pub fn install(&self, content: &str, mode: u32) {
        self.remove_binary();
        // A file that we had open for writing could be inherited by another test's child, and be busy.
        let mut writer = Command::new("sh");
        writer.args(["-c", "printf %s \"$0\" > \"$1\"", content]).arg(self.path("ringway"));
        assert!(writer.status().unwrap().success());
        fs::set_permissions(self.path("ringway"), Permissions::from_mode(mode)).unwrap();
    }

    pub fn install_script(&self, script: &str) {
        self.install(&format!("#!/bin/sh\n{script}\n"), 0o755);
    }

    /// Asks for an upgrade, and waits for `outcome` in the log. Returns what has been logged meanwhile.
    #[track_caller]
    pub fn upgrade_until(&self, outcome: &str) -> String {
        let before = self.daemon.log().len();
        signal(self.daemon.pid(), Signal::USR2);
        self.wait_for_log(before, outcome)
    }

    #[track_caller]
    pub fn upgrade(&self) -> String {
        self.upgrade_until(TAKEN_OVER)
    }

    /// Returns the log from `start` on, once that has a whole line with `text`.
    #[track_caller]
    pub fn wait_for_log(&self, start: usize, text: &str) -> String {
        wait_for(&format!("the daemon logs {text:?}"), || {
            Some(self.daemon.log().split_off(start)).filter(|log| log.contains(text) && log.ends_with('\n'))
        })
    }
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// The sandbox `app`, which runs `app.py`.
pub fn start_app(daemon: &Daemon, mut fields: Value) -> Sandbox {
    (fields["id"], fields["command"]) = (json!("app"), json!(python(include_str!("app.py"))));
    let sandbox = daemon.create(fields);
    sandbox.wait_for_port(HTTP_PORT);
    sandbox
}

/// A new connection, on which a request has been sent.
#[track_caller]
pub fn ask(address: SocketAddr, target: &str) -> TcpStream {
    let stream = dial(address);
    ask_on(&stream, target);
    stream
}

#[track_caller]
pub fn ask_on(mut stream: &TcpStream, target: &str) {
    stream.write_all(format!("GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
}

/// The head, in lower case, and the body of a 200.
#[track_caller]
pub fn read_answer(mut stream: &TcpStream) -> (String, String) {
    let head = read_head(stream).to_ascii_lowercase();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.expect(&head)];
    stream.read_exact(&mut body).unwrap();
    let body = String::from_utf8(body).unwrap();
    assert!(head.starts_with("http/1.1 200"), "{head}{body}");
    (head, body)
}

#[track_caller]
pub fn wait_until_held(app: &Sandbox, name: &str) {
    eventually("the app has the request", || app.workdir().join(name).exists());
}

pub fn release(app: &Sandbox) {
    fs::write(app.workdir().join("release"), "").unwrap();
}

#[track_caller]
pub fn assert_finished(mut stream: &TcpStream, what: &str) {
    assert_eq!(stream.read(&mut [0]).map_err(|error| error.kind()), Ok(0), "{what}");
}

#[track_caller]
pub fn assert_reset(mut stream: &TcpStream, what: &str) {
    assert_eq!(
        stream.read(&mut [0]).map_err(|error| error.kind()),
        Err(ErrorKind::ConnectionReset),
        "{what}"
    );
}
