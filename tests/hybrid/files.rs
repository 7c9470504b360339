//! The two sockets as files: who may claim them, what is replaced, who may connect, and what is left.

use std::fs::{self, Permissions};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::Path;
use std::thread;

use rustix::process::{Signal, geteuid};
use serde_json::json;

use crate::rig::{Rig, attach};
use crate::support::{Answer, Daemon, PATIENCE, cannot_run, eventually, names_in};
use crate::vmm::{Manner, become_user, beside};

const USERS: [u32; 3] = [61_001, 61_002, 61_003];

fn try_attach(daemon: &Daemon, path: &Path) -> Answer {
    daemon.api.post("/v1/sandboxes", attach(path))
}

fn connect_as(user: u32, path: &Path) -> Result<UnixStream, ErrorKind> {
    let connect = || {
        become_user(user);
        UnixStream::connect(path).map_err(|error| error.kind())
    };
    thread::scope(|scope| scope.spawn(connect).join().unwrap())
}

#[test]
fn ours_is_private_and_goes_with_the_sandbox_or_the_daemon() {
    let mut rig = Rig::running();
    let (jail, status) = (rig.path.parent().unwrap(), fs::metadata(beside(&rig.path)).unwrap());
    assert_eq!((status.uid(), status.mode() & 0o777), (geteuid().as_raw(), 0o600));
    rig.sandbox.delete();
    assert_eq!(names_in(jail), ["v.sock"]);

    rig.daemon.create(attach(&rig.path));
    assert!(rig.daemon.stop(Signal::TERM).success());
    assert_eq!(names_in(jail), ["v.sock"]);
}

#[test]
fn a_killed_daemons_socket_is_replaced_and_a_running_ones_is_not() {
    let (mut rig, next) = (Rig::running(), Daemon::start());
    assert!(try_attach(&next, &rig.path).error(409, "conflict").contains("listens"));
    rig.exchange(1000);
    rig.daemon.stop(Signal::KILL);
    assert!(fs::exists(beside(&rig.path)).unwrap());
    next.create(attach(&rig.path)).wait_for_state("running");
}

#[test]
fn no_other_file_is_replaced() {
    let daemon = Daemon::start();
    let path = |name: &str| daemon.folder().join(name);
    fs::write(path("file_53"), "mine").unwrap();
    fs::create_dir(path("folder_53")).unwrap();
    drop(UnixListener::bind(path("stale")).unwrap());
    symlink(path("stale"), path("link_53")).unwrap();
    symlink(path("nowhere"), path("dangling_53")).unwrap();
    let _live =
        (UnixListener::bind(path("live_53")).unwrap(), UnixDatagram::bind(path("datagram_53")).unwrap());
    for name in ["file", "folder", "link", "dangling", "live", "datagram"] {
        let inode = || fs::symlink_metadata(beside(&path(name))).unwrap().ino();
        let before = inode();
        assert!(try_attach(&daemon, &path(name)).error(409, "conflict").contains(&format!("{name}_53")));
        assert_eq!(inode(), before);
    }
    assert_eq!(daemon.api.get("/v1/sandboxes").json(200), json!([]));
    // A refusal leaves no claim behind.
    fs::remove_file(path("file_53")).unwrap();
    daemon.create(attach(&path("file")));
}

#[test]
fn a_file_that_took_our_name_is_left_alone() {
    let mut rig = Rig::running();
    fs::remove_file(beside(&rig.path)).unwrap();
    fs::write(beside(&rig.path), "mine").unwrap();
    rig.kill_vmm();
    eventually("the proxy complains", || rig.daemon.log().contains("is not a socket"));
    rig.sandbox.delete();
    assert_eq!(fs::read_to_string(beside(&rig.path)).unwrap(), "mine");
}

#[test]
fn two_sandboxes_cannot_claim_one_path_however_it_is_spelled() {
    let rig = Rig::running();
    let folder = rig.daemon.folder();
    symlink("jail", folder.join("alias")).unwrap();
    fs::remove_file(beside(&rig.path)).unwrap();
    for path in ["jail/v.sock", "jail/../jail//v.sock", "alias/v.sock", "jail/v.sock_53"] {
        assert!(
            try_attach(&rig.daemon, &folder.join(path)).error(409, "conflict").contains("another sandbox")
        );
    }
    rig.exchange(1000);
}

