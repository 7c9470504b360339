//! Runs the command, reaps every child, and passes on signals and the exit status.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use ringway_tunnel::control::Message;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{self, Pid, Resource, Rlimit, Signal, WaitOptions};
use rustix::stdio;

use crate::command::{self, Command};
use crate::engine::{Engine, Reach, Transport};
use crate::init::{Machine, Remote};
use crate::net::Network;
use crate::ports::{self, Guard, OwnSockets, Protocol, Watcher};
use crate::sys::{self, Signals};

/// Passed on to the command. They also stop the agent, once the command has ended.
const STOPPING: [Signal; 3] = [Signal::INT, Signal::QUIT, Signal::TERM];
/// Only passed on.
const PASSING: [Signal; 4] = [Signal::HUP, Signal::USR1, Signal::USR2, Signal::WINCH];

/// How long an agent that was told to stop still relays, for the command's status and last bytes to leave.
const LINGER: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub struct Options {
    pub transport: Transport,
    /// Without one, the agent only relays connections and reports ports.
    pub command: Option<Command>,
    /// Programs outside the agent's PID namespace listen on its network too. It neither reports nor dials them.
    pub shares_network: bool,
}

/// Makes this process the agent: [`Agent::start`], then [`Agent::supervise`].
pub fn run(options: Options) -> io::Result<ExitCode> {
    Agent::start(options)?.supervise()
}

/// An agent that relays, and has not yet started its command.
pub struct Agent {
    command: Option<Command>,
    /// As it was before the agent raised its own. Programs that use `select` break under a high one.
    descriptor_limit: Rlimit,
    engine: Arc<Engine>,
    watcher: Watcher,
    /// Sent to the agent itself.
    signals: Signals,
    /// Asked for by the proxy, one byte each. The pipe keeps them in order, and bounds them.
    requested_signals: OwnedFd,
    /// Opened early, as the relay may later use up every descriptor.
    null: Option<File>,
    machine: Option<Machine>,
    /// Says that the host ports are open, if the command waits for that.
    ports_open: Option<Receiver<()>>,
}

#[derive(Clone, Copy)]
enum State {
    NoCommand,
    Running(Pid),
    Exited(i32),
}

impl Agent {
    /// Starts the data path. Any thread that exists already must have every signal blocked.
    pub fn start(options: Options) -> io::Result<Self> {
        Self::start_on(Network::default(), options)
    }

    /// As [`Agent::start`], on a network that has been readied. One that is shared gets neither host ports nor egress.
    pub fn start_on(network: Network, options: Options) -> io::Result<Self> {
        Self::start_in(network, options, None)
    }

    /// With `machine`, the agent is the init of a virtual machine.
    pub(crate) fn start_in(
        network: Network,
        options: Options,
        machine: Option<(Machine, Remote)>,
    ) -> io::Result<Self> {
        let Options { transport, command, shares_network } = options;
        let (machine, mut remote) = machine.unzip();
        let descriptor_limit = process::getrlimit(Resource::Nofile);
        // With the limit unchanged, the agent merely carries fewer connections.
        let _ = process::setrlimit(
            Resource::Nofile,
            Rlimit { current: descriptor_limit.maximum, ..descriptor_limit },
        );
        // Orphans come to us even when we are not PID 1.
        process::set_child_subreaper(Some(process::getpid()))?;
        let signals = Signals::capture(&[&STOPPING[..], &PASSING, &[Signal::CHILD]].concat())?;
        let null = File::options().read(true).write(true).open("/dev/null").ok();

        let (requested_signals, signal_requests) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        let requests = Arc::new(ports::Requests::default());
        let scan_requests = Arc::clone(&requests);
        let [guard, datagram_guard] = [Protocol::Tcp, Protocol::Udp].map(|protocol| {
            let guard = shares_network.then(|| Guard::new(protocol));
            guard.map(|mut guard| Box::new(move |to| guard.allows(to)) as _)
        });
        let (network, own) =
            (if shares_network { Network::shared() } else { network }, OwnSockets::default());
        network.listeners().for_each(|listener| own.lock().insert(listener));
        let (opened, ports_open) = sync_channel(1);
        let ports_open = network.holds_command().then_some(ports_open);
        let fault = network.fault().map(|reason| Message::NoEgress { reason: reason.into() });
        let offers = remote.iter_mut().flat_map(|remote| remote.offers.drain(..)).collect();
        let reach = Reach { guard, datagram_guard, network: Some((network, own.clone())), offers };
        let engine = Arc::new(Engine::start_with(transport, reach, move |message| match message {
            Message::ScanPorts { id } => scan_requests.scan(id),
            Message::WatchPorts { wanted } => scan_requests.watch(wanted),
            Message::HostPorts { .. } => _ = opened.try_send(()),
            Message::Signal { number: number @ 1..=sys::LAST_SIGNAL } => {
                // A full pipe drops it, as the kernel drops a signal that is already pending.
                let _ = rustix::io::write(&signal_requests, &[number as u8]);
            }
            other => remote.iter().for_each(|remote| remote.on_message(&other)),
        })?);
        fault.into_iter().for_each(|message| engine.report(message));
        let reporter = Arc::clone(&engine);
        let watcher = Watcher::start(requests, own, shares_network, move |message| reporter.report(message))?;
        Ok(Self {
            command,
            descriptor_limit,
            engine,
            watcher,
            signals,
            requested_signals,
            null,
            machine,
            ports_open,
        })
    }

