//! A connection that never blocks, in clear or under TLS, for an edge-triggered poller.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result};
use rustls::ClientConnection;

use super::site::Site;
use crate::protocol::{dial_nonblocking, unless_blocked};

pub struct Wire {
    pub stream: TcpStream,
    tls: Option<ClientConnection>,
    /// What the next [`Self::flush`] sends.
    pub output: Vec<u8>,
}

impl Wire {
    pub fn connect(site: &Site) -> Result<Self> {
        let stream = dial_nonblocking(site.address)?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, tls: site.start_tls()?, output: Vec::new() })
    }

    pub fn flush(&mut self) -> io::Result<()> {
        loop {
            let count = match &mut self.tls {
                Some(tls) => {
                    if !self.output.is_empty() {
                        let taken = tls.writer().write(&self.output)?;
                        self.output.drain(..taken);
                    }
                    if !tls.wants_write() {
                        return Ok(());
                    }
                    unless_blocked(tls.write_tls(&mut self.stream))?
                }
                None if self.output.is_empty() => return Ok(()),
                None => unless_blocked(self.stream.write(&self.output))?
                    .inspect(|&count| drop(self.output.drain(..count))),
            };
            if count.is_none() {
                return Ok(());
            }
        }
    }

    /// Gives `hear` all that has arrived, and the output. Returns whether the server has ended the stream.
    ///
    /// Unless the poller says that it `has_ended`, a short read shows that the socket is empty.
    pub fn receive(
        &mut self,
        has_ended: bool,
        buffer: &mut [u8],
        mut hear: impl FnMut(&[u8], &mut Vec<u8>) -> Result<()>,
    ) -> Result<bool> {
        loop {
            let count = match unless_blocked(self.stream.read(buffer)) {
                Ok(None) => return Ok(false),
                Ok(Some(0)) => return Ok(true),
                Ok(Some(count)) => count,
                Err(error) => return Err(error.into()),
            };
            let mut arrived = &buffer[..count];
            match &mut self.tls {
                None => hear(arrived, &mut self.output)?,
                Some(tls) => {
                    while !arrived.is_empty() {
                        tls.read_tls(&mut arrived)?;
                        let state = tls.process_new_packets().context("TLS")?;
                        while let Ok(plain @ [_, ..]) = tls.reader().into_first_chunk() {
                            let taken = plain.len();
                            hear(plain, &mut self.output)?;
                            io::BufRead::consume(&mut tls.reader(), taken);
                        }
                        if state.peer_has_closed() {
                            return Ok(true);
                        }
                    }
                }
            }
            if count < buffer.len() && !has_ended {
                return Ok(false);
            }
        }
    }
}

/// Whether an error says only that the server has dropped the connection.
pub fn is_reset(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    matches!(kind, Some(ErrorKind::ConnectionReset | ErrorKind::BrokenPipe))
}
