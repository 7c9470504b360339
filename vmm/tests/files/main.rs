//! The file server, with this program as its process: spoken to in raw FUSE, and as a real guest's root.

mod data;
mod frontend;
mod fuse;
mod guest;
mod hostile;
mod life;
mod scene;
mod watchers;
mod workflow;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use libtest_mimic::{Arguments, Trial};

const NOBODY: u32 = 65534;

macro_rules! trials {
    ($($test:path),* $(,)?) => {
        vec![$(Trial::test(stringify!($test), || {
            $test();
            Ok(())
        })),*]
    };
}

fn main() -> ExitCode {
    let role = ringway_vmm::files::main_if_file_server().or_else(life::main_if_parent);
    if let Some(status) = role.or_else(watchers::main_if_in_guest) {
        return status;
    }
    let trials = trials![
        data::appends_from_both_sides_all_arrive,
        data::a_new_file_with_an_old_number_is_another_node,
        data::what_the_guest_has_removed_keeps_its_status,
        hostile::no_name_leads_out,
        hostile::the_root_and_the_hidden_paths_stay_as_they_are,
        hostile::only_files_and_folders_open,
        hostile::nothing_privileged_is_left_behind,
        hostile::a_stray_proc_is_closed,
        hostile::descriptors_are_bounded,
        hostile::nonsense_does_no_harm,
        life::the_server_is_confined,
        life::it_ends_with_its_frontend,
        life::it_ends_with_its_parent,
        life::a_bad_workdir_is_the_callers_fault,
        life::a_rootfs_is_the_root,
        workflow::a_real_guest,
        without_privilege,
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

/// Root runs the tests that need no guest again, as another user.
fn without_privilege() {
    if rustix::process::geteuid().is_root() {
        let mut tests = Command::new("/proc/self/exe");
        tests.args(["--skip", "workflow", "--skip", "without_privilege"]).env_clear().current_dir("/");
        let output = tests.uid(NOBODY).gid(NOBODY).output().unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
        );
    }
}
