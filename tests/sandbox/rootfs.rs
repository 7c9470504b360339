//! A folder shown as `/`, in place of the host's files.

use crate::setting::{Setting, for_each_user, outcome};

/// Makes an image with a shell and `ls`, and none of the usual mount points.
fn make_image(setting: &Setting, folder: &str) {
    setting.prepare(&format!(
        "mkdir -p {folder}; echo image > {folder}/marker
         cp --parents -L /bin/sh /bin/ls $(ldd /bin/sh /bin/ls | grep -o '/[^ :]*lib[^ :]*' | sort -u) {folder}"
    ));
}

#[test]
fn a_rootfs_replaces_the_hosts_files_and_is_never_written_to() {
    for_each_user(|setting| {
        make_image(setting, "image");
        setting.prepare("find image > before");
        let script = "
read marker < /marker; read hosts < /etc/hosts; echo $marker $hosts $(ls ..)
echo made > made; echo > /tmp/file; echo > /dev/null; [ -d /proc/self ]; [ ! -e /etc/passwd ]
for path in /marker /new /bin/new ../new; do if (echo > $path); then echo wrote $path; fi; done";
        assert_eq!(setting.shell(&["--rootfs", "../image"], script), "image 127.0.0.1 localhost work\n");
        assert_eq!(setting.read("work/made"), "made\n");
        setting.prepare("find image | cmp - before");
    });
}

#[test]
fn links_in_a_rootfs_do_not_lead_to_the_host() {
    for_each_user(|setting| {
        make_image(setting, "image");
        setting.prepare(
            "echo > home/note; for name in var tmp proc dev elsewhere; do ln -s $PWD/home image/$name; done",
        );
        let script = "echo > /tmp/file; echo > made; [ -d /proc/self ]; [ ! -e /elsewhere/note ]; ls /tmp";
        assert_eq!(setting.shell(&["--rootfs", "../image"], script), "file\n");
        setting.prepare("[ -e work/made ]; [ $(ls -A home) = note ]");
    });
}

#[test]
fn a_rootfs_inside_the_workdir_is_read_only_there_too() {
    for_each_user(|setting| {
        make_image(setting, "work/images/small");
        let script = "echo > images/beside; if (echo > images/small/marker); then echo wrote; fi";
        assert_eq!(setting.shell(&["--rootfs", "images/small"], script), "");
        assert_eq!(setting.read("work/images/small/marker"), "image\n");
    });
}

#[test]
fn a_bad_rootfs_is_refused_with_the_reason() {
    let setting = Setting::new();
    outcome(&mut setting.run(&["--rootfs", "missing"], &["true"])).failure(&["rootfs", "No such file"]);
    let empty = outcome(&mut setting.run(&["--rootfs", "../home"], &["true"]));
    empty.failure(&["\"true\": not found"]);
    assert_eq!(empty.code, Some(127));
}