    /// What to call when a proxy may have come, so that the agent need not look for one often.
    pub fn prompter(&self) -> impl Fn() + Send + Sync + use<> {
        let engine = Arc::downgrade(&self.engine);
        move || engine.upgrade().map_or((), |engine| engine.prompt())
    }

    /// Starts the command from the calling thread, and outlives it, so that its last bytes are delivered.
    ///
    /// Returns the command's status, or success without a command, once a signal stops the agent.
    /// No signal stops PID 1, which lives as long as its guest.
    pub fn supervise(mut self) -> io::Result<ExitCode> {
        let (mut state, mut stopping) = (self.start_command()?, false);
        loop {
            let mut sources = [
                PollFd::new(&self.signals, PollFlags::IN),
                PollFd::new(&self.requested_signals, PollFlags::IN),
            ];
            retry_on_intr(|| poll(&mut sources, None))?;

            let mut numbers = [0; 64];
            match (rustix::io::read(&self.requested_signals, &mut numbers), state) {
                // The engine's thread owned the other end.
                (Ok(0), _) => return Err(io::Error::other("the data path has stopped")),
                (Ok(count), State::Running(command)) => {
                    numbers[..count].iter().for_each(|&number| command::signal(command, number.into()));
                    self.watcher.expect_change();
                }
                _ => {}
            }

            let Some(number) = self.signals.take() else { continue };
            stopping |= STOPPING.iter().any(|signal| signal.as_raw() == number) && !is_init();
            match state {
                _ if number == libc::SIGCHLD => state = self.reap(state),
                State::Running(command) => command::signal(command, number),
                State::Exited(_) | State::NoCommand => {}
            }
            match state {
                State::Exited(code) if stopping => {
                    std::thread::sleep(LINGER);
                    return Ok(ExitCode::from(code as u8));
                }
                State::NoCommand if stopping => return Ok(ExitCode::SUCCESS),
                _ => {}
            }
        }
    }

    fn start_command(&mut self) -> io::Result<State> {
        let Some(command) = &self.command else { return Ok(State::NoCommand) };
        // Signals wait in their queues meanwhile. If the engine has stopped, `supervise` finds that out next.
        let _ = self.ports_open.take().map(|ports_open| ports_open.recv());
        let started = command.start(self.descriptor_limit, self.machine.as_ref());
        // The far end of a pipe must see the command close it, so we keep no copy.
        if let Some(null) = &self.null {
            let _ = (stdio::dup2_stdin(null), stdio::dup2_stdout(null));
        }
        let complaint = started.as_ref().err().map(|error| format!("ringway: {error}\n"));
        match (&mut self.machine, complaint) {
            (Some(machine), complaint) => machine.connect(complaint.as_deref())?,
            (None, Some(complaint)) => drop(io::stderr().write_all(complaint.as_bytes())),
            (None, None) => {}
        }
        Ok(started.map_or_else(|error| self.finish(error.exit_code), State::Running))
    }

    /// Collects every child that has ended.
    fn reap(&mut self, mut state: State) -> State {
        let childless = loop {
            match (process::wait(WaitOptions::NOHANG), state) {
                (Ok(Some((child, status))), State::Running(command)) if child == command => {
                    state = self.finish(command::exit_code(status));
                }
                (Ok(Some(_)), _) => {}
                (result, _) => break matches!(result, Err(Errno::CHILD)),
            }
        };
        if childless && is_init() && matches!(state, State::Exited(_)) {
            self.watcher.expect_no_more();
        } else {
            self.watcher.expect_change();
        }
        state
    }

    fn finish(&mut self, code: i32) -> State {
        if is_init() {
            // `kill(-1)`. Sent by PID 1, it reaches its own PID namespace and nothing else.
            let _ = process::kill_process_group(Pid::INIT, Signal::KILL);
            // Whoever reads the command's output now gets to its end.
            match &mut self.machine {
                Some(machine) => machine.finish(),
                None => drop(self.null.as_ref().map(stdio::dup2_stderr)),
            }
        }
        self.engine.report(Message::Exit { code });
        State::Exited(code)
    }
}

fn is_init() -> bool {
    process::getpid().is_init()
}
