//! What keeps data whole while names change, and while the host uses the same files.

use std::fs::File;
use std::io::Write;
use std::thread;

use libc::{O_APPEND, O_WRONLY};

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
