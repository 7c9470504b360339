//! A thousand connections, each with one small request in flight.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::retry_on_intr;

use super::{Meter, Sample, Schedule, Workload, warm_up};
use crate::deadline::{Deadline, STALL, check_interrupt, stalled};
use crate::lanes::Lane;
use crate::metric::{Bound, Metric, Target};
use crate::protocol::{REQUEST_BYTES, Service, exchange, finish_empty, request};

pub const WORKLOAD: Workload = Workload {
    name: "connections",
    schedule: Schedule::Interleaved,
    metrics: &[
        Metric::higher("rate", "requests/s").aiming_for(Target::Ratio(Bound::AtLeast(1.2))),
        Metric::lower("relay CPU", "µs/request").aiming_for(Target::Ratio(Bound::AtMost(0.6))),
    ],
    run,
};

const CONNECTIONS: u64 = 1000;

struct Connection {
    stream: TcpStream,
    /// Of the request in flight. No two connections ever use the same one.
    serial: u64,
    echoed_bytes: usize,
}

impl Connection {
    fn ask(&mut self) -> Result<()> {
        self.serial += CONNECTIONS;
        self.echoed_bytes = 0;
        // The send buffer is empty, since all earlier requests were answered.
        Ok(self.stream.write_all(&request(self.serial))?)
    }

    /// Reads and checks what has come of the echo, and returns whether that completes it.
    fn hear(&mut self) -> Result<bool> {
        let mut buffer = [0; REQUEST_BYTES + 1];
        let count = match self.stream.read(&mut buffer) {
            Ok(0) => bail!("a connection was closed"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            outcome => outcome?,
        };
        let expected = &request(self.serial)[self.echoed_bytes..];
        ensure!(expected.starts_with(&buffer[..count]), "an echo differs from its request");
        self.echoed_bytes += count;
        Ok(self.echoed_bytes == REQUEST_BYTES)
    }
}

struct Crowd {
    poller: OwnedFd,
    connections: Vec<Connection>,
}

impl Crowd {
    fn connect(address: SocketAddr) -> Result<Self> {
        let poller = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let mut connections = Vec::new();
        for serial in 0..CONNECTIONS {
            check_interrupt()?;
            let stream = Service::Echo.connect(address)?;
            exchange(&stream, serial).with_context(|| format!("opening connection {serial}"))?;
            stream.set_nonblocking(true)?;
            epoll::add(&poller, &stream, EventData::new_u64(serial), EventFlags::IN)?;
            connections.push(Connection { stream, serial, echoed_bytes: 0 });
        }
        Ok(Self { poller, connections })
    }

    /// Keeps every connection busy for `duration`, awaits the last echoes, and returns the count of all.
    fn drive(&mut self, duration: Duration) -> Result<u64> {
        let mut events = Vec::with_capacity(self.connections.len());
        let timeout = STALL.try_into()?;
        let deadline = Deadline::after(duration);
        self.connections.iter_mut().try_for_each(Connection::ask)?;
        let (mut in_flight, mut answered) = (self.connections.len(), 0);
        while in_flight > 0 {
            if retry_on_intr(|| epoll::wait(&self.poller, spare_capacity(&mut events), Some(&timeout)))? == 0
            {
                return Err(stalled().context(format!("{in_flight} requests are unanswered")));
            }
            let keep_asking = deadline.is_ahead()?;
            for event in events.drain(..) {
                let connection = &mut self.connections[event.data.u64() as usize];
                if connection.hear()? {
                    answered += 1;
                    if keep_asking {
                        connection.ask()?;
                    } else {
                        in_flight -= 1;
                    }
                }
            }
        }
        Ok(answered)
    }

    /// Waits for each close, so that none of that work falls into the next lane's measurement.
    fn close(self) -> Result<()> {
        self.connections.into_iter().try_for_each(|connection| {
            connection.stream.set_nonblocking(false)?;
            finish_empty(&connection.stream)
        })
    }
}

fn run(lane: &dyn Lane, duration: Duration) -> Result<Sample> {
    let mut crowd = Crowd::connect(lane.address())?;
    crowd.drive(warm_up(duration))?;
    let meter = Meter::start(lane.relay_processes())?;
    let requests = crowd.drive(duration)? as f64;
    let usage = meter.stop()?;
    crowd.close()?;
    Ok(vec![Some(requests / usage.seconds), usage.cpu_microseconds_per(requests)])
}
