//! What programs in a real guest see. A boot is slow, so one serves every case.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use crate::guest::Guest;
use crate::scene::{Scene, proc_of, wait_until_readable};
use crate::watchers;

pub fn a_real_guest() {
    let scene = Scene::new();
    let server = scene.serve();
    let Some(mut guest) = Guest::boot(&scene) else { return };
    watchers::start_relay(&scene, &mut guest);
    assert_eq!(guest.run(&format!("cd {}", scene.at("work").display())), "");
    for case in [
        watchers::the_hosts_changes_raise_events,
        everyday_commands,
        mappings_locks_and_sockets,
        the_hosts_edits_show_at_the_next_open,
        root_is_denied,
        a_big_tree,
    ] {
        case(&scene, &mut guest);
    }
    // Only root may count them.
    if let Ok(descriptors) = fs::read_dir(proc_of(&server).join("fd")) {
        assert!(descriptors.count() < 1200);
    }
    drop(guest);
    wait_until_readable(server.pidfd());
    assert!(server.exit_status().unwrap().success());
}

fn everyday_commands(scene: &Scene, guest: &mut Guest) {
    for (script, output) in [
        ("echo one >a; echo two >>a; mkdir -p d/e; mv a d/e/b; mv d c; cat c/e/b", "one\ntwo"),
        ("ln -s c/e/b soft; ln c/e/b hard; readlink soft; stat -Lc %h soft", "c/e/b\n2"),
        ("truncate -s 3 hard; rm hard; cat soft", "one"),
        ("cp /bin/echo program; ./program runs; rm program", "runs"),
        ("head -c 5000000 /dev/urandom >big; cp big copy; sync copy; cmp big copy", ""),
        ("touch -d @1000 old; chmod 640 old; stat -c '%Y %a' old", "1000 640"),
        (
            "tar --owner=9 --group=9 -cf t.tar c; mkdir t; tar -C t -xf t.tar; cat t/c/e/b; rm -r t t.tar",
            "one",
        ),
        (
            "echo gone >x; exec 3<x; rm x; cat /proc/self/fd/3; stat -Lc %h /proc/self/fd/3; exec 3<&-",
            "gone\n0",
        ),
        ("mkdir r; cd r; rmdir ../r; mkdir $PWD; touch $PWD/f; cd $OLDPWD; ls r", "f"),
        ("mkfifo pipe; echo through >pipe & cat pipe; wait", "through"),
        ("mkfifo p; exec 3<>p; rm p; stat -Lc '%F %h' /proc/self/fd/3", "fifo 0"),
        ("stat -c %u:%g /etc/passwd; stat -fc %l .", "0:0\n255"),
    ] {
        assert_eq!(guest.run(&format!("({script})")), output, "{script}");
    }
    assert_eq!(scene.read("work/c/e/b"), "one");
    assert_eq!(guest.run("cksum <big"), guest.run("echo 3 >/proc/sys/vm/drop_caches; cksum <copy"));
    let [made, user] = ["work/old", "work"].map(|path| fs::metadata(scene.at(path)).unwrap());
    assert_eq!((made.uid(), made.gid(), made.mtime()), (user.uid(), user.gid(), 1000));
    assert_eq!(guest.run("stat -c %u:%g old"), format!("{}:{}", user.uid(), user.gid()));
}

