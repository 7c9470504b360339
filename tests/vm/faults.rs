//! Machines that never get as far as their command.

use std::fs;
use std::io::{ErrorKind, Read};
use std::net::TcpStream;
use std::thread;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::{Host, child_named};
use crate::support::{Answer, Client, Daemon, PATIENCE, descendants, eventually, is_alive, wait_for};

fn create(daemon: &Daemon, mut fields: Value) -> Answer {
    (fields["id"], fields["runtime"], fields["command"]) = (json!("vm"), json!("qemu"), json!(["true"]));
    daemon.api.post("/v1/sandboxes", fields)
}

#[test]
fn what_is_missing_or_out_of_bounds_is_named() {
    let Some(host) = Host::new("oldest") else { return };
    // A kernel with an empty folder of modules.
    let (bare, real) = (host.path("vmlinuz"), host.kernel.canonicalize().unwrap());
    let modules = host.path("lib/modules").join(real.to_str().unwrap().rsplit_once("vmlinuz-").unwrap().1);
    fs::copy(real, &bare).and_then(|_| fs::create_dir_all(modules)).unwrap();
    let daemon = host.daemon(&[]);
    for (fields, cause) in [
        (json!({ "kernel": "/no/such/kernel" }), "cannot read the kernel /no/such/kernel"),
        (json!({ "kernel": "/bin/sh" }), "bzImage"),
        (json!({ "kernel": "relative" }), "`kernel`"),
        (json!({ "kernel": bare }), "module"),
        (json!({ "vcpus": 0 }), "vcpus"),
        (json!({ "vcpus": 65 }), "vcpus"),
        (json!({ "memory_mib": 255 }), "memory_mib"),
        (json!({ "memory_mib": u32::MAX }), "memory_mib"),
        (json!({ "workdir": "/no/such/folder" }), "workdir"),
    ] {
        let said = create(&daemon, fields).error(400, "invalid_input");
        assert!(said.contains(cause), "{said}");
    }
    host.add_options("-no-such-option");
    let said = create(&daemon, json!({})).error(500, "internal");
    assert!(said.contains("QEMU ended") && said.contains("-no-such-option"), "{said}");
    host.assert_empty(&daemon);

    let daemon = Daemon::with_command(|command| _ = command.env("PATH", "/no/such/folder"));
    assert!(create(&daemon, json!({})).error(500, "internal").contains("no qemu-system-x86_64"));
}

#[test]
fn a_panic_is_quoted() {
    let Some(host) = Host::new("oldest") else { return };
    host.add_options("-append 'console=ttyS0 quiet panic=-1 no_timer_check rdinit=/missing'");
    let daemon = host.daemon(&[]);
    let said = create(&daemon, json!({ "memory_mib": 256 })).error(500, "internal");
    assert!(said.contains("kernel panicked") && said.contains("Unable to mount root fs"), "{said}");
    host.assert_empty(&daemon);
}

#[test]
fn a_boot_that_hangs_times_out_or_is_deleted_or_dies_with_the_daemon() {
    let Some(host) = Host::new("oldest") else { return };
    host.add_options("-S");
    let daemon = host.daemon(&["--boot-timeout", "500ms"]);
    assert!(create(&daemon, json!({})).error(504, "timeout").contains("did not boot within 500ms"));
    host.assert_empty(&daemon);
    drop(daemon);

    let mut daemon = host.daemon(&[]);
    thread::scope(|scope| {
        scope.spawn(|| create(&daemon, json!({ "ports": [80] })).error(409, "conflict"));
        child_named(daemon.pid(), "ringway-qemu");
        assert_eq!(daemon.api.get("/v1/sandboxes/vm").json(200)["state"], "starting");
        assert_eq!(Client::new(daemon.gateway).get("/vm/80/").status, 503);
        let forward = wait_for("the forward is open", || {
            daemon.api.get("/v1/sandboxes/vm").json(200)["forwards"][0]["host"].as_str().map(String::from)
        });
        let refused = TcpStream::connect(forward).and_then(|mut client| {
            client.set_read_timeout(Some(PATIENCE))?;
            client.read(&mut [0])
        });
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionReset);
        daemon.api.delete("/v1/sandboxes/vm").json(200);
    });
    host.assert_empty(&daemon);

    let body = json!({ "runtime": "qemu", "command": ["true"] }).to_string();
    let request =
        format!("POST /v1/sandboxes HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
    let mut caller = crate::support::dial(daemon.api.address());
    std::io::Write::write_all(&mut caller, (request + &body).as_bytes()).unwrap();
    child_named(daemon.pid(), "ringway-qemu");
    let processes = descendants(daemon.pid());
    assert_eq!(processes.len(), 3, "QEMU, the file server and the keeper");
    daemon.stop(Signal::KILL);
    eventually("the machine ends", || !processes.iter().copied().any(is_alive));
    host.assert_empty(&host.daemon(&[]));
}
