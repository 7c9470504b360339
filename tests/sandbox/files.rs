//! What a sandbox sees of the host's files.

use std::fs;

use serde_json::json;

use crate::setting::{Setting, for_each_user, outcome};
use crate::support::{Daemon, cannot_run};

#[test]
fn only_the_workdir_can_be_changed() {
    for_each_user(|setting| {
        setting.prepare("echo outside > home/note");
        let script = "
print(os.getcwd(), open('../home/note').read(), end='')
open('made', 'w').write('inside')
print(refused(open, '../home/note', 'a'), refused(os.mkdir, '../new'), refused(os.chmod, '../home', 0o777))";
        let workdir = setting.path("work");
        assert_eq!(setting.python(script), format!("{} outside\nEROFS EROFS EROFS\n", workdir.display()));
        assert_eq!(setting.read("work/made"), "inside");
    });
}

#[test]
fn mounts_below_the_root_are_read_only_and_those_in_the_workdir_are_shared() {
    let setting = Setting::new();
    setting.prepare("mkdir home/disk work/disk");
    let mount = "mount -t tmpfs disk ../home/disk; mount -t tmpfs disk disk; echo seen > ../home/disk/file";
    let host = format!("{mount}; \"$0\" \"$@\"; cat disk/file; ls ../home/disk");
    let guest = "cp ../home/disk/file disk; ! touch ../home/disk/new";
    let mut run = setting.run_under(&["unshare", "-Urm", "sh", "-ec", &host], &["sh", "-ec", guest]);
    assert_eq!(outcome(&mut run).success(), "seen\nfile\n");
}

#[test]
fn the_cache_of_what_guests_boot_cannot_be_planted() {
    for_each_user(|setting| {
        let script =
            "! mkdir -p cache/ringway/planted && ! mv cache moved && ! rmdir cache/ringway && echo held";
        let mut run = setting.run(&[], &["sh", "-c", script]);
        run.env("XDG_CACHE_HOME", setting.path("work/cache"));
        assert_eq!(outcome(&mut run).output, "held\n");
    });
}

#[test]
fn temporary_folders_are_the_sandboxs_own() {
    for_each_user(|setting| {
        let script = "for folder in /tmp /run /dev/shm; do ls -A $folder; echo $folder > $folder/mine; done; cat /tmp/mine";
        for _ in 0..2 {
            assert_eq!(setting.shell(&[], script), "/tmp\n");
        }
    });
}

#[test]
fn a_workdir_in_tmp_is_all_that_shows_of_it() {
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    fs::create_dir(folder.path().join("work")).unwrap();
    fs::write(folder.path().join("neighbour"), "").unwrap();
    let workdir = folder.path().join("work");
    assert_eq!(
        Setting::new().shell(&["--workdir", workdir.to_str().unwrap()], "touch made; ls .."),
        "work\n"
    );
    assert!(workdir.join("made").exists());
}

#[test]
fn dev_is_minimal_and_works() {
    for_each_user(|setting| {
        let script = "
print(*sorted(os.listdir('/dev')))
print(len(open('/dev/urandom', 'rb').read(4)), open('/dev/null', 'w').write('gone'), os.ttyname(os.openpty()[1]))
print(refused(os.utime, '/dev/null', (0, 0)), refused(os.mkdir, '/dev/new'))";
        let devices = "fd full null ptmx pts random shm stderr stdin stdout tty urandom zero";
        assert_eq!(setting.python(script), format!("{devices}\n4 4 /dev/pts/0\nEROFS EROFS\n"));
    });
}

#[test]
fn the_kernels_settings_are_read_only() {
    for_each_user(|setting| {
        let script = "
paths = ['/sys', '/sys/kernel'] + [f'/proc/{name}' for name in os.listdir('/proc') if not name.isdigit()]
assert '/proc/sys' in paths
print([path for path in paths if not os.path.islink(path) and not os.statvfs(path).f_flag & os.ST_RDONLY])";
        assert_eq!(setting.python(script), "[]\n");
    });
}

const SECRETS: &str = "
mkdir -p home/.ssh home/.config/gh home/dotfiles/aws
ln -s dotfiles/aws home/.aws
for file in .ssh/id .config/gh/hosts.yml .aws/credentials .netrc; do echo secret > home/$file; done
echo no secret > home/.config/plain";

#[test]
fn credential_stores_are_hidden_even_inside_the_workdir() {
    for_each_user(|setting| {
        setting.prepare(SECRETS);
        for workdir in ["work", "home", ""].map(|folder| setting.path(folder)) {
            let found = setting.shell(&["--workdir", workdir.to_str().unwrap()], "grep -Rh secret ~");
            assert_eq!(found, "no secret\n", "in {workdir:?}");
        }
    });
}

#[test]
fn hidden_paths_cannot_be_changed_or_moved_into_the_next_sandboxs_sight() {
    for_each_user(|setting| {
        setting.prepare(SECRETS);
        let script = "
for change in 'touch .ssh/new' 'cp .config/plain .netrc' 'rm .netrc' 'mv .ssh a' 'mv .config b' 'mv dotfiles c' 'rm .aws'; do
    if $change; then echo $change; fi
done
mv .config/plain plain";
        assert_eq!(setting.shell(&["--workdir", "../home"], script), "");
        assert_eq!(setting.read("home/.netrc") + &setting.read("home/plain"), "secret\nno secret\n");
    });
}

/// The set-up's capabilities open only folders of the sandbox's own group.
#[test]
fn a_closed_folder_does_not_leave_what_is_in_it_unhidden() {
    if !rustix::process::geteuid().is_root() {
        return cannot_run("only root can give a folder to any group");
    }
    for_each_user(|setting| {
        setting.prepare(SECRETS);
        let (flags, script) =
            (["--workdir", "../home"], "chmod 700 .config; ls -A .config/gh; chmod 0 .config");
        for _ in 0..2 {
            assert_eq!(setting.shell(&flags, script), "");
        }
        std::os::unix::fs::chown(setting.path("home/.config"), None, Some(12345)).unwrap();
        outcome(&mut setting.run(&flags, &["sh", "-c", script])).failure(&[".config is closed", "chmod u+x"]);
    });
}

#[test]
fn the_state_dir_and_the_key_file_are_hidden_inside_the_workdir() {
    let setting = Setting::new();
    setting.prepare("echo 0123456789abcdef0123456789abcdef > work/key; chmod 600 work/key");
    let (state, key) = (setting.path("work/state"), setting.path("work/key"));
    let mut daemon = Daemon::with_flags(&[
        "--state-dir",
        state.to_str().unwrap(),
        "--api-key-file",
        key.to_str().unwrap(),
    ]);
    daemon.api =
        daemon.api.with_header("Authorization", &format!("Bearer {}", setting.read("work/key").trim()));

    let command = ["sh", "-ec", "seen=$(ls -A state; cat key); echo \"[$seen]\" > seen"];
    let sandbox =
        daemon.create(json!({ "runtime": "process", "command": command, "workdir": setting.path("work") }));
    assert_eq!(sandbox.wait_for_exit(), 0);
    assert_eq!(setting.read("work/seen"), "[]\n");
    assert_ne!(fs::read_dir(state).unwrap().count(), 0);
}

#[test]
fn a_bad_workdir_is_refused_with_the_reason() {
    for_each_user(|setting| {
        setting.prepare(SECRETS);
        for (workdir, reason) in [("/", "writable"), ("../home/.ssh", "hidden"), ("missing", "missing")] {
            outcome(&mut setting.run(&["--workdir", workdir], &["true"])).failure(&[reason]);
        }
    });
}
