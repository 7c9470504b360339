//! The two namespaces: the host's, where the test and the daemon are, and the outside.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Daemon, Reaped, cannot_run, python};

pub const HOST: &str = "192.0.2.1";
pub const RESOLVER: &str = "192.0.2.2";

/// Set for the test's second run, in the namespace.
const INSIDE: &str = "EGRESS_TEST_IN_NAMESPACE";

pub struct World {
    outside: Reaped,
    folder: TempDir,
}

#[track_caller]
pub fn run(words: &str) {
    let mut words = words.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn unshare() -> Command {
    let mut command = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        command.args(["--map-current-user", "--keep-caps"]);
    }
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    command.args(["--net", "--mount"]).env(INSIDE, "1").env("PATH", path);
    command
}

impl World {
    /// Outside the namespace, this runs the calling test again inside one, and gives `None`.
    pub fn enter() -> Option<Self> {
        if std::env::var_os(INSIDE).is_some() {
            return Some(Self::make());
        }
        let trial = unshare().args(["ip", "link", "add", "type", "veth"]).output();
        if !trial.is_ok_and(|trial| trial.status.success()) {
            cannot_run("it needs network namespaces, veth and iproute2");
            return None;
        }
        let (program, test) = (std::env::current_exe().unwrap(), std::thread::current());
        let output = unshare().arg(program).args(["--exact", test.name().unwrap()]).output().unwrap();
        // It may say that it could not run.
        std::io::stderr().write_all(&output.stderr).unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
        None
    }

    fn make() -> Self {
        let links = Command::new("ip").args(["-brief", "link", "show", "up"]).output().unwrap().stdout;
        assert!(links.is_empty(), "this is no new namespace");
        let mut outside = Command::new("unshare");
        outside.arg("--net").args(python(include_str!("programs/outside.py")));
        let outside = Reaped(outside.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let mut world = Self { outside, folder: TempDir::with_prefix("ringway-egress-").unwrap() };
        // Once it answers, it has its namespace.
        world.outside("None");

        let pid = world.outside.0.id();
        let far = format!("nsenter --net=/proc/{pid}/ns/net ip");
        run(&format!("ip link add near type veth peer name far netns {pid}"));
        for (ip, link, hosts) in [("ip", "near", &[1][..]), (&far, "far", &[2, 3, 10, 11])] {
            for host in hosts {
                run(&format!("{ip} address add 192.0.2.{host}/24 dev {link}"));
                run(&format!("{ip} address add 2001:db8::{host}/64 dev {link} nodad"));
            }
            run(&format!("{ip} link set lo up"));
            run(&format!("{ip} link set {link} up"));
        }

        ["work", "rules"].iter().for_each(|name| fs::create_dir(world.path(name)).unwrap());
        world.set_resolv_conf(&format!("nameserver {RESOLVER}\n"));
        run(&format!("mount --bind {} /etc/resolv.conf", world.path("resolv.conf").display()));
        let (certificate, key) = (world.path("work/certificate.pem"), world.path("key.pem"));
        run(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=origin \
             -addext subjectAltName=DNS:*.good.test,DNS:shared.test -out {} -keyout {}",
            certificate.display(),
            key.display()
        ));
        world.outside(&format!("serve({certificate:?}, {key:?})"));
        world
    }

    /// `work` is for sandboxes, and holds the origin's `certificate.pem`. `rules` is the daemon's `--rules-dir`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn set_resolv_conf(&self, text: &str) {
        fs::write(self.path("resolv.conf"), text).unwrap();
    }

    pub fn daemon(&self) -> Daemon {
        Daemon::with_flags(&["--dns", RESOLVER, "--rules-dir", self.path("rules").to_str().unwrap()])
    }

    /// The value of an expression in `programs/outside.py`.
    #[track_caller]
    pub fn outside(&mut self, expression: &str) -> Value {
        writeln!(self.outside.0.stdin.as_mut().unwrap(), "{expression}").unwrap();
        let mut line = String::new();
        BufReader::new(self.outside.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        serde_json::from_str(&line).expect("the outside answers")
    }
}
