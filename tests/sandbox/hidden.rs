//! The roundabout ways to a hidden file. Each secret holds `hush`, and each file that may be seen holds `seen`.

use std::fs::File;

use crate::served::Served;
use crate::setting::{Running, for_each_user, outcome};
use crate::support::eventually;

#[test]
fn a_daemons_own_files_are_hidden_inside_the_workdir_and_outside_it() {
    for_each_user(|setting| {
        setting.prepare(&format!(
            "mkdir -p home/etc/rules; cd home/etc; echo {} > key; echo '# hush' > rules/deny.always; echo seen > plain
             printf '%s\\n' '# hush' 'api-key-file = \"key\"' 'state-dir = \"state\"' 'rules-dir = \"rules\"' > config",
            Served::KEY
        ));
        let daemon = Served::start(setting, setting.ringway(&[]).env("RINGWAY_CONFIG", "../home/etc/config"));
        let script = "
import glob
os.chdir('../home/etc')
print(os.listdir('state'), os.listdir('rules'), [open(name).read() for name in ('config', 'key', 'plain')])
print([text for path in glob.glob('/proc/*/root' + os.getcwd() + '/key') if (text := open(path).read())])
print({refused(change, name, 'moved') for change in (os.rename, os.link) for name in ('config', 'key', 'state')} - {'EBUSY', 'EROFS', 'EXDEV', 'EPERM'})";
        for workdir in ["work", "home"] {
            assert_eq!(
                daemon.python(workdir, script),
                "[] [] ['', '', 'seen\\n']\n[]\nset()\n",
                "in {workdir}"
            );
        }
        assert!(setting.path("home/etc/state/state.db").exists());
    });
}

#[test]
fn links_lead_to_no_secret() {
    for_each_user(|setting| {
        setting.prepare(
            "mkdir -p home/.ssh home/backup work/a/b; echo hush > home/.ssh/id; echo hush > home/.netrc
             ln home/.ssh/id work/a/b/id; ln home/.netrc home/backup/netrc; ln home/.netrc work/netrc
             ln -s ../home/.ssh work/ssh; echo seen > work/plain; ln work/plain home/plain",
        );
        let script = "ln -sf ~/.netrc link; grep -Rh . ..; ! mv a moved";
        for _ in 0..2 {
            assert_eq!(setting.shell(&[], script), "seen\nseen\n");
        }
    });
}

#[test]
fn other_mounts_lead_to_no_secret() {
    for_each_user(|setting| {
        setting.prepare(
            "mkdir -p home/.ssh/old 'second home' work/keys work/covered; touch work/netrc; echo seen > home/plain
             for file in .ssh/id .ssh/old/id .netrc; do echo hush > home/$file; done",
        );
        let host = "
mount --bind ~ '../second home'; mount --bind ~/.ssh/old keys; mount --bind ~/.netrc netrc
mount --bind ~/.ssh covered; mount -t tmpfs cover covered; echo seen > covered/plain
grep -Rh hush .. | wc -l; exec \"$0\" \"$@\"";
        let mut run = setting.run_under(&["unshare", "-Urm", "sh", "-ec", host], &["grep", "-Rh", ".", ".."]);
        assert_eq!(outcome(&mut run).success(), "8\nseen\nseen\nseen\n");
    });
}

#[test]
fn what_the_host_makes_or_replaces_later_stays_hidden() {
    for_each_user(|setting| {
        setting.prepare(
            "mkdir -p home/.ssh home/notes home/.config etc secret/one; echo hush > home/.netrc; : > etc/config
             echo hush > secret/one/key; ln -s one secret/data; ln -s data/key secret/key",
        );
        let script = "echo > started; until [ -e go ]; do sleep 0.01; done; grep -Rsh '[a-z]' .. > /tmp/found; mv /tmp/found .";
        let mut run = setting.run(&[], &["sh", "-c", script]);
        run.env("RINGWAY_CONFIG", "../etc/config").env("RINGWAY_TLS_KEY", "../secret/key");
        let mut running = Running(run.spawn().unwrap());
        eventually("the command runs", || setting.path("work/started").exists());
        // As an editor saves, as a first login does, and as Kubernetes renews a secret.
        setting.prepare(
            "for file in home/.netrc etc/config; do echo hush > $file.new; mv $file.new $file; done
             mv home/.ssh home/.ssh.old; mkdir -p home/.ssh home/.aws home/.config/gh home/.local/state/ringway secret/two
             for folder in home/.ssh home/.aws home/.config/gh home/.local/state/ringway secret/two; do echo hush > $folder/key; done
             ln -sfn two secret/data; rm -r secret/one; echo seen > home/notes/new",
        );
        File::create(setting.path("work/go")).unwrap();
        assert_eq!(running.exit_code(), Some(0));
        assert_eq!(setting.read("work/found"), "seen\n");
    });
}
