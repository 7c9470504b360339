//! `ringway connect`, and the route behind it.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::exchange;
use crate::support::{
    Daemon, ECHO_PORT, PATIENCE, Reaped, Sandbox, assert_echoes, dial, eventually, free_port, read_head,
    ringway, wait_for,
};

fn connect(daemon: &Daemon, id: &str, port: u16) -> Command {
    let mut command = ringway();
    command.args(["connect", id, &port.to_string()]).env("RINGWAY_API", daemon.api.address().to_string());
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn start(mut command: Command) -> Reaped {
    Reaped(command.spawn().unwrap())
}

/// Its status and its standard error. Its input stays open, unless the test has closed that.
#[track_caller]
fn finish(child: &mut Reaped) -> (i32, String) {
    let status = wait_for("it ends", || child.0.try_wait().unwrap());
    (status.code().unwrap(), std::io::read_to_string(child.0.stderr.take().unwrap()).unwrap())
}

#[track_caller]
fn assert_fails(child: &mut Reaped, words: &str) {
    let (status, errors) = finish(child);
    assert!(status == 1 && errors.contains(words), "{status}: {errors}");
}

/// An app on port 7000 that runs `body` for each `client`.
fn app(daemon: &Daemon, body: &str) -> Sandbox {
    let accept = "import socket, struct\nlistener = socket.create_server(('127.0.0.1', 7000))\n\
                  while client := listener.accept()[0]:";
    daemon.python_server(&format!("{accept}\n    {}", body.replace('\n', "\n    ")), 7000)
}

#[test]
fn every_byte_passes_and_nothing_is_left() {
    let daemon = Daemon::with_flags(&["--max-forwards", "0"]);
    let sandbox = daemon.echo_server();
    let before = daemon.descriptors();
    for length in [0, 1, 8 << 20] {
        let sent = Vec::from_iter((0..length).map(|index| (index % 257) as u8));
        let (mut child, mut received) = (start(connect(&daemon, &sandbox.id, ECHO_PORT)), Vec::new());
        let (mut input, bytes) = (child.0.stdin.take().unwrap(), &sent);
        std::thread::scope(|scope| {
            scope.spawn(move || input.write_all(bytes).unwrap());
            child.0.stdout.take().unwrap().read_to_end(&mut received).unwrap();
        });
        assert!(received == sent);
        assert_eq!(finish(&mut child), (0, String::new()));
    }
    eventually("the descriptors are released", || daemon.descriptors() <= before);
}

#[test]
fn the_app_may_speak_first_and_close_its_half() {
    let daemon = Daemon::start();
    let sandbox = app(
        &daemon,
        "client.send(b'hello'); client.shutdown(socket.SHUT_WR); print(client.makefile().read())",
    );
    // One socket for both streams, which does not block, as some programs give their proxy command.
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    ours.set_read_timeout(Some(PATIENCE)).unwrap();
    theirs.set_nonblocking(true).unwrap();
    let mut command = connect(&daemon, &sandbox.id, 7000);
    command.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
    let mut child = start(command);
    assert_eq!(std::io::read_to_string(&ours).unwrap(), "hello");
    ours.write_all(b"by socket").unwrap();
    ours.shutdown(Shutdown::Write).unwrap();
    assert_eq!(finish(&mut child), (0, String::new()));

    let mut child = start(connect(&daemon, &sandbox.id, 7000));
    assert_eq!(std::io::read_to_string(child.0.stdout.take().unwrap()).unwrap(), "hello");
    child.0.stdin.take().unwrap().write_all(b"by pipe").unwrap();
    assert_eq!(finish(&mut child), (0, String::new()));
    sandbox.wait_for_output("by socket\nby pipe\n");
}

#[test]
fn a_reset_is_a_failure_after_the_bytes_before_it() {
    let daemon = Daemon::start();
    let reset =
        "client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack('ii', 1, 0)); client.close()";
    let sandbox = app(&daemon, &format!("client.send(b'part'); {reset}"));
    // With endless input, the kernel may tell either direction of the reset.
    for is_sending in [false, true].repeat(10) {
        let mut command = connect(&daemon, &sandbox.id, 7000);
        if is_sending {
            command.stdin(std::fs::File::open("/dev/zero").unwrap());
        }
        let mut child = start(command);
        assert_fails(&mut child, "was reset");
        if !is_sending {
            assert_eq!(std::io::read_to_string(child.0.stdout.take().unwrap()).unwrap(), "part");
        }
    }
}

#[test]
fn each_failure_is_explained() {
    let daemon = Daemon::start();
    let (sandbox, waiting) = (daemon.echo_server(), daemon.create(json!({ "runtime": "attach" })));
    assert_fails(&mut start(connect(&daemon, "nobody", 22)), "no sandbox \"nobody\"");
    assert_fails(&mut start(connect(&daemon, &waiting.id, 22)), "not connected");
    for input in [Stdio::piped(), Stdio::null()] {
        let mut command = connect(&daemon, &sandbox.id, 22);
        command.stdin(input);
        assert_fails(&mut start(command), "nothing listens on port 22");
    }
    let mut command = connect(&daemon, &sandbox.id, ECHO_PORT);
    command.args(["--api", &format!("127.0.0.1:{}", free_port())]);
    assert_fails(&mut start(command), "cannot reach the daemon");
    assert_eq!(finish(&mut start(connect(&daemon, "../a", 22))).0, 2);

    let mut child = start(connect(&daemon, &sandbox.id, ECHO_PORT));
    drop(child.0.stdout.take());
    child.0.stdin.as_ref().unwrap().write_all(b"unread").unwrap();
    assert_fails(&mut child, "standard output");

    eventually("none is open", || daemon.metric("ringway_connections_open") == 0);
    let mut child = start(connect(&daemon, &sandbox.id, ECHO_PORT));
    eventually("it is joined", || daemon.metric("ringway_connections_open") == 1);
    sandbox.delete();
    assert_fails(&mut child, "was reset");
}

#[test]
fn the_key_comes_from_a_flag_a_variable_or_the_file() {
    let daemon = Daemon::with_key(&[]);
    let sandbox = app(&daemon, "client.send(b'in'); client.close()");
    let (key, config) = (daemon.folder().join("key"), daemon.folder().join("ringway.toml"));
    std::fs::write(&key, Daemon::KEY).unwrap();
    std::fs::write(&config, format!("api = '{}'\napi-key-file = 'key'", daemon.api.address())).unwrap();
    let mut commands = [(); 3].map(|()| connect(&daemon, &sandbox.id, 7000));
    commands[0].arg("--api-key-file").arg(&key);
    commands[1].env("RINGWAY_API_KEY_FILE", &key);
    commands[2].env_remove("RINGWAY_API").env("RINGWAY_CONFIG", &config);
    for mut command in commands {
        let output = command.stdin(Stdio::null()).output().unwrap();
        assert!(output.status.success() && output.stdout == b"in", "{output:?}");
    }
    assert_fails(&mut start(connect(&daemon, &sandbox.id, 7000)), "--api-key-file");
}

#[test]
fn the_route_takes_only_a_clean_upgrade() {
    let daemon = Daemon::start();
    let path = format!("{}/connect/{ECHO_PORT}", daemon.echo_server().path);
    let head = format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\nUpgrade: tcp\r\n");
    daemon.api.call("POST", &path, b"").error(400, "invalid_input");
    for (rest, status) in
        [("\r\nearly", 400), ("Content-Length: 1\r\n\r\na", 400), ("Origin: http://a\r\n\r\n", 403)]
    {
        let answer = exchange(&daemon, format!("{head}{rest}").as_bytes());
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
    }
    assert_eq!(daemon.metric("ringway_connections_opened_total"), 0);

    let mut client = dial(daemon.api.address());
    write!(client, "HEAD /v1/health HTTP/1.1\r\nHost: localhost\r\n\r\n{head}\r\n").unwrap();
    assert!(
        read_head(&client).starts_with("HTTP/1.1 200 ") && read_head(&client).starts_with("HTTP/1.1 101 ")
    );
    assert_echoes(&client, b"GET /v1/sandboxes HTTP/1.1\r\nHost: localhost\r\n\r\n");
}
