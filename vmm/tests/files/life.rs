//! How the server starts and ends.

use std::fs;
use std::io::{self, BufRead, BufReader, Read};
use std::process::{Command, ExitCode, Stdio};

use ringway_vmm::files::{self, Spec};
use rustix::io::Errno;

use crate::fuse::{Client, ROOT};
use crate::scene::{Scene, proc_of, wait_until_readable};

pub fn the_server_is_confined() {
    let scene = Scene::new();
    let (server, _client) = (scene.serve(), Client::mount(&scene));
    let folder = proc_of(&server);
    for thread in fs::read_dir(folder.join("task")).unwrap() {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        for line in
            ["CapPrm:\t0000000000000000", "CapBnd:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"]
        {
            assert!(status.contains(line), "{line}: {status}");
        }
    }
    assert_eq!(fs::read_to_string(folder.join("comm")).unwrap(), "ringway-files\n");
    let routes = fs::read_to_string(folder.join("net/route")).unwrap();
    assert_eq!(routes.lines().skip(1).count(), 0, "{routes}");
}

pub fn it_ends_with_its_frontend() {
    let scene = Scene::new();
    let server = scene.serve();
    drop(Client::mount(&scene));
    wait_until_readable(server.pidfd());
    assert!(server.exit_status().unwrap().success());
}

/// Starts a server that shares its standard error, and waits to be killed.
pub fn main_if_parent() -> Option<ExitCode> {
    std::env::var_os("BE_THE_PARENT")?;
    // The scene is cleared away at once, as nothing will be dropped later.
    let _server = Scene::new().serve();
    eprintln!("serving");
    let _ = io::stdin().read(&mut [0]);
    Some(ExitCode::FAILURE)
}

pub fn it_ends_with_its_parent() {
    let mut parent = Command::new("/proc/self/exe");
    let mut parent =
        parent.env("BE_THE_PARENT", "").stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut errors, mut line) = (BufReader::new(parent.stderr.take().unwrap()), String::new());
    errors.read_line(&mut line).unwrap();
    assert_eq!(line, "serving\n");
    parent.kill().unwrap();
    parent.wait().unwrap();
    wait_until_readable(errors.get_ref());
    assert_eq!(errors.read_line(&mut line).unwrap(), 0, "{line}");
}

pub fn a_bad_workdir_is_the_callers_fault() {
    for (workdir, cause) in [("missing", "No such file"), ("work/state", "hidden")] {
        let scene = Scene::new();
        let error = files::spawn(Spec { workdir: scene.at(workdir), ..scene.spec() }).unwrap_err();
        assert!(error.is_callers_fault() && error.cause().contains(cause), "{error}");
    }
}

pub fn a_rootfs_is_the_root() {
    let (scene, workdir) = (Scene::new(), tempfile::tempdir_in("/tmp").unwrap());
    let _neighbour = tempfile::tempdir_in("/tmp").unwrap();
    let spec = Spec { workdir: workdir.path().into(), rootfs: Some(scene.at("outside")), ..scene.spec() };
    let ((_server, seen), mut client) = (files::spawn(spec).unwrap(), Client::mount(&scene));
    assert_eq!(client.list(ROOT).unwrap(), ["dev", "etc", "file", "proc", "run", "sys", "tmp"]);
    let [hosts, tmp, work] = ["/etc/hosts", "/tmp", seen.to_str().unwrap()].map(|path| client.walk(path));
    assert!(client.read(hosts).unwrap().contains("127.0.0.1 box\n"));
    assert_eq!(client.list(tmp).unwrap(), [seen.file_name().unwrap().to_str().unwrap()]);
    assert_eq!(client.create(tmp, "new", 0o644), Err(Errno::ROFS));
    client.create(work, "new", 0o644).unwrap();
    assert!(workdir.path().join("new").exists());
}
