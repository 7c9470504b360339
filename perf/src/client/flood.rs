//! A bulk stream that moves a block at a time, so that one thread can drive several.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::Result;
use rustix::event::PollFlags;

use crate::buffer::Buffer;
use crate::protocol::{Download, Service, confirm_upload, finish_empty, pattern, unless_blocked};

/// Small, since the client does nothing else while it copies one.
const STEP_BYTES: usize = 64 << 10;

pub struct Flood {
    stream: TcpStream,
    direction: Direction,
}

enum Direction {
    Up { sent: u64 },
    Down { download: Download, buffer: Buffer },
}

impl Flood {
    pub fn upload(address: SocketAddr) -> Result<Self> {
        let stream = Service::Sink.connect(address)?;
        stream.set_nonblocking(true)?;
        Ok(Self { stream, direction: Direction::Up { sent: 0 } })
    }

    pub fn download(address: SocketAddr) -> Result<Self> {
        let (stream, mut download) = (Service::Source.connect(address)?, Download::default());
        download.order(&stream)?;
        stream.set_nonblocking(true)?;
        Ok(Self { stream, direction: Direction::Down { download, buffer: Buffer::new(STEP_BYTES) } })
    }

    /// Its socket, and what to wait for there.
    pub fn watch(&self) -> io::Result<(TcpStream, PollFlags)> {
        let is_up = matches!(self.direction, Direction::Up { .. });
        Ok((self.stream.try_clone()?, if is_up { PollFlags::OUT } else { PollFlags::IN }))
    }

    pub fn advance(&mut self) -> Result<()> {
        match &mut self.direction {
            Direction::Up { sent } => {
                let block = &pattern(*sent)[..STEP_BYTES];
                *sent += unless_blocked(self.stream.write(block))?.unwrap_or(0) as u64;
            }
            Direction::Down { download, buffer } => {
                if let Some(count) = unless_blocked(self.stream.read(buffer))? {
                    download.take(&buffer[..count])?;
                    download.order(&self.stream)?;
                }
            }
        }
        Ok(())
    }

    pub fn moved_bytes(&self) -> u64 {
        match &self.direction {
            Direction::Up { sent } => *sent,
            Direction::Down { download, .. } => download.received,
        }
    }

    /// Ends the stream, and checks its length.
    pub fn close(self) -> Result<()> {
        self.stream.set_nonblocking(false)?;
        match self.direction {
            Direction::Up { sent } => confirm_upload(&self.stream, sent)?,
            Direction::Down { mut download, mut buffer } => download.drain(&self.stream, &mut buffer)?,
        }
        finish_empty(&self.stream)
    }
}
