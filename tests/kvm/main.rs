//! The `kvm` runtime: stock kernels in our own VMM.
//!
//! The cases run on this machine if its KVM passes the probe. If not, they run in an emulated machine whose
//! kernel has KVM. This program is also that machine's init, a bare guest's init, and the app in a sandbox.

mod bare;
mod image;
mod nest;
mod roles;
mod sandbox;
#[path = "../support/mod.rs"]
mod support;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use libtest_mimic::{Arguments, Trial};
use ringway_vmm::kvm;

use self::image::kernel;

/// A nested boot takes seconds alone, and far longer beside other tests.
const SLOW: Duration = Duration::from_secs(240);

fn main() -> ExitCode {
    if let Some(status) = kvm::main_if_vmm().or_else(roles::main_if_guest) {
        return status;
    }
    let trial = Trial::test("stock_kernels_run_in_our_vmm", || {
        if let Err(reason) = image::prepare() {
            support::cannot_run(&reason);
        } else if let Err(refusal) = kvm::probe() {
            println!("nesting, since {refusal}");
            nest::run_cases();
        } else {
            run_cases();
        }
        Ok(())
    });
    libtest_mimic::run(&Arguments::from_args(), vec![trial]).exit_code()
}

fn run_cases() {
    let cases: [(&str, fn()); 10] = [
        ("the probe passes", || kvm::probe().unwrap()),
        ("a triple fault", bare::triple_fault),
        ("a lost backend", bare::lost_backend),
        ("power-off, with memory above the hole", || bare::power_off(&kernel("newest"))),
        ("a sandbox whose VMM is killed", || sandbox::killed_vmm(&kernel("newest"))),
        ("a sandbox whose daemon is killed", || sandbox::killed_daemon(&kernel("oldest"))),
        ("auto, with no kernel or a wrong one", sandbox::without_a_kernel),
        ("a sandbox under QEMU, with KVM", || sandbox::accelerated_qemu(&kernel("oldest"))),
        ("reboot", || bare::reboot(&kernel("oldest"))),
        ("panic", || bare::panic(&kernel("oldest"))),
    ];
    for (name, case) in cases {
        println!("case: {name}");
        let started = Instant::now();
        case();
        println!("  passed in {:.1?}", started.elapsed());
    }
}
