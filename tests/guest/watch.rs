//! Init tells file watchers of the host's changes.

use std::fs;
use std::io::{self, BufRead, BufReader};

use crate::rig::{Patient, Rig, kernel, null};

const WATCHER: &str = "
import ctypes, os, struct
libc = ctypes.CDLL(None)
events, words = libc.inotify_init(), {0x8: 'saved', 0x200: 'removed'}
libc.inotify_add_watch(events, b'src', sum(words))
print('ready', flush=True)
while True:
    _, kind, _, _, name = struct.unpack('iIII16s', os.read(events, 32))
    print(words[kind], name.rstrip(bytes(1)).decode(), os.listdir('src'), flush=True)
";

pub fn the_hosts_changes_are_heard() {
    let Some(kernel) = kernel("oldest") else { return };
    let (mut rig, (output, far_end)) = (Rig::new(), io::pipe().unwrap());
    let file = rig.workdir.join("src/page");
    fs::create_dir(rig.workdir.join("src")).unwrap();
    let descriptors = [null(), far_end.try_clone().unwrap().into(), far_end.into()];
    let _streams = rig.run(&kernel, &["python3", "-Sc", WATCHER], descriptors);
    let mut lines = BufReader::new(Patient(output)).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "ready");

    fs::write(rig.path("draft"), "text").unwrap();
    fs::rename(rig.path("draft"), &file).unwrap();
    assert_eq!(lines.next().unwrap(), "saved page ['page']");
    assert_eq!(fs::read_to_string(&file).unwrap(), "text");
    fs::remove_file(&file).unwrap();
    assert_eq!(lines.next().unwrap(), "removed page []");
}
