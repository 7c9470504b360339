//! One stream as fast as it will go. The clock runs from the first byte sent to the last received.
//!
//! The warm-up uses the same connection, so that no relay is charged for opening or closing one.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::Result;

use super::{Load, Relay, Run, Sample, Usage, Workload};
use crate::buffer::Buffer;
use crate::daemon::Daemon;
use crate::deadline::{Deadline, name_stall};
use crate::lanes::{Lane, Traffic};
use crate::metric::{Bound, Metric, Target, at_least, at_most};
use crate::protocol::{BLOCK_BYTES, Download, Service, confirm_upload, finish_empty, pattern};

const RATE: Metric = Metric::higher("rate", "MiB/s").aiming_for(at_least(1.2)).in_a_guest(at_least(1.2));
const CPU: Metric = Metric::lower("relay CPU", "ms/GiB").aiming_for(at_most(0.9)).in_a_guest(at_most(0.5));
const UNCOPIED: Metric = Metric::higher("uncopied", "%").aiming_for(Target::Value(Bound::AtLeast(95.0)));

/// From the client to the app.
pub const UPLOAD: Workload = Workload {
    name: "upload",
    traffic: Traffic::Stream,
    metrics: &[RATE, CPU],
    run: Run::Interleaved(upload),
};

/// From the app to the client.
pub const DOWNLOAD: Workload = Workload {
    name: "download",
    traffic: Traffic::Stream,
    metrics: &[RATE, CPU, UNCOPIED],
    run: Run::Interleaved(download),
};

fn upload(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let stream = Service::Sink.connect(lane.address())?;
    let offset = send(&stream, 0, load.warm_up())?;
    let (bytes, usage) = Relay::Of(lane).during(|| send(&stream, offset, load.duration))?;
    finish_empty(&stream)?;
    Ok(rate_and_cpu(bytes, &usage))
}

fn download(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let (stream, mut download) = (Service::Source.connect(lane.address())?, Download::default());
    receive(&stream, &mut download, load.warm_up())?;
    let copies = || lane.daemon().map(Daemon::copies).transpose();
    let before = copies()?;
    let (bytes, usage) = Relay::Of(lane).during(|| receive(&stream, &mut download, load.duration))?;
    finish_empty(&stream)?;
    let mut sample = rate_and_cpu(bytes, &usage);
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

fn send(mut stream: &TcpStream, offset: u64, duration: Duration) -> Result<u64> {
    let deadline = Deadline::after(duration);
    let mut sent = 0;
    while sent == 0 || deadline.is_ahead()? {
        stream.write_all(pattern(offset + sent)).map_err(name_stall)?;
        sent += BLOCK_BYTES as u64;
    }
    confirm_upload(stream, offset + sent)?;
    Ok(sent)
}

fn receive(mut stream: &TcpStream, download: &mut Download, duration: Duration) -> Result<u64> {
    let deadline = Deadline::after(duration);
    let (offset, mut buffer) = (download.received, Buffer::new(BLOCK_BYTES));
    while download.ordered == offset || deadline.is_ahead()? {
        download.order(stream)?;
        let count = stream.read(&mut buffer).map_err(name_stall)?;
        download.take(&buffer[..count])?;
    }
    download.drain(stream, &mut buffer)?;
    Ok(download.received - offset)
}
