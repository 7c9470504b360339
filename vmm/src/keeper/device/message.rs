//! One vhost-user message: a request, flags and a length, each a native `u32`, then a payload and descriptors.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use crate::keeper::parcel;

pub const GET_FEATURES: u32 = 1;
pub const SET_FEATURES: u32 = 2;
pub const SET_OWNER: u32 = 3;
pub const RESET_OWNER: u32 = 4;
pub const SET_MEM_TABLE: u32 = 5;
pub const SET_VRING_NUM: u32 = 8;
pub const SET_VRING_ADDR: u32 = 9;
pub const SET_VRING_BASE: u32 = 10;
pub const GET_VRING_BASE: u32 = 11;
pub const SET_VRING_KICK: u32 = 12;
pub const SET_VRING_CALL: u32 = 13;
const GET_PROTOCOL_FEATURES: u32 = 15;
pub const SET_PROTOCOL_FEATURES: u32 = 16;
const GET_QUEUE_NUM: u32 = 17;
pub const SET_VRING_ENABLE: u32 = 18;
const GET_CONFIG: u32 = 24;
pub const RESET_DEVICE: u32 = 34;

const VERSION: u32 = 1;
const NEED_REPLY: u32 = 1 << 3;

/// The backend takes no more either.
const MAX_PAYLOAD_BYTES: u32 = 4096;

pub struct Message {
    pub request: u32,
    flags: u32,
    payload: Vec<u8>,
    pub descriptors: Vec<OwnedFd>,
}

impl Message {
    pub fn new(request: u32, words: &[u32]) -> Self {
        let payload = words.iter().copied().flat_map(u32::to_ne_bytes).collect();
        Self { request, flags: VERSION, payload, descriptors: Vec::new() }
    }

    pub fn receive(socket: &UnixStream) -> io::Result<Self> {
        let (mut header, mut descriptors) = ([[0; 4]; 3], Vec::new());
        parcel::receive(socket.as_fd(), header.as_flattened_mut(), &mut descriptors)?;
        let [request, flags, length @ 0..=MAX_PAYLOAD_BYTES] = header.map(u32::from_ne_bytes) else {
            return Err(ErrorKind::InvalidData.into());
        };
        let mut payload = vec![0; length as usize];
        parcel::receive(socket.as_fd(), &mut payload, &mut descriptors)?;
        Ok(Self { request, flags, payload, descriptors })
    }

    pub fn send(&self, socket: &UnixStream) -> io::Result<()> {
        let header = [self.request, self.flags, self.payload.len() as u32].map(u32::to_ne_bytes);
        let descriptors = Vec::from_iter(self.descriptors.iter().map(AsFd::as_fd));
        parcel::send(socket.as_fd(), &[header.as_flattened(), &self.payload].concat(), &descriptors)
    }

    pub fn awaits_answer(&self) -> bool {
        let questions = [GET_FEATURES, GET_VRING_BASE, GET_PROTOCOL_FEATURES, GET_QUEUE_NUM, GET_CONFIG];
        self.flags & NEED_REPLY != 0 || questions.contains(&self.request)
    }

    pub fn without_acknowledgement(self) -> Self {
        Self { flags: self.flags & !NEED_REPLY, ..self }
    }

    pub fn u32_at(&self, offset: usize) -> Option<u32> {
        self.payload.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
    }

    pub fn u64_at(&self, offset: usize) -> Option<u64> {
        self.payload.get(offset..)?.first_chunk().copied().map(u64::from_ne_bytes)
    }
}
