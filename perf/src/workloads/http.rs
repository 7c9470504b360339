//! A thousand keep-alive HTTP/1.1 connections, each with one small GET in flight.

use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::Result;

use super::crowd::{self, Dialogue};
use super::{Sample, Schedule, Workload, warm_up};
use crate::deadline::pause;
use crate::lanes::{Lane, Traffic};
use crate::metric::{Bound, Metric, Target};
use crate::protocol::dial;
use crate::web::{self, Answer};

pub const WORKLOAD: Workload = Workload {
    name: "http",
    traffic: Traffic::Http,
    schedule: Schedule::Interleaved,
    metrics: &[
        Metric::higher("rate", "requests/s").aiming_for(Target::Ratio(Bound::AtLeast(1.4))),
        Metric::lower("relay CPU", "µs/request").aiming_for(Target::Ratio(Bound::AtMost(0.6))),
    ],
    run,
};

#[derive(Default)]
struct Get {
    /// The request, and then what has come of its answer.
    buffer: Vec<u8>,
}

impl Dialogue for Get {
    fn connect(address: SocketAddr) -> Result<TcpStream> {
        dial(address)
    }

    fn ask(&mut self, mut stream: &TcpStream, serial: u64) -> Result<()> {
        web::write_request(&mut self.buffer, serial)?;
        stream.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    fn hear(&mut self, stream: &TcpStream, serial: u64) -> Result<bool> {
        match web::receive(stream, &mut self.buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            outcome => outcome?,
        }
        let Some(answer) = Answer::parse(&self.buffer)? else { return Ok(false) };
        answer.check(serial)?;
        self.buffer.clear();
        Ok(true)
    }
}

fn run(lane: &dyn Lane, duration: Duration) -> Result<Sample> {
    let sample = crowd::measure::<Get>(lane, lane.http_address(), duration)?;
    // A pool that expired later would be closed during another lane's measurement.
    web::hang_up(lane.http_address())?;
    pause(warm_up(duration))?;
    Ok(sample)
}
