//! Joins one of our ends to the `h2` crate, through a pipe that splits frames.

use std::future::pending;
use std::time::Duration;

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use ringway_tunnel::Connection;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};

use crate::end::End;

/// More than the largest window of either side.
pub const BULK_BYTES: usize = 3 << 20;

const PIPE_BYTES: usize = 10_007;
const DEADLINE: Duration = Duration::from_secs(60);

pub struct Wire {
    pub end: End,
    /// The peer has closed the pipe.
    pub hung_up: bool,
    reader: ReadHalf<DuplexStream>,
    writer: WriteHalf<DuplexStream>,
}

impl Wire {
    /// Returns the pipe's other end too.
    pub fn new(connection: Connection<usize>) -> (Self, DuplexStream) {
        let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
        let (reader, writer) = tokio::io::split(ours);
        (Self { end: End::new(connection), hung_up: false, reader, writer }, theirs)
    }

    /// Runs our end until `condition` holds.
    pub async fn until(&mut self, condition: impl Fn(&Self) -> bool) {
        let run = async {
            self.end.pump(usize::MAX);
            while !condition(self) {
                self.step().await;
            }
        };
        tokio::time::timeout(DEADLINE, run).await.expect("the condition never held");
    }

    /// Runs our end for as long as `work` takes.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            outcome = work => outcome,
            () = self.until(|_| false) => unreachable!(),
        }
    }

    async fn step(&mut self) {
        if self.hung_up {
            return pending().await;
        }
        let mut buffer = [0; PIPE_BYTES];
        tokio::select! {
            count = self.reader.read(&mut buffer) => {
                let count = count.expect("reading from memory");
                self.hung_up = count == 0;
                self.end.feed(&buffer[..count]).expect("`h2` keeps the rules");
            }
            Ok(count) = self.writer.write(&self.end.wire), if !self.end.wire.is_empty() => {
                self.end.wire.drain(..count);
            }
        }
        self.end.pump(usize::MAX);
    }
}

/// Both halves of a stream of `h2`.
pub struct Theirs {
    pub send: SendStream<Bytes>,
    pub receive: RecvStream,
}

impl Theirs {
    pub fn send_and_end(&mut self, bytes: &[u8]) {
        self.send.send_data(Bytes::copy_from_slice(bytes), true).expect("queueing data");
    }

    pub async fn read_to_end(&mut self) -> Result<Vec<u8>, h2::Error> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.receive.data().await.transpose()? {
            self.receive.flow_control().release_capacity(chunk.len())?;
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }
}

/// What a stream does once it is open is the same whichever end opened it. Each scenario takes our newest flow
/// and its other half, and leaves the stream gone.
pub mod scenario {
    use h2::Reason;
    use ringway_tunnel::Code;

    use super::{BULK_BYTES, Theirs, Wire};
    use crate::noise;

    pub async fn bulk_both_ways(wire: &mut Wire, mut theirs: Theirs) {
        let tag = wire.end.flows.len() - 1;
        (wire.end.flows[tag].outgoing, wire.end.flows[tag].closing) = (noise(0, BULK_BYTES), true);
        theirs.send_and_end(&noise(1, BULK_BYTES));
        assert!(wire.during(theirs.read_to_end()).await.unwrap() == noise(0, BULK_BYTES));
        wire.until(|wire| wire.end.flows[tag].ended).await;
        assert!(wire.end.flows[tag].received == noise(1, BULK_BYTES));
    }

    pub async fn we_half_close(wire: &mut Wire, mut theirs: Theirs) {
        let tag = wire.end.flows.len() - 1;
        wire.end.flows[tag].closing = true;
        assert_eq!(wire.during(theirs.read_to_end()).await.unwrap(), b"");
        theirs.send_and_end(&noise(2, 200_000));
        wire.until(|wire| wire.end.flows[tag].ended).await;
        assert!(wire.end.flows[tag].received == noise(2, 200_000));
    }

    pub async fn they_half_close(wire: &mut Wire, mut theirs: Theirs) {
        let tag = wire.end.flows.len() - 1;
        theirs.send_and_end(b"question");
        wire.until(|wire| wire.end.flows[tag].ended).await;
        assert_eq!(wire.end.flows[tag].received, b"question");
        (wire.end.flows[tag].outgoing, wire.end.flows[tag].closing) = (noise(3, 200_000), true);
        assert!(wire.during(theirs.read_to_end()).await.unwrap() == noise(3, 200_000));
    }

    pub async fn we_reset(wire: &mut Wire, mut theirs: Theirs) {
        theirs.send_and_end(&noise(4, 200_000));
        wire.end.reset(wire.end.flows.len() - 1, Code::CONNECT_ERROR);
        let error = wire.during(theirs.read_to_end()).await.unwrap_err();
        assert_eq!((error.is_reset(), error.reason()), (true, Some(Reason::CONNECT_ERROR)));
    }

    pub async fn they_reset(wire: &mut Wire, mut theirs: Theirs) {
        let tag = wire.end.flows.len() - 1;
        wire.end.flows[tag].outgoing = noise(5, 1000);
        theirs.send.send_reset(Reason::CONNECT_ERROR);
        wire.until(|wire| wire.end.flows[tag].reset.is_some()).await;
        let flow = &wire.end.flows[tag];
        assert_eq!((flow.reset, flow.ended), (Some(Code::CONNECT_ERROR), false));
    }
}
