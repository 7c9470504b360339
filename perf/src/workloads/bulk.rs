//! One stream as fast as it will go. The clock runs from the first byte sent to the last received.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Meter, Sample, Schedule, Usage, Workload, warm_up};
use crate::daemon::Daemon;
use crate::deadline::{Deadline, STALL, name_stall};
use crate::lanes::{Lane, Traffic};
use crate::metric::{Bound, Metric, Target};
use crate::protocol::{BLOCK_BYTES, ORDER_BYTES, Service, finish, finish_empty, matches_pattern, pattern};

const RATE: Metric = Metric::higher("rate", "MiB/s").aiming_for(Target::Ratio(Bound::AtLeast(1.0)));
const CPU: Metric = Metric::lower("relay CPU", "ms/GiB");
const UNCOPIED: Metric = Metric::higher("uncopied", "%").aiming_for(Target::Value(Bound::AtLeast(95.0)));

/// From the client to the app.
pub const UPLOAD: Workload = Workload {
    name: "upload",
    traffic: Traffic::Tcp,
    schedule: Schedule::Interleaved,
    metrics: &[RATE, CPU],
    run: upload,
};

/// From the app to the client.
pub const DOWNLOAD: Workload = Workload {
    name: "download",
    traffic: Traffic::Tcp,
    schedule: Schedule::Interleaved,
    metrics: &[RATE, CPU, UNCOPIED],
    run: download,
};

fn upload(lane: &dyn Lane, duration: Duration) -> Result<Sample> {
    send(&Service::Sink.connect(lane.address())?, warm_up(duration))?;
    let stream = Service::Sink.connect(lane.address())?;
    let meter = Meter::start(lane.relay_processes())?;
    let bytes = send(&stream, duration)?;
    Ok(rate_and_cpu(bytes, &meter.stop()?))
}

fn download(lane: &dyn Lane, duration: Duration) -> Result<Sample> {
    receive(&Service::Source.connect(lane.address())?, warm_up(duration))?;
    let stream = Service::Source.connect(lane.address())?;
    let copies = || lane.daemon().map(Daemon::copies).transpose();
    let before = copies()?;
    let meter = Meter::start(lane.relay_processes())?;
    let bytes = receive(&stream, duration)?;
    let mut sample = rate_and_cpu(bytes, &meter.stop()?);
    sample.push(before.zip(copies()?).map(|(before, after)| {
        let (direct, spilled) = (after.direct - before.direct, after.spilled - before.spilled);
        100.0 * direct / (direct + spilled)
    }));
    Ok(sample)
}

fn rate_and_cpu(bytes: u64, usage: &Usage) -> Sample {
    let mebibytes = bytes as f64 / f64::from(1 << 20);
    let cpu = usage.cpu_seconds.map(|seconds| seconds * 1e3 / (mebibytes / 1024.0));
    vec![Some(mebibytes / usage.seconds), cpu]
}

fn send(mut stream: &TcpStream, duration: Duration) -> Result<u64> {
    let deadline = Deadline::after(duration);
    let mut sent = 0;
    while sent == 0 || deadline.is_ahead()? {
        stream.write_all(pattern(sent)).map_err(name_stall)?;
        sent += BLOCK_BYTES as u64;
    }
    let counted = finish(stream)?.try_into().ok().map(u64::from_le_bytes);
    ensure!(counted == Some(sent), "{sent} bytes were sent, and the app's count is {counted:?}");
    Ok(sent)
}

fn receive(mut stream: &TcpStream, duration: Duration) -> Result<u64> {
    let (deadline, last_byte_due) = (Deadline::after(duration), Deadline::after(duration + STALL));
    let mut buffer = vec![0; BLOCK_BYTES];
    let (mut ordered, mut received) = (0, 0);
    loop {
        // Ordering ahead keeps the app from ever waiting for the next order.
        while ordered <= received + ORDER_BYTES && (ordered == 0 || deadline.is_ahead()?) {
            stream.write_all(&[0]).map_err(name_stall)?;
            ordered += ORDER_BYTES;
        }
        if received >= ordered {
            break;
        }
        ensure!(last_byte_due.is_ahead()?, "stalled: only {received} of {ordered} bytes came in time");
        let count = stream.read(&mut buffer).map_err(name_stall)?;
        ensure!(count > 0, "the stream ended after {received} of {ordered} bytes");
        ensure!(matches_pattern(received, &buffer[..count]), "wrong bytes arrived after {received}");
        received += count as u64;
    }
    ensure!(received == ordered, "{received} bytes arrived, and {ordered} were ordered");
    finish_empty(stream)?;
    Ok(received)
}
