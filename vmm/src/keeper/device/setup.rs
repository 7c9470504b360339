//! What a frontend has told the device: the newest message of each kind, for the device and for each queue.
//!
//! Only a queue's position is missing from that. The device uses buffers in the order offered, so the position is
//! the used ring's index, in guest memory.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use super::message::*;

/// In the order in which they are said again.
const FOR_THE_DEVICE: [u32; 4] = [SET_OWNER, SET_PROTOCOL_FEATURES, SET_FEATURES, SET_MEM_TABLE];
const FOR_A_QUEUE: [u32; 6] =
    [SET_VRING_NUM, SET_VRING_BASE, SET_VRING_ADDR, SET_VRING_CALL, SET_VRING_KICK, SET_VRING_ENABLE];

/// Receive, transmit and events.
const QUEUES: usize = 3;

/// Where a ring's index lies in it, after its flags.
pub const INDEX: u64 = 2;

#[derive(Default)]
pub struct Setup {
    device: BTreeMap<u32, Message>,
    queues: [BTreeMap<u32, Message>; QUEUES],
}

/// Whose addresses: each is the offset of its field in a region of the memory table.
#[derive(Clone, Copy)]
pub enum Space {
    Guest = 0,
    Frontend = 16,
}

/// A queue that has been started. The addresses are the frontend's.
pub struct Queue<'a> {
    pub size: u32,
    pub descriptors: u64,
    pub used: u64,
    pub available: u64,
    pub call: Option<&'a OwnedFd>,
    pub is_enabled: bool,
}

impl Setup {
    pub fn note(&mut self, message: Message) {
        let (request, message) = (message.request, message.without_acknowledgement());
        let index = match request {
            SET_VRING_CALL | SET_VRING_KICK => message.u64_at(0).map(|value| value as u8 as usize),
            _ => message.u32_at(0).map(|index| index as usize),
        };
        match (request, index.and_then(|index| self.queues.get_mut(index))) {
            (RESET_OWNER, _) => *self = Self::default(),
            (RESET_DEVICE, _) => {
                self.device.remove(&SET_FEATURES);
                self.queues = Default::default();
            }
            // It has stopped, and its memory may be put to other uses.
            (GET_VRING_BASE, Some(queue)) => {
                queue.retain(|&kind, _| ![SET_VRING_BASE, SET_VRING_ADDR, SET_VRING_KICK].contains(&kind));
            }
            (_, Some(queue)) if FOR_A_QUEUE.contains(&request) => _ = queue.insert(request, message),
            _ if FOR_THE_DEVICE.contains(&request) => _ = self.device.insert(request, message),
            _ => {}
        }
    }

    /// Brings a new backend to where the last one was. Nothing here is answered.
    pub fn replay(&self, backend: &UnixStream) -> io::Result<()> {
        FOR_THE_DEVICE.iter().filter_map(|kind| self.device.get(kind)).try_for_each(|it| it.send(backend))?;
        for (index, messages) in self.queues.iter().enumerate() {
            let position = self.queue(index).and_then(|queue| self.read_u16(queue.used, INDEX));
            let base =
                position.map(|position| Message::new(SET_VRING_BASE, &[index as u32, position.into()]));
            for kind in FOR_A_QUEUE {
                let message = base.as_ref().filter(|_| kind == SET_VRING_BASE).or(messages.get(&kind));
                message.map_or(Ok(()), |message| message.send(backend))?;
            }
        }
        Ok(())
    }

    pub fn queue(&self, index: usize) -> Option<Queue<'_>> {
        let messages = Some(&self.queues[index]).filter(|messages| messages.contains_key(&SET_VRING_KICK))?;
        let addresses = messages.get(&SET_VRING_ADDR)?;
        Some(Queue {
            size: messages.get(&SET_VRING_NUM)?.u32_at(4)?,
            descriptors: addresses.u64_at(8)?,
            used: addresses.u64_at(16)?,
            available: addresses.u64_at(24)?,
            call: messages.get(&SET_VRING_CALL).and_then(|call| call.descriptors.first()),
            is_enabled: messages.get(&SET_VRING_ENABLE).is_none_or(|enable| enable.u32_at(4) == Some(1)),
        })
    }

    /// A field of a ring.
    pub fn read_u16(&self, ring: u64, offset: u64) -> Option<u16> {
        self.read(Space::Frontend, ring.checked_add(offset)?).map(u16::from_le_bytes)
    }

    /// Guest memory is never mapped here, so a file that shrinks can do no harm.
    pub fn read<const N: usize>(&self, space: Space, address: u64) -> Option<[u8; N]> {
        let ((file, offset), mut bytes) = (self.locate(space, address, N)?, [0; N]);
        (rustix::io::pread(file, &mut bytes, offset) == Ok(N)).then_some(bytes)
    }

    pub fn write(&self, space: Space, address: u64, bytes: &[u8]) -> Option<()> {
        let (file, offset) = self.locate(space, address, bytes.len())?;
        (rustix::io::pwrite(file, bytes, offset) == Ok(bytes.len())).then_some(())
    }

    /// After a count of 8 bytes, each region has a guest address, a size, a frontend address and an offset.
    fn locate(&self, space: Space, address: u64, length: usize) -> Option<(&OwnedFd, u64)> {
        let table = self.device.get(&SET_MEM_TABLE)?;
        table.descriptors.iter().enumerate().find_map(|(region, file)| {
            let field = |offset: usize| table.u64_at(8 + 32 * region + offset);
            let within = address.checked_sub(field(space as usize)?)?;
            let fits = within.checked_add(length as u64)? <= field(8)?;
            fits.then_some((file, field(24)?.checked_add(within)?))
        })
    }
}
