//! The flags that let the command out, and what `run` says when they do not. Only host ports are reached here.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, UdpSocket};

use crate::Run;
use crate::support::{accept, free_port, python, read_head, ringway};

/// Defines `look(name)` and `dial(address, port)`, which must fail.
const DENIED: &str = "
import os, socket
def denied(action):
    try: action()
    except OSError: return
    os._exit(9)
def look(name): denied(lambda: socket.getaddrinfo(name + '.', 80))
def dial(*address): denied(lambda: socket.create_connection(address))
";

/// Runs `script` to its end, with a resolver of the test's own that must hear nothing.
#[track_caller]
fn denied(flags: &[&str], script: &str) -> Run {
    let resolver = UdpSocket::bind("127.0.0.1:0").unwrap();
    let dns = ["--dns", &resolver.local_addr().unwrap().to_string()];
    let mut run = Run::start(&[&dns, flags].concat(), &python(&format!("{DENIED}{script}\nos._exit(0)")));
    assert_eq!(run.finish(), 0);
    resolver.set_nonblocking(true).unwrap();
    resolver.recv(&mut [0]).expect_err("nothing was sent upstream");
    run
}

#[test]
fn a_host_port_is_reached_and_may_learn_who_calls() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    let script = format!(
        "import http.client as h; c = h.HTTPConnection('host.sand', {port}); c.request('GET', '/'); print(c.getresponse().status)"
    );
    for identity in [&[][..], &["--identity-headers"]] {
        let mut run =
            Run::start(&[&["--name", "caller", "--host-port", &port], identity].concat(), &python(&script));
        let mut connection = accept(&listener);
        let head = read_head(&connection);
        assert!(head.contains(&format!("Host: 127.0.0.1:{port}\r\n")), "{head}");
        assert_eq!(head.contains("X-Sand-Sandbox-ID: caller\r\n"), !identity.is_empty(), "{head}");
        connection.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
        assert_eq!((run.finish(), &*run.output(), &*run.errors()), (0, "204\n", ""));
    }
}

#[test]
fn a_bad_flag_stops_the_command_from_running() {
    let folder = tempfile::tempdir().unwrap();
    let (rules, file) = (folder.path().to_str().unwrap(), folder.path().join("deny.always"));
    fs::write(&file, "a.test\nnot a/target\n").unwrap();
    let (file, port) = (file.to_str().unwrap(), free_port().to_string());
    for (flags, status, wanted) in [
        (&["--host-port", "0"][..], 2, "1 to 65535"),
        (&["--dns", "dns.test"], 2, "IP:PORT"),
        (&["--host-port", &port, "-p", &format!("{port}:80")], 125, "granted"),
        (&["--host-port", "8123", "-p", "8123"], 125, "guest port 8123 is a host port"),
        (&["--allow", "http://a.test/\x1b"], 125, "http://a.test/"),
        (&["--allowed-domains-file", "/no/such"], 125, "/no/such"),
        (&["--allowed-domains-file", file], 125, "line 2"),
        (&["--rules-dir", rules], 125, "line 2"),
    ] {
        let mut run = Run::start(flags, &["echo", "ran"]);
        assert_eq!((run.finish(), &*run.output()), (status, ""), "{flags:?}");
        assert!(run.errors().contains(wanted) && !run.errors().contains('\x1b'), "{flags:?}");
    }
    let mut run = Run::with_command(ringway(), |run| {
        run.env("RINGWAY_API", format!("0.0.0.0:{port}")).args(["--host-port", &port, "true"]);
    });
    assert!(run.finish() == 125 && run.errors().contains("daemon's API"));
}

#[test]
fn each_denial_is_printed_once_with_its_flag() {
    let script =
        "for _ in range(20): look('a.test'); look('A.Test'); dial('192.0.2.1', 81)\nlook('last.test')";
    let errors = denied(&["--allow", "other.test"], script).errors();
    let lines = Vec::from_iter(errors.lines());
    assert_eq!(lines.len(), 3, "{errors}");
    for (line, flag) in lines.iter().zip(["--allow a.test", "--allow 192.0.2.1:81", "--allow last.test"]) {
        assert!(line.starts_with("ringway: ") && line.ends_with(flag), "{line}");
    }
}

#[test]
fn a_denial_just_before_the_exit_is_not_lost() {
    for _ in 0..10 {
        let denials = denied(&["--json"], "dial('192.0.2.1', 81)").events("denial");
        assert_eq!(denials.len(), 1);
        assert_eq!(denials[0]["flag"], "--allow 192.0.2.1:81");
    }
}

#[test]
fn a_guest_cannot_flood_or_steer_the_terminal() {
    let script = r"
asker = socket.socket(type=socket.SOCK_DGRAM)
for label in [b'\x1b[2J$(id)\n'] + [b'n%d' % n for n in range(600)]:
    asker.sendto(b'\0\1\1\0\0\1\0\0\0\0\0\0%c%s\4test\0\0\1\0\1' % (len(label), label), ('192.0.2.53', 53))
    asker.recv(512)";
    let errors = denied(&[], script).errors();
    assert!(errors.lines().all(|line| line.starts_with("ringway: ") && !line.contains(char::is_control)));
    assert!((2..=257).contains(&errors.lines().count()), "{errors}");
    assert!(
        errors.lines().all(|line| !line.split("--allow").skip(1).any(|flag| flag.contains("$("))),
        "{errors}"
    );
}

#[test]
fn the_command_cannot_change_what_its_policy_comes_from() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    fs::create_dir(at("rules")).unwrap();
    fs::write(at("domains"), "a.test\n").unwrap();
    std::os::unix::fs::symlink("domains", at("link")).unwrap();
    let script =
        "echo '*' >>domains; echo b.test >rules/allow.always; rm domains link; mv rules gone; touch ran";
    let mut run = Run::with_command(ringway(), |run| {
        run.current_dir(folder.path()).env("RINGWAY_RULES_DIR", "rules");
        run.args(["--allowed-domains-file", "link", "sh", "-c", script]);
    });
    assert_eq!(run.finish(), 0);
    assert_eq!(crate::support::names_in(folder.path()), ["domains", "link", "ran", "rules"]);
    assert!(fs::read_to_string(at("domains")).unwrap() == "a.test\n" && !at("rules/allow.always").exists());
}
