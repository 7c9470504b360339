//! The VMM's process: it builds the machine, gives up everything else, and runs it.
//!
//! Each vCPU has a thread, which also emulates the registers that the guest touches. The first thread only
//! waits for the parent or a backend to go away. Whichever thread finds the machine ended exits the process.

mod acpi;
mod boot;
mod confine;
mod cpu;
mod cpuid;
mod devices;
mod layout;
mod memory;
mod probe;
mod sys;
mod vm;

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Barrier};
use std::time::Duration;

use kvm_ioctls::{VcpuExit, VcpuFd};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use self::devices::{Backend, Bus, Health, Kind, Stop};
use self::vm::Vm;
use super::{Ending, Job, Plan};
use crate::process::helper::Lifeline;
use crate::process::{Context, Error};

/// How long a backend may take to accept the connection, or to start or stop its queues.
const BACKEND_TIMEOUT: Duration = Duration::from_secs(15);

/// How long the VMM's last words wait for a console that nobody reads.
const LAST_WORDS_TIMEOUT: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// A machine whose vCPUs wait at `start`.
struct Ready {
    start: Arc<Barrier>,
    backends: Vec<Arc<Health>>,
}

/// Returns only if no machine runs.
pub(super) fn main(job: Job, lifeline: &Lifeline) {
    std::panic::set_hook(Box::new(|panic| fail(panic)));
    sys::use_one_heap();
    match job {
        Job::Probe => lifeline.answer(probe::run()),
        Job::Boot(plan) => match build(&plan) {
            Err(error) => lifeline.answer(Err(error)),
            Ok(Ready { start, backends }) => {
                lifeline.answer(Ok(()));
                start.wait();
                watch(lifeline, &backends)
            }
        },
    }
}

fn build(plan: &Plan) -> Result<Ready, Error> {
    let memory = memory::allocate(u64::from(plan.memory_mib) << 20)?;
    let initramfs = File::from(io::stdin().as_fd().try_clone_to_owned().context("take the initramfs")?);
    let entry = boot::load(&memory, Path::new(&plan.kernel), initramfs, &plan.arguments)?;
    acpi::write(&memory, plan.vcpus).context("write the ACPI tables")?;
    let (vm, vcpus) = Vm::new(&memory, plan.vcpus, entry)?;

    let sockets = [(Kind::VSOCK, Some(&plan.vsock_socket)), (Kind::FILES, plan.files_socket.as_ref())];
    let links = sockets
        .into_iter()
        .filter_map(|(kind, path)| {
            Some(kind.dial(Path::new(path?), BACKEND_TIMEOUT).map(|link| (kind, link)))
        })
        .collect::<Result<Vec<_>, _>>()?;
    confine::drop_capabilities().context("give up the VMM's privileges")?;
    let backends = links.into_iter().map(|(kind, socket)| Backend::new(kind, socket, BACKEND_TIMEOUT));
    let backends = backends.collect::<Result<Vec<_>, _>>()?;
    let healths = backends.iter().map(Backend::health).collect();
    let bus = Bus::new(memory, Arc::new(vm), Box::new(Console), backends).context("make the devices")?;

    let (bus, start) = (Arc::new(bus), Arc::new(Barrier::new(vcpus.len() + 1)));
    for (index, mut vcpu) in vcpus.into_iter().enumerate() {
        let (bus, start) = (bus.clone(), start.clone());
        let thread = std::thread::Builder::new().name(format!("ringway-cpu{index}"));
        let body = move || {
            // Once to say that the thread needs no more than the filter allows, and once to hear that it is on.
            start.wait();
            start.wait();
            match run(&mut vcpu, &bus) {
                Stop::Guest(ending) => sys::exit(ending.code()),
                Stop::Failure(reason) => fail(reason),
            }
        };
        thread.spawn(body).context("start a vCPU's thread")?;
    }
    start.wait();
    confine::this_process().context("confine the VMM")?;
    Ok(Ready { start, backends: healths })
}

fn run(vcpu: &mut VcpuFd, bus: &Bus) -> Stop {
    loop {
        let handled = match vcpu.run() {
            Ok(VcpuExit::IoIn(port, data)) => {
                bus.read_port(port, data);
                Ok(())
            }
            Ok(VcpuExit::MmioRead(address, data)) => {
                bus.read_memory(address, data);
                Ok(())
            }
            Ok(VcpuExit::IoOut(port, data)) => bus.write_port(port, data),
            Ok(VcpuExit::MmioWrite(address, data)) => bus.write_memory(address, data),
            Err(error) if vm::is_passing(error) => Ok(()),
            Ok(VcpuExit::Shutdown) => Err(Stop::Guest(Ending::TripleFault)),
            other => Err(Stop::Failure(vm::describe(other))),
        };
        if let Err(stop) = handled {
            return stop;
        }
    }
}

/// Without its backend a device would leave the guest waiting for ever.
fn watch(lifeline: &Lifeline, backends: &[Arc<Health>]) -> ! {
    let mut watched: Vec<_> = backends.iter().map(|backend| PollFd::new(backend, PollFlags::RDHUP)).collect();
    watched.push(PollFd::new(lifeline, PollFlags::IN));
    if let Err(error) = retry_on_intr(|| poll(&mut watched, None)) {
        fail(format_args!("cannot watch the backends: {error}"));
    }
    match backends.iter().zip(&watched).find(|(_, socket)| !socket.revents().is_empty()) {
        Some((backend, _)) => fail(backend.explain("it hung up")),
        None => sys::exit(Ending::Failure.code()),
    }
}

fn fail(reason: impl Display) -> ! {
    let console = rustix::stdio::stderr();
    if poll(&mut [PollFd::new(&console, PollFlags::OUT)], Some(&LAST_WORDS_TIMEOUT)) == Ok(1) {
        let _ = rustix::io::write(console, format!("ringway-vmm: {reason}\n").as_bytes());
    }
    sys::exit(Ending::Failure.code())
}

/// Standard output with no buffer, so that a killed machine's last words are not lost.
struct Console;

impl io::Write for Console {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::write(rustix::stdio::stdout(), bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
