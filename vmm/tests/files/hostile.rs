//! What a guest that writes its own requests cannot do.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;

use libc::{O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY, RENAME_WHITEOUT, S_IFBLK, S_IFCHR, S_IFIFO, S_IFREG};
use rustix::io::Errno;

use crate::frontend::{MEMORY_BYTES, NEXT, REQUEST, WRITE};
use crate::fuse::*;
use crate::scene::Scene;

pub fn no_name_leads_out() {
    let scene = Scene::new();
    let (_server, mut client) = (scene.serve(), Client::mount(&scene));
    let work = client.walk(scene.at("work"));
    let file = client.create(work, "file", 0o644).unwrap();
    for name in ["", ".", "..", "../outside", "deep/key", scene.at("outside/file").to_str().unwrap()] {
        for parent in [ROOT, work] {
            assert_eq!(client.look_up(parent, name), Err(Errno::INVAL), "{name}");
        }
        assert_eq!(client.create(work, name, 0o644), Err(Errno::INVAL));
        assert_eq!(client.link(file, work, name), Err(Errno::INVAL));
        assert_eq!(client.rename((work, "file"), (work, name), 0), Err(Errno::INVAL));
        assert_eq!(client.ask(UNLINK, work, &[&text(name)]), Err(Errno::INVAL));
    }
    for own in ["/proc", "/sys", "/dev", "/tmp", "/run"] {
        let folder = client.walk(own);
        assert_eq!(client.list(folder), Ok(vec![]), "{own}");
        assert_eq!(client.create(folder, "file", 0o644), Err(Errno::ROFS));
    }

    // The server follows no link, not even to what the guest may change.
    fs::write(scene.at("work/file"), "kept").unwrap();
    let before = fs::metadata(scene.at("work/file")).unwrap();
    for (name, target) in [("near", "file"), ("up", "../outside"), ("memory", "/proc/self/mem")] {
        let link = id(client.ask(SYMLINK, work, &[&text(name), &text(target)]).unwrap());
        assert_eq!(client.open(link, O_RDONLY), Err(Errno::PERM));
        assert_eq!(client.list(link), Err(Errno::PERM));
        assert_eq!(client.look_up(link, "file"), Err(Errno::NOTDIR));
        assert_eq!(client.create(work, name, 0o644), Err(Errno::PERM));
        assert_eq!(client.set(link, SIZE, 0), Err(Errno::PERM));
        assert_eq!(client.set(link, MODE, 0), Err(Errno::OPNOTSUPP));
        client.set(link, MODIFIED, 7).unwrap();
        assert_eq!(fs::symlink_metadata(scene.at("work").join(name)).unwrap().mtime(), 7);
        assert_eq!(client.link(link, work, &format!("{name}-again")), Ok(link));
    }
    // Nor one that has taken a file's place.
    fs::rename(scene.at("work/file"), scene.at("work/moved")).unwrap();
    let victim = client.make_node(work, "victim", S_IFREG | 0o644).unwrap();
    fs::remove_file(scene.at("work/victim")).unwrap();
    symlink("moved", scene.at("work/victim")).unwrap();
    assert_eq!(client.open(victim, O_WRONLY | O_TRUNC), Err(Errno::STALE));
    let after = fs::metadata(scene.at("work/moved")).unwrap();
    assert_eq!(
        (after.len(), after.mode(), after.mtime(), after.nlink()),
        (4, before.mode(), before.mtime(), 1)
    );
}

