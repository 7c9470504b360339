//! FUSE as `linux/fuse.h` lays it out, with none of the checks that a guest's kernel would make.

use std::path::Path;

use rustix::io::{Errno, Result};

use crate::frontend::Frontend;
use crate::scene::Scene;

pub const ROOT: u64 = 1;

pub const LOOKUP: u32 = 1;
pub const GETATTR: u32 = 3;
const SETATTR: u32 = 4;
pub const SYMLINK: u32 = 6;
const MKNOD: u32 = 8;
pub const MKDIR: u32 = 9;
pub const UNLINK: u32 = 10;
pub const RMDIR: u32 = 11;
const LINK: u32 = 13;
const OPEN: u32 = 14;
const READ: u32 = 15;
pub const WRITE_FILE: u32 = 16;
pub const RELEASE: u32 = 18;
pub const SETXATTR: u32 = 21;
pub const INIT: u32 = 26;
pub const OPENDIR: u32 = 27;
const READDIR: u32 = 28;
const CREATE: u32 = 35;
const RENAME2: u32 = 45;

/// What `SETATTR` can change: its bit, and the index of its 32-bit field.
pub const MODE: (u32, usize) = (1, 17);
pub const OWNER: (u32, usize) = (2, 19);
pub const GROUP: (u32, usize) = (4, 20);
pub const SIZE: (u32, usize) = (8, 4);
pub const MODIFIED: (u32, usize) = (32, 10);

pub struct Client(pub Frontend);

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn text(text: &str) -> Vec<u8> {
    [text.as_bytes(), b"\0"].concat()
}

/// The node in an entry, or the handle in an answer to `OPEN`.
pub fn id(reply: Vec<u8>) -> u64 {
    u64::from_le_bytes(reply[..8].try_into().unwrap())
}

impl Client {
    pub fn mount(scene: &Scene) -> Self {
        let mut client = Self(Frontend::connect(&scene.at("socket")));
        client.ask(INIT, 0, &[&words(&[7, 31, 0, 0])]).unwrap();
        client
    }

    /// A request that gets no answer gives `NOMSG`.
    pub fn ask(&mut self, operation: u32, node: u64, body: &[&[u8]]) -> Result<Vec<u8>> {
        let body = body.concat();
        let header = words(&[40 + body.len() as u32, operation, 1, 0, node as u32, 0, 0, 0, 100, 0]);
        let reply = self.0.exchange(&[header, body].concat());
        match i32::from_le_bytes(reply.get(4..8).ok_or(Errno::NOMSG)?.try_into().unwrap()) {
            0 => Ok(reply[16..].into()),
            error => Err(Errno::from_raw_os_error(-error)),
        }
    }

    pub fn look_up(&mut self, parent: u64, name: &str) -> Result<u64> {
        Some(id(self.ask(LOOKUP, parent, &[&text(name)])?)).filter(|node| *node != 0).ok_or(Errno::NOENT)
    }

    #[track_caller]
    pub fn walk(&mut self, path: impl AsRef<Path>) -> u64 {
        let mut names = path.as_ref().iter().skip(1);
        names.try_fold(ROOT, |parent, name| self.look_up(parent, name.to_str().unwrap())).unwrap()
    }

    pub fn open(&mut self, node: u64, flags: i32) -> Result<u64> {
        let mut open = || self.ask(OPEN, node, &[&words(&[flags as u32, 0])]).map(id);
        open().or_else(|error| if error == Errno::STALE { open() } else { Err(error) })
    }

    pub fn read(&mut self, node: u64) -> Result<String> {
        let handle = self.open(node, libc::O_RDONLY)?;
        Ok(String::from_utf8(self.fetch(READ, node, handle)?).unwrap())
    }

    /// The names in a small folder, in order.
    pub fn list(&mut self, node: u64) -> Result<Vec<String>> {
        let handle = id(self.ask(OPENDIR, node, &[&[0; 8]])?);
        let (mut rest, mut names) = (&self.fetch(READDIR, node, handle)?[..], Vec::new());
        while !rest.is_empty() {
            let end = 24 + usize::from(rest[16]);
            names.push(String::from_utf8(rest[24..end].into()).unwrap());
            rest = &rest[end.next_multiple_of(8)..];
        }
        names.retain(|name| name != "." && name != "..");
        names.sort();
        Ok(names)
    }

    fn fetch(&mut self, operation: u32, node: u64, handle: u64) -> Result<Vec<u8>> {
        self.ask(operation, node, &[&handle.to_le_bytes(), &words(&[0, 0, 4096, 0, 0, 0, 0, 0])])
    }

    pub fn create(&mut self, parent: u64, name: &str, mode: u32) -> Result<u64> {
        let flags = (libc::O_RDWR | libc::O_CREAT | libc::O_TRUNC) as u32;
        self.ask(CREATE, parent, &[&words(&[flags, mode, 0, 0]), &text(name)]).map(id)
    }

    pub fn make_node(&mut self, parent: u64, name: &str, mode: u32) -> Result<u64> {
        self.ask(MKNOD, parent, &[&words(&[mode, 0, 0, 0]), &text(name)]).map(id)
    }

    pub fn link(&mut self, node: u64, parent: u64, name: &str) -> Result<u64> {
        self.ask(LINK, parent, &[&node.to_le_bytes(), &text(name)]).map(id)
    }

    pub fn rename(&mut self, from: (u64, &str), to: (u64, &str), flags: u32) -> Result<()> {
        let body = [&to.0.to_le_bytes()[..], &words(&[flags, 0]), &text(from.1), &text(to.1)];
        self.ask(RENAME2, from.0, &body).map(drop)
    }

    pub fn set(&mut self, node: u64, (bit, index): (u32, usize), value: u32) -> Result<()> {
        let mut fields = [0; 22];
        (fields[0], fields[index]) = (bit, value);
        self.ask(SETATTR, node, &[&words(&fields)]).map(drop)
    }
}