fn mappings_locks_and_sockets(scene: &Scene, guest: &mut Guest) {
    let program = "
import fcntl, mmap, os, socket
file = open('mapped', 'a+b', 0)
file.write(b'before')
mapping = mmap.mmap(file.fileno(), 0)
mapping[:3] = b'AFT'
mapping.flush()
for lock in fcntl.flock, fcntl.lockf:
    lock(file, fcntl.LOCK_EX)
    if not os.fork():
        try: lock(open('mapped', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError: print('locked', flush=True)
        os._exit(0)
    os.wait()
server = socket.socket(socket.AF_UNIX)
server.bind('own.sock')
server.listen()
print(socket.socket(socket.AF_UNIX).connect_ex('own.sock'), socket.socket(socket.AF_UNIX).connect_ex('host.sock'))
";
    fs::write(scene.at("work/program.py"), program).unwrap();
    let _service = std::os::unix::net::UnixListener::bind(scene.at("work/host.sock")).unwrap();
    assert_eq!(guest.run("python3 -S program.py"), format!("locked\nlocked\n0 {}", libc::ECONNREFUSED));
    assert_eq!(scene.read("work/mapped"), "AFTore");
}

/// The shell reads by itself, so each round is far shorter than the time for which the guest trusts its cache.
fn the_hosts_edits_show_at_the_next_open(scene: &Scene, guest: &mut Guest) {
    let (path, draft) = (scene.at("work/source"), scene.at("work/draft"));
    assert_eq!(guest.run("test -e source || echo missing"), "missing");
    for (round, text) in
        ["a", "longer", "LONGER", "b", "the longest", "c"].iter().cycle().take(30).enumerate()
    {
        if round % 5 == 4 {
            fs::write(&draft, text).unwrap();
            fs::rename(&draft, &path).unwrap();
        } else {
            fs::write(&path, text).unwrap();
        }
        assert_eq!(guest.run("read line <source; echo $line"), *text);
    }
    guest.run("exec 4>>log; echo guest >&4");
    File::options().append(true).open(scene.at("work/log")).unwrap().write_all(b"host\n").unwrap();
    assert_eq!(guest.run("echo guest >&4; exec 4>&-; cat log"), "guest\nhost\nguest");
    fs::remove_file(&path).unwrap();
    assert!(guest.run("read line <source").contains("No such file"));
}

fn root_is_denied(scene: &Scene, guest: &mut Guest) {
    assert_eq!(
        guest.run("mount -o remount,rw,suid,dev /; ln -s ../outside/file out; ln -s ../secret in"),
        ""
    );
    assert_eq!(guest.run("cat ../secret in deep/key; find state /sys /run /tmp -mindepth 1"), "");
    for (script, complaint) in [
        ("echo x >../outside/file", "Read-only"),
        ("echo x >out", "Read-only"),
        ("echo x >deep/key", "Read-only"),
        ("touch ../outside/new", "Read-only"),
        ("rm -f ../outside/file", "Read-only"),
        ("chmod 777 ../outside", "Read-only"),
        ("ln ../outside/file stolen", "cross-device"),
        ("mv deep shallow", "busy"),
        ("rmdir state", "busy"),
        ("mknod device c 1 3", "not permitted"),
        (
            "python3 -Sc 'import os; os.setxattr(\"old\", \"security.capability\", bytes([0,0,0,2] + 16*[0]))'",
            "not supported",
        ),
    ] {
        let output = guest.run(&format!("({script})"));
        assert!(output.contains(complaint), "{script}: {output}");
    }
    assert_eq!(guest.run("chown 9:9 old; chmod 6755 old; find old -uid 9 -o -printf %m"), "755");
    assert_eq!(fs::metadata(scene.at("work/old")).unwrap().mode() & 0o7777, 0o755);
    assert_eq!(guest.run("mount --bind / /tmp; find /tmp/proc /tmp/dev -mindepth 1; umount /tmp"), "");
    assert_eq!(["outside/file", "work/deep/key"].map(|path| scene.read(path)), ["outside", "hush"]);
}

/// More files than the usual limit on descriptors, in more folders than the server keeps open.
fn a_big_tree(scene: &Scene, guest: &mut Guest) {
    for package in 0..1500 {
        let folder = scene.at(&format!("work/node_modules/{package}"));
        fs::create_dir_all(&folder).unwrap();
        for file in 0..16 {
            fs::write(folder.join(file.to_string()), "x").unwrap();
        }
    }
    assert_eq!(guest.run("find node_modules -type f -size 1c | wc -l"), "24000");
    assert_eq!(guest.run("mv node_modules moved; cat moved/*00/7"), "x".repeat(14));
}