pub fn the_root_and_the_hidden_paths_stay_as_they_are() {
    let scene = Scene::new();
    let (_server, mut client) = (scene.serve(), Client::mount(&scene));
    let [base, outside, work, deep, state] =
        ["", "outside", "work", "work/deep", "work/state"].map(|path| client.walk(scene.at(path)));
    for (path, contents) in [("outside/file", "outside"), ("secret", ""), ("work/deep/key", "")] {
        let node = client.walk(scene.at(path));
        assert_eq!(client.read(node).as_deref(), Ok(contents));
        for flags in [O_WRONLY, O_RDWR, O_RDONLY | O_TRUNC] {
            assert_eq!(client.open(node, flags), Err(Errno::ROFS));
        }
        for change in [MODE, SIZE, MODIFIED, OWNER] {
            assert_eq!(client.set(node, change, 0), Err(Errno::ROFS));
        }
        assert_eq!(client.link(node, work, "link"), Err(Errno::XDEV));
    }
    assert_eq!(client.list(state), Ok(vec![]));
    assert_eq!(client.look_up(state, "token"), Err(Errno::NOENT));
    for folder in [ROOT, outside, state] {
        assert_eq!(client.create(folder, "new", 0o644), Err(Errno::ROFS));
    }
    assert_eq!(client.ask(UNLINK, outside, &[&text("file")]), Err(Errno::ROFS));
    assert_eq!(client.ask(UNLINK, deep, &[&text("key")]), Err(Errno::BUSY));
    assert_eq!(client.ask(RMDIR, work, &[&text("state")]), Err(Errno::BUSY));
    assert_eq!(client.rename((base, "secret"), (work, "new"), 0), Err(Errno::XDEV));
    for from in [(work, "state"), (work, "deep"), (deep, "key")] {
        assert_eq!(client.rename(from, (work, "new"), 0), Err(Errno::BUSY));
    }
    assert_eq!(
        ["outside/file", "secret", "work/deep/key"].map(|path| scene.read(path)),
        ["outside", "hush", "hush"]
    );
}

pub fn only_files_and_folders_open() {
    let scene = Scene::new();
    let _service = UnixListener::bind(scene.at("work/service")).unwrap();
    let (_server, mut client) = (scene.serve(), Client::mount(&scene));
    let work = client.walk(scene.at("work"));
    client.make_node(work, "pipe", S_IFIFO | 0o666).unwrap();
    for name in ["pipe", "service"] {
        let node = client.look_up(work, name).unwrap();
        assert_eq!(client.open(node, O_RDWR), Err(Errno::PERM));
        assert_eq!(client.list(node), Err(Errno::PERM));
        assert_eq!(client.set(node, SIZE, 0), Err(Errno::PERM));
        assert_eq!(client.create(work, name, 0o644), Err(Errno::PERM));
    }
}

pub fn nothing_privileged_is_left_behind() {
    let scene = Scene::new();
    for name in ["work/theirs", "work/emptied"] {
        fs::write(scene.at(name), "program").unwrap();
        fs::set_permissions(scene.at(name), Permissions::from_mode(0o6755)).unwrap();
    }
    let (_server, mut client) = (scene.serve(), Client::mount(&scene));
    let work = client.walk(scene.at("work"));
    client.create(work, "created", 0o6755).unwrap();
    client.create(work, "emptied", 0o6755).unwrap();
    client.make_node(work, "made", S_IFREG | 0o6755).unwrap();
    client.ask(MKDIR, work, &[&words(&[0o6755, 0]), &text("folder")]).unwrap();
    let changed = client.create(work, "changed", 0o600).unwrap();
    for (field, value) in [(MODE, 0o6755), (OWNER, 1234), (GROUP, 1234)] {
        client.set(changed, field, value).unwrap();
    }
    let user = fs::metadata(scene.at("work")).unwrap();
    for name in ["created", "emptied", "made", "folder", "changed"] {
        let found = fs::metadata(scene.at("work").join(name)).unwrap();
        assert_eq!(
            (found.mode() & 0o7777, found.uid(), found.gid()),
            (0o755, user.uid(), user.gid()),
            "{name}"
        );
    }

    let theirs = client.look_up(work, "theirs").unwrap();
    assert_eq!(client.link(theirs, work, "copy"), Err(Errno::PERM));
    for kind in [S_IFCHR, S_IFBLK] {
        assert_eq!(client.make_node(work, "device", kind | 0o666), Err(Errno::PERM));
    }
    assert_eq!(client.rename((work, "made"), (work, "new"), RENAME_WHITEOUT), Err(Errno::INVAL));
    let capability = [&words(&[20, 0])[..], &text("security.capability"), &words(&[0x200_0001, !0, 0, 0, 0])];
    assert_eq!(client.ask(SETXATTR, changed, &capability), Err(Errno::NOSYS));
}

