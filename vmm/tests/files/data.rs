//! What keeps data whole while names change, and while the host uses the same files.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::thread;

use libc::{O_APPEND, O_TRUNC, O_WRONLY, S_IFIFO};
use rustix::io::Errno;

use crate::fuse::*;
use crate::scene::Scene;

pub fn appends_from_both_sides_all_arrive() {
    let scene = Scene::new();
    let (_server, mut client) = (scene.serve(), Client::mount(&scene));
    let mut log = File::options().create(true).append(true).open(scene.at("work/log")).unwrap();
    let node = client.walk(scene.at("work/log"));
    let handle = client.open(node, O_WRONLY | O_APPEND).unwrap();
    let guest = thread::spawn(move || {
        let how = words(&[0, 0, 1, 0, 0, 0, O_APPEND as u32, 0]);
        for _ in 0..1000 {
            assert_eq!(
                client.ask(WRITE_FILE, node, &[&handle.to_le_bytes(), &how, b"g"]),
                Ok(words(&[1, 0]))
            );
        }
    });
    let by_host = (0..2_000_000).take_while(|_| !guest.is_finished()).map(|_| log.write(b"h").unwrap()).sum();
    guest.join().unwrap();
    let written = scene.read("work/log");
    assert_eq!(['g', 'h'].map(|side| written.matches(side).count()), [1000, by_host]);
}

/// ext4 and XFS hand a free inode number out again at once, as when the host runs `sed -i a b`.
pub fn a_new_file_with_an_old_number_is_another_node() {
    let scene = Scene::new();
    let (_server, mut client) = (scene.serve(), Client::mount(&scene));
    let work = client.walk(scene.at("work"));
    // Another program may take the number first.
    for round in 0..20 {
        let [old, new] = ["old", "new"].map(|name| format!("{name}-{round}"));
        let at = |name| scene.at("work").join(name);
        fs::write(at(&old), "old").unwrap();
        let (node, born) =
            (client.look_up(work, &old).unwrap(), fs::metadata(at(&old)).unwrap().ctime_nsec());
        // File times move in steps.
        while fs::write(at(&old), "old").and_then(|()| fs::metadata(at(&old))).unwrap().ctime_nsec() == born {
        }
        fs::remove_file(at(&old)).unwrap();
        fs::write(at(&new), "new").unwrap();
        client.look_up(work, &new).unwrap();
        // The guest still trusts the old name.
        assert_eq!(client.open(node, O_WRONLY | O_TRUNC), Err(Errno::STALE));
        assert_eq!(fs::read(at(&new)).unwrap(), b"new");
    }
}

/// The server never hears that a FIFO is open, as after `mkfifo pipe; exec 3<>pipe; rm pipe`.
pub fn what_the_guest_has_removed_keeps_its_status() {
    let scene = Scene::new();
    let (_server, mut client) = (scene.serve(), Client::mount(&scene));
    let work = client.walk(scene.at("work"));
    let [removed, replaced, _] =
        ["removed", "replaced", "other"].map(|name| client.make_node(work, name, S_IFIFO | 0o640).unwrap());
    client.ask(UNLINK, work, &[&text("removed")]).unwrap();
    client.make_node(work, "removed", S_IFIFO | 0o600).unwrap();
    client.rename((work, "other"), (work, "replaced"), 0).unwrap();
    for node in [removed, replaced] {
        let mode_and_links = client.ask(GETATTR, node, &[&[0; 16]]).map(|reply| reply[76..84].to_vec());
        assert_eq!(mode_and_links, Ok(words(&[S_IFIFO | 0o640, 0])));
    }
}
