//! QEMU's command line.

use std::os::fd::RawFd;

use super::NAME;
use crate::machine::FILES_TAG;

pub(super) const VSOCK_DEVICE: &str = "vhost-user-vsock-pci";
pub(super) const FILES_DEVICE: &str = "vhost-user-fs-pci";

/// What QEMU inherits, besides its standard streams.
pub(super) struct Descriptors {
    pub kernel: RawFd,
    pub vsock: RawFd,
    pub files: Option<RawFd>,
}

/// A machine with no network card, disk, display or monitor, in a QEMU that can start no program.
pub(super) fn board(accelerated: bool, vcpus: u32, memory_mib: u32) -> Vec<String> {
    let name = NAME.to_string_lossy();
    let processor = match accelerated {
        // As in our own VMM, the guest is left less of the host's kernel to reach.
        true => "kvm -cpu host,vmx=off,svm=off,pmu=off",
        false => "tcg,tb-size=256 -cpu max,la57=off",
    };
    words(&format!(
        "-name {name},process={name} -nodefaults -no-user-config -nic none -display none -no-reboot
         -sandbox on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny
         -accel {processor} -smp {vcpus} -m {memory_mib}M
         -object memory-backend-memfd,id=memory,size={memory_mib}M,share=on
         -machine q35,memory-backend=memory,sata=off,smbus=off,usb=off,vmport=off,smm=off
         -global ICH9-LPC.disable_s3=1 -global ICH9-LPC.disable_s4=1"
    ))
}

/// The console, the two devices, and what to boot.
pub(super) fn guest(Descriptors { kernel, vsock, files }: &Descriptors, arguments: &str) -> Vec<String> {
    let mut options = words(&format!(
        "-chardev file,id=console,path=/proc/self/fd/1,append=on -serial chardev:console
         -chardev socket,id=vsock,fd={vsock} -device {VSOCK_DEVICE},chardev=vsock
         -kernel /proc/self/fd/{kernel} -initrd /proc/self/fd/0"
    ));
    if let Some(files) = files {
        options.extend(words(&format!(
            "-chardev socket,id=files,fd={files} -device {FILES_DEVICE},chardev=files,tag={FILES_TAG},queue-size=1024"
        )));
    }
    // On a busy host the kernel's check of the timer can fail, and panic.
    options.extend(["-append".into(), format!("{arguments} no_timer_check")]);
    options
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(String::from).collect()
}