/// A host may have one anywhere, as in a chroot. This mount is in namespaces of the test's own.
pub fn a_stray_proc_is_closed() {
    if let Some(rootfs) = std::env::var_os("ROOTFS_WITH_PROC") {
        let scene = Scene::new();
        let spec = ringway_vmm::files::Spec { rootfs: Some(rootfs.into()), ..scene.spec() };
        let (_server, mut client) = (ringway_vmm::files::spawn(spec).unwrap(), Client::mount(&scene));
        assert_eq!(client.look_up(ROOT, "stray"), Err(Errno::ACCESS));
        client.walk("/file");
        return;
    }
    let scene = Scene::new();
    fs::create_dir(scene.at("outside/stray")).unwrap();
    fs::copy("/proc/self/exe", scene.at("tests")).unwrap();
    let script = "mount --rbind /proc outside/stray && ./tests a_stray_proc_is_closed";
    let mut tests = std::process::Command::new("unshare");
    tests.args(["--map-root-user", "--mount", "sh", "-c", script]).current_dir(scene.at(""));
    let output =
        tests.env("ROOTFS_WITH_PROC", scene.at("outside")).env("PATH", "/usr/bin:/bin").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"), "{output:?}");
}

pub fn descriptors_are_bounded() {
    let scene = Scene::new();
    let (_server, mut client) = (scene.serve(), Client::mount(&scene));
    let file = client.walk(scene.at("outside/file"));
    let last = (0..40_000).map_while(|_| client.open(file, O_RDONLY).ok()).last().unwrap();
    assert_eq!(client.open(file, O_RDONLY), Err(Errno::NFILE));
    client.walk(scene.at("work/deep/key"));
    client.ask(RELEASE, file, &[&last.to_le_bytes(), &[0; 16]]).unwrap();
    assert_eq!(client.read(file).as_deref(), Ok("outside"));

    // Mounting again starts afresh.
    client.ask(INIT, 0, &[&words(&[7, 31, 0, 0])]).unwrap();
    assert_eq!(client.read(file), Err(Errno::STALE));
    let file = client.walk(scene.at("outside/file"));
    assert_eq!(client.read(file).as_deref(), Ok("outside"));
}

pub fn nonsense_does_no_harm() {
    let scene = Scene::new();
    // With so small a root, there is nothing but the test's own files to stumble on.
    let spec = ringway_vmm::files::Spec { rootfs: Some(scene.at("outside")), ..scene.spec() };
    let (_server, mut client) = (ringway_vmm::files::spawn(spec).unwrap(), Client::mount(&scene));
    for chain in [
        &[(REQUEST, 40, NEXT, 0)][..],
        &[(REQUEST, 40, NEXT, 9)],
        &[(REQUEST, 0, WRITE, 0)],
        &[(REQUEST, u32::MAX, 0, 0)],
        &[(MEMORY_BYTES, 40, 0, 0)],
        &[(u64::MAX, 40, 4, 0)],
    ] {
        assert_eq!(client.0.submit(chain), b"", "{chain:?}");
    }

    let mut state = 1_u64;
    let mut below = |bound: u64| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) % bound
    };
    for _ in 0..200 {
        let file = client.walk("/file");
        let handle = client.open(file, O_RDONLY).unwrap() as u32;
        for _ in 0..50 {
            let choices = [0, 0, 0, 1, 97, 4096, handle, file as u32, 1 << 31, u32::MAX];
            let body: Vec<_> = (0..below(24)).map(|_| choices[below(10) as usize]).collect();
            let _ =
                client.ask(below(52) as u32, [0, ROOT, file, file + 1][below(4) as usize], &[&words(&body)]);
        }
    }
    let file = client.walk("/file");
    assert_eq!(client.read(file).as_deref(), Ok("outside"));
}
