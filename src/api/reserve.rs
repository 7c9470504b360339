//! Descriptors set aside for the API's connections.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;

use rustix::io::{DupFlags, dup3};

use crate::limits::RESERVED_DESCRIPTORS;

pub(super) struct Reserve {
    /// What each spare is a copy of.
    null: OwnedFd,
    spares: RefCell<Vec<OwnedFd>>,
}

impl Reserve {
    pub fn new() -> io::Result<Self> {
        let null = OwnedFd::from(File::open("/dev/null")?);
        let spares = (0..RESERVED_DESCRIPTORS).map(|_| null.try_clone()).collect::<io::Result<_>>()?;
        Ok(Self { null, spares: RefCell::new(spares) })
    }

    /// Makes room for one descriptor, if a spare is left.
    pub fn release(&self) {
        self.spares.borrow_mut().pop();
    }

    /// Replaces the spares that were released. False if descriptors are too short for that.
    pub fn refill(&self) -> bool {
        let mut spares = self.spares.borrow_mut();
        let missing = RESERVED_DESCRIPTORS - spares.len();
        spares.extend((0..missing).map_while(|_| self.null.try_clone().ok()));
        spares.len() == RESERVED_DESCRIPTORS
    }

    /// Closes `socket`. If spares are missing, its number becomes one, and is never free for another
    /// thread to take.
    pub fn close(&self, mut socket: OwnedFd) {
        let mut spares = self.spares.borrow_mut();
        if spares.len() < RESERVED_DESCRIPTORS && dup3(&self.null, &mut socket, DupFlags::CLOEXEC).is_ok() {
            spares.push(socket);
        }
    }
}