#[test]
fn a_link_in_place_of_the_vmms_socket_is_not_followed() {
    let rig = Rig::without_vm(Daemon::start(), "jail/v.sock");
    let other = rig.daemon.folder().join("other.sock");
    let listener = UnixListener::bind(&other).unwrap();
    listener.set_nonblocking(true).unwrap();
    symlink(&other, &rig.path).unwrap();
    eventually("the proxy complains", || rig.daemon.log().contains("is not a socket"));
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_long_folder_works() {
    let path = format!("{}/{}/{}", "a".repeat(200), "b".repeat(200), "c".repeat(80));
    let mut rig = Rig::without_vm(Daemon::start(), &path);
    rig.boot(Manner::Proper, None);
    rig.exchange(1000);
    assert!(fs::metadata(beside(&rig.path)).unwrap().file_type().is_socket());
}

#[test]
fn a_bad_path_or_runtime_is_named() {
    let daemon = Daemon::start();
    let folder = daemon.folder();
    for (path, cause) in [
        ("v.sock".into(), "absolute"),
        (folder.join("a\0b"), "absolute"),
        (folder.join("c".repeat(81)), "80 bytes"),
        (folder.join("v.sock/"), "file name"),
        (folder.join(".."), "file name"),
        (folder.join("missing/v.sock"), "No such file"),
        (folder.join("log/v.sock"), "Not a directory"),
    ] {
        assert!(try_attach(&daemon, &path).error(400, "invalid_input").contains(cause), "{path:?}");
    }
    let fields = json!({ "command": ["true"], "vsock_uds": folder.join("v.sock") });
    assert!(daemon.api.post("/v1/sandboxes", fields).error(400, "invalid_input").contains("`attach`"));
}

/// Each VMM runs as another user, in a folder that anyone may enter and write to.
fn admit_one_user_at_a_time(daemon: Daemon) {
    fs::set_permissions(daemon.folder(), Permissions::from_mode(0o777)).unwrap();
    let mut rig = Rig::without_vm(daemon, "v.sock");
    for user in USERS {
        rig.boot(Manner::Proper, Some(user));
        fs::set_permissions(&rig.path, Permissions::from_mode(0o666)).unwrap();
        rig.exchange(1000);
        for stranger in USERS.into_iter().filter(|&other| other != user) {
            assert_eq!(connect_as(stranger, &beside(&rig.path)).unwrap_err(), ErrorKind::PermissionDenied);
        }
        rig.kill_vmm();
    }

    // The peer's user is checked too, whatever the file allows.
    chown(beside(&rig.path), Some(USERS[0]), None).unwrap();
    let mut stranger = connect_as(USERS[0], &beside(&rig.path)).unwrap();
    stranger.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(stranger.read(&mut [0]).unwrap(), 0, "the proxy spoke to a stranger");
}

#[test]
fn only_the_vmms_user_may_connect() {
    if !geteuid().is_root() {
        return cannot_run("only root can play other users");
    }
    admit_one_user_at_a_time(Daemon::start());
}

#[test]
fn only_the_vmms_user_may_connect_to_a_daemon_that_cannot_give_files_away() {
    if !geteuid().is_root() {
        return cannot_run("only root can play other users");
    }
    // The daemon inherits this from the thread, which is this test's alone.
    rustix::thread::remove_capability_from_bounding_set(rustix::thread::CapabilitySet::CHOWN).unwrap();
    admit_one_user_at_a_time(Daemon::start());
}

#[test]
fn a_jails_owner_may_connect_before_the_vmms_socket_exists() {
    if !geteuid().is_root() {
        return cannot_run("only root can play other users");
    }
    let daemon = Daemon::start();
    let (jail, path) = (daemon.folder().join("jail"), daemon.folder().join("jail/v.sock"));
    fs::create_dir(&jail).unwrap();
    chown(&jail, Some(USERS[0]), None).unwrap();
    daemon.create(attach(&path));
    assert_eq!(fs::metadata(beside(&path)).unwrap().uid(), USERS[0]);
}
