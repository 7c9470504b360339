//! The `newc` cpio format, as the kernel's `buffer-format.rst` gives it. Everything belongs to root.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use libc::{S_IFCHR, S_IFDIR, S_IFREG};

#[derive(Default)]
pub(super) struct Archive {
    bytes: Vec<u8>,
    folders: BTreeSet<PathBuf>,
}

impl Archive {
    /// Also adds those above it, since the kernel makes none unasked.
    pub fn add_folder(&mut self, path: &Path) {
        if let Some(parent) = path.parent()
            && self.folders.insert(path.into())
        {
            self.add_folder(parent);
            self.add(path, S_IFDIR | 0o755, (0, 0), &[]);
        }
    }

    pub fn add_file(&mut self, path: &Path, permissions: u32, contents: &[u8]) {
        path.parent().into_iter().for_each(|parent| self.add_folder(parent));
        self.add(path, S_IFREG | permissions, (0, 0), contents);
    }

    pub fn add_device(&mut self, path: &Path, numbers: (u32, u32)) {
        path.parent().into_iter().for_each(|parent| self.add_folder(parent));
        self.add(path, S_IFCHR | 0o600, numbers, &[]);
    }

    /// Another archive may follow these bytes directly.
    pub fn finish(mut self) -> Vec<u8> {
        self.add(Path::new("TRAILER!!!"), 0, (0, 0), &[]);
        self.bytes
    }

    fn add(&mut self, path: &Path, mode: u32, (major, minor): (u32, u32), contents: &[u8]) {
        let name = path.strip_prefix("/").unwrap_or(path).as_os_str().as_encoded_bytes();
        let (links, size, name_size) = (1, contents.len() as u32, name.len() as u32 + 1);
        self.bytes.extend(b"070701");
        // The zeros: inode, user, group, time, the holding device's two numbers, and checksum.
        for field in [0, mode, 0, 0, links, 0, size, 0, 0, major, minor, name_size, 0] {
            self.bytes.extend(format!("{field:08X}").as_bytes());
        }
        for part in [&[name, b"\0"].concat(), contents] {
            self.bytes.extend(part);
            self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
        }
    }
}
