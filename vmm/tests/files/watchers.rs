//! What a file watcher in a real guest hears. This program runs there too: as init's relay, and as the watcher.

#[path = "../../../agent/src/init/changes.rs"]
mod relay;

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::mem::MaybeUninit;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::ExitCode;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::guest::Guest;
use crate::scene::Scene;

const EVENTS: [(ReadFlags, &str); 5] = [
    (ReadFlags::CREATE, "made"),
    (ReadFlags::MODIFY, "written"),
    (ReadFlags::CLOSE_WRITE, "closed"),
    (ReadFlags::DELETE, "removed"),
    (ReadFlags::DELETE_SELF, "gone"),
];

pub fn main_if_in_guest() -> Option<ExitCode> {
    match &*std::env::var("BE_IN_THE_GUEST").ok()? {
        "relay" => {
            relay::Changes::subscribe().unwrap().relay().unwrap();
            println!("ready");
            loop {
                std::thread::park();
            }
        }
        _ => watch(),
    }
}

/// Prints a line for each event on its arguments, and in any folder that is made there.
fn watch() -> ! {
    let inotify = inotify::init(CreateFlags::empty()).unwrap();
    let wanted = WatchFlags::from_bits_retain(EVENTS.iter().map(|event| event.0.bits()).sum());
    let add = |path: String| (inotify::add_watch(&inotify, &path, wanted).unwrap(), path);
    let mut paths = HashMap::<_, _>::from_iter(std::env::args().skip(1).map(add));
    println!("ready");
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut reader = inotify::Reader::new(&inotify, &mut buffer);
    loop {
        let event = reader.next().unwrap();
        let name = event.file_name().map_or(String::new(), |name| format!("/{}", name.to_string_lossy()));
        let path = format!("{}{name}", paths[&event.wd()]);
        if event.events().contains(ReadFlags::CREATE | ReadFlags::ISDIR) {
            paths.extend([add(path.clone())]);
        }
        if let Some((_, word)) = EVENTS.iter().find(|(flag, _)| event.events().contains(*flag)) {
            println!("{word} {path}");
        }
    }
}

/// As in init, this comes before anything is looked up in the workdir.
pub fn start_relay(scene: &Scene, guest: &mut Guest) {
    fs::copy("/proc/self/exe", scene.at("outside/tests")).unwrap();
    let script =
        format!("(BE_IN_THE_GUEST=relay {} 2>&1 &) | head -n 1", scene.at("outside/tests").display());
    assert_eq!(guest.run(&script), "ready");
}

pub fn the_hosts_changes_raise_events(scene: &Scene, guest: &mut Guest) {
    let at = |path: &str| scene.at("work").join(path);
    guest.run("mkdir src; echo old >src/a; touch mark; mkfifo /dev/events");
    guest.run("BE_IN_THE_GUEST=watcher ../outside/tests src ./src/a mark >/dev/events & exec 5</dev/events");
    assert_eq!(guest.run("read line <&5; echo $line"), "ready");
    // Events keep their order, so all that came before the mark's have arrived with it.
    let expect = |guest: &mut Guest, events: &str| {
        fs::File::options().append(true).open(at("mark")).unwrap().set_len(0).unwrap();
        let heard = guest.run("while read line <&5 && [ \"$line\" != 'closed mark' ]; do echo $line; done");
        let heard = BTreeSet::from_iter(heard.lines().filter(|line| *line != "written mark"));
        assert_eq!(heard, events.split_terminator(", ").collect());
    };

    fs::write(at("src/a"), "edited").unwrap();
    let edited = fs::metadata(at("src/a")).unwrap();
    expect(guest, "written src/a, closed src/a, written ./src/a, closed ./src/a");
    assert_eq!(guest.run("stat -c %s src/a"), "6");
    let after = fs::metadata(at("src/a")).unwrap();
    assert_eq!((after.ctime(), after.ctime_nsec()), (edited.ctime(), edited.ctime_nsec()));

    // An editor's save. A watch on the old file hears of it, even if the guest has seen the new one first.
    fs::write(scene.at("draft"), "saved").unwrap();
    fs::rename(scene.at("draft"), at("src/a")).unwrap();
    assert_eq!(guest.run("read line <src/a; echo $line"), "saved");
    expect(guest, "gone ./src/a, removed src/a, made src/a, written src/a, closed src/a");

    fs::create_dir(at("src/lib")).unwrap();
    expect(guest, "made src/lib");
    symlink("../a", at("src/lib/link")).unwrap();
    expect(guest, "made src/lib/link, written src/lib/link");
    fs::rename(at("src/lib"), at("src/moved")).unwrap();
    expect(guest, "gone src/lib, removed src/lib, made src/moved");
    assert_eq!(guest.run("cat src/moved/link"), "saved");
    fs::remove_file(at("src/moved/link")).unwrap();
    expect(guest, "removed src/moved/link");

    // The guest's own work does not come back to it.
    guest.run("mkdir src/own");
    expect(guest, "made src/own");
    guest.run("rmdir src/own; echo more >>src/a");
    let own = guest.run("for _ in 1 2 3 4; do read line <&5; echo $line; done");
    assert!(own.ends_with("written src/a\nclosed src/a"), "{own}");
    expect(guest, "");

    assert_eq!(scene.read("work/src/a"), "savedmore\n");
    assert!(guest.run("cat /.ringway-changes").contains("busy"));
}
