//! MSI-X: from an eventfd that a backend signals to the message that the guest has asked for.
//!
//! Each source has a line of its own, so sources may share a vector. A masked source is disconnected: its
//! signal waits in the eventfd, which thus is the pending bit, and is sent when it is connected again.

use std::io;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use vmm_sys_util::eventfd::EventFd;

use super::super::sys;
use super::registers::Registers;
use super::{Message, Wiring, event};

pub const NO_VECTOR: u16 = 0xffff;

const ENTRY_BYTES: usize = 16;
const DATA: usize = 8;
const CONTROL: usize = 12;
const MASKED: u8 = 1;

/// Whether the whole function may interrupt.
#[derive(Clone, Copy, PartialEq)]
pub enum Switch {
    On,
    Held,
}

pub struct Table {
    pub entries: Registers,
    vectors: u16,
}

impl Table {
    pub fn new(vectors: u16) -> Self {
        let mut entries = Registers::new(usize::from(vectors) * ENTRY_BYTES);
        for entry in (0..usize::from(vectors)).map(|vector| vector * ENTRY_BYTES) {
            entries.allow(entry, &[0xff; CONTROL]);
            entries.allow(entry + CONTROL, &[MASKED]);
            entries.set(entry + CONTROL, &[MASKED]);
        }
        Self { entries, vectors }
    }

    /// A driver learns that a vector does not exist by reading it back.
    pub fn check(&self, vector: u16) -> u16 {
        if vector < self.vectors { vector } else { NO_VECTOR }
    }

    /// What `vector` sends, unless it is masked.
    pub fn message(&self, vector: u16, switch: Switch) -> Option<Message> {
        let entry = usize::from(vector) * ENTRY_BYTES;
        let is_open =
            switch == Switch::On && vector < self.vectors && self.entries.get(entry + CONTROL) == [0];
        is_open.then(|| Message {
            address: u64::from_le_bytes(self.entries.get(entry)),
            data: u32::from_le_bytes(self.entries.get(entry + DATA)),
        })
    }
}

/// A reason to interrupt: a queue, or a change of the device's state.
pub struct Source {
    pub call: EventFd,
    line: u32,
    connected: Option<Message>,
}

impl Source {
    pub fn new(line: u32) -> io::Result<Self> {
        Ok(Self { call: event()?, line, connected: None })
    }

    pub fn route(&mut self, wiring: &dyn Wiring, message: Option<Message>) -> io::Result<()> {
        if self.connected != message {
            if self.connected.take().is_some() {
                wiring.disconnect_interrupt(&self.call, self.line)?;
            }
            if message.is_some() {
                wiring.connect_interrupt(&self.call, self.line, message)?;
            }
            self.connected = message;
        }
        Ok(())
    }

    pub fn is_pending(&self) -> bool {
        let call = sys::borrow(&self.call);
        self.connected.is_none()
            && poll(&mut [PollFd::new(&call, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
    }
}
