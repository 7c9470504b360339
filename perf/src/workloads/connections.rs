//! A thousand connections, each with one small echo in flight.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Result, bail, ensure};

use super::crowd::{self, Dialogue};
use super::{Schedule, Workload};
use crate::lanes::Traffic;
use crate::metric::{Bound, Metric, Target};
use crate::protocol::{REQUEST_BYTES, Service, request};

pub const WORKLOAD: Workload = Workload {
    name: "connections",
    traffic: Traffic::Tcp,
    schedule: Schedule::Interleaved,
    metrics: &[
        Metric::higher("rate", "requests/s").aiming_for(Target::Ratio(Bound::AtLeast(1.2))),
        Metric::lower("relay CPU", "µs/request").aiming_for(Target::Ratio(Bound::AtMost(0.6))),
    ],
    run: |lane, duration| crowd::measure::<Echo>(lane, lane.address(), duration),
};

#[derive(Default)]
struct Echo {
    echoed_bytes: usize,
}

impl Dialogue for Echo {
    fn connect(address: SocketAddr) -> Result<TcpStream> {
        Service::Echo.connect(address)
    }

    fn ask(&mut self, mut stream: &TcpStream, serial: u64) -> Result<()> {
        self.echoed_bytes = 0;
        Ok(stream.write_all(&request(serial))?)
    }

    fn hear(&mut self, mut stream: &TcpStream, serial: u64) -> Result<bool> {
        let mut buffer = [0; REQUEST_BYTES + 1];
        let count = match stream.read(&mut buffer) {
            Ok(0) => bail!("a connection was closed"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            outcome => outcome?,
        };
        let expected = &request(serial)[self.echoed_bytes..];
        ensure!(expected.starts_with(&buffer[..count]), "an echo differs from its request");
        self.echoed_bytes += count;
        Ok(self.echoed_bytes == REQUEST_BYTES)
    }
}
