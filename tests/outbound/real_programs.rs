//! Unmodified programs under `ringway run --host-port`, and `ssh` through `ringway connect`.

use std::ffi::OsStr;
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::{Client, Daemon, Reaped, eventually, free_port, ringway};
use crate::tools::{are_installed, folder, python, run};

const MCP_CLIENT: &str = include_str!("programs/mcp_client.py");
const MCP_SERVER: &str = include_str!("programs/mcp_server.py");
const SSH_SERVER: &str = include_str!("programs/ssh_server.py");

/// With none of the user's own settings, keys or known hosts.
const SSH: &str = "ssh -F none -o BatchMode=yes -o PubkeyAuthentication=no -o LogLevel=error \
                   -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null";

/// Starts a service on the host, with its port as the last argument.
fn serve(command: &mut Command) -> (Reaped, u16) {
    let port = free_port();
    let mut service = Reaped(command.arg(port.to_string()).stdout(Stdio::null()).spawn().unwrap());
    eventually("the service listens", || {
        assert_eq!(service.0.try_wait().unwrap(), None, "the service ended");
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    (service, port)
}

fn serve_python(source: &str) -> (Reaped, u16) {
    serve(Command::new(python()).args(["-Wignore", "-IBc", source]))
}

/// The output of a command in a sandbox that has the host's `port`.
#[track_caller]
fn run_inside(port: u16, command: &[impl AsRef<OsStr>]) -> String {
    let flags = ["run", "--runtime", "process", "--host-port", &port.to_string(), "--"];
    run(ringway().current_dir(folder()).args(flags).args(command))
}

/// What the SSH server makes of `seq 200000` and the command `hello`.
fn echoed() -> String {
    (1..=200_000).fold("hello".into(), |text, line| text + &format!("{line}\n"))
}

#[test]
fn an_mcp_client_reaches_a_server_that_checks_host() {
    if !are_installed(&[]) {
        return;
    }
    let (_server, port) = serve_python(MCP_SERVER);
    let direct = Client::new(([127, 0, 0, 1], port).into()).with_header("Content-Type", "application/json");
    assert_eq!(direct.with_header("Host", &format!("host.sand:{port}")).post("/mcp", json!({})).status, 421);

    let command = [python().to_str().unwrap(), "-IBc", MCP_CLIENT, &port.to_string()].map(String::from);
    assert_eq!(run_inside(port, &command), "nobody\n".repeat(3));

    let daemon = Daemon::start();
    let fields =
        json!({ "command": command, "workdir": folder(), "host_ports": [port], "identity_headers": true });
    let sandbox = daemon.create(fields);
    assert_eq!(sandbox.wait_for_exit(), 0, "{}", sandbox.logs());
    assert_eq!(sandbox.logs(), format!("{}\n", sandbox.id).repeat(3));
}

#[test]
fn redis_cli_reaches_redis() {
    if !are_installed(&["redis-cli", "redis-check-rdb"]) {
        return;
    }
    // It is the server under another name, from a package that starts no service.
    let (mut redis, data) = (Command::new("redis-check-rdb"), tempfile::tempdir().unwrap());
    redis.arg0("redis-server").current_dir(&data).args(["--bind", "127.0.0.1", "--save", "", "--port"]);
    let (_server, port) = serve(&mut redis);
    // `--pipe` sends its input as it is, so that connection starts with `GET`.
    let script = format!(
        "set -e; cli='redis-cli -h host.sand -p {port}'
         seq 200000 | $cli -x set page
         printf 'GET page\\r\\nSET name host.sand\\r\\n' | $cli --pipe >/dev/null
         $cli get name; $cli get page"
    );
    assert!(run_inside(port, &["sh", "-c", &script]) == echoed().replace("hello", "OK\nhost.sand\n") + "\n");
}

#[test]
fn ssh_reaches_a_server_on_the_host() {
    if !are_installed(&["ssh"]) {
        return;
    }
    let (_server, port) = serve_python(SSH_SERVER);
    assert!(
        run_inside(port, &["sh", "-c", &format!("seq 200000 | {SSH} -p {port} host.sand hello")]) == echoed()
    );
}

#[test]
fn ssh_reaches_a_sandbox_with_connect_as_its_proxy_command() {
    if !are_installed(&["ssh"]) {
        return;
    }
    let daemon = Daemon::start();
    let sandbox =
        daemon.create(json!({ "command": [python(), "-IBc", SSH_SERVER, "22"], "workdir": folder() }));
    sandbox.wait_for_port(22);
    let script = format!(r#"seq 200000 | {SSH} -o 'ProxyCommand="$RINGWAY" connect %h %p' "$0" hello"#);
    let mut shell = Command::new("sh");
    shell.args(["-c", &script, &sandbox.id]).env("RINGWAY", ringway().get_program()).env("SHELL", "/bin/sh");
    assert!(run(shell.env("RINGWAY_API", daemon.api.address().to_string())) == echoed());
}
