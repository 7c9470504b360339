//! What a virtual machine is made of, whichever VMM runs it.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

/// The name by which the guest mounts the virtio-fs share that is its root.
pub const FILES_TAG: &str = "ringway-root";

/// A machine to boot. Only the last component of a socket's path must fit in a socket address.
#[derive(Debug)]
pub struct Spec {
    /// A bzImage.
    pub kernel: PathBuf,
    /// It may be a memfd.
    pub initramfs: File,
    /// The guest's part of the kernel's command line. Each VMM adds its own.
    pub arguments: String,
    pub vcpus: u32,
    pub memory_mib: u32,
    /// Where the vsock device is served, by vhost-user.
    pub vsock_socket: PathBuf,
    /// Where the share named [`FILES_TAG`] is served, by vhost-user.
    pub files_socket: Option<PathBuf>,
    /// Takes the serial console's output, and the VMM's own complaints.
    pub console: OwnedFd,
}
