//! The files and folders that the guest has open.

use std::collections::HashMap;
use std::fs::File;
use std::io;

use rustix::io::Errno;

use crate::nodes::Place;

pub struct Handles {
    /// The place keeps the file's node within reach after the file has been moved or removed.
    open: HashMap<u64, (File, Place)>,
    last_id: u64,
    limit: usize,
}

impl Handles {
    pub fn new(limit: usize) -> Self {
        Self { open: HashMap::new(), last_id: 0, limit }
    }

    /// Asked before a file is opened, since opening may create or empty it.
    pub fn check_room(&self) -> io::Result<()> {
        if self.open.len() < self.limit { Ok(()) } else { Err(Errno::NFILE.into()) }
    }

    pub fn add(&mut self, file: File, place: Place) -> u64 {
        self.last_id += 1;
        self.open.insert(self.last_id, (file, place));
        self.last_id
    }

    pub fn file(&mut self, id: u64) -> io::Result<&mut File> {
        Ok(&mut self.open.get_mut(&id).ok_or(Errno::BADF)?.0)
    }

    pub fn close(&mut self, id: u64) {
        self.open.remove(&id);
    }

    pub fn close_all(&mut self) {
        self.open.clear();
    }
}
