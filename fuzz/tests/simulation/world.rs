//! The parties, the clock, and the loop that lets a random one of those that can run take a step.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::LazyLock;

use fastrand::Rng;
use ringway_fuzz::heap;
use ringway_relay::loan::Filter;
use ringway_relay::pipe::Near;
use ringway_relay::{Admission, Notice, Relay, Role, loopback_authority};
use ringway_tunnel::VSOCK_PORT;
use ringway_tunnel::limits::STREAMS_PER_CONNECTION;
use ringway_vsock::Endpoint;
use vhost_vsock_backend::Device;

use crate::engine;
use crate::machine::Machine;
use crate::side::Side;
use crate::stream::{NOISE, Stream};
use crate::trace::{Time, Trace};

const STREAMS: usize = 24;
const MAX_FAULTS: usize = 10;
const MAX_STEPS: u64 = 500_000;

/// What both sides may keep on the heap when all is over: lists and buffers that have grown.
const MAX_KEPT_BYTES: isize = 1 << 20;

/// What the proxy asks the agent for. A loopback port would be dialled.
static OFFERS: LazyLock<[String; STREAMS]> =
    LazyLock::new(|| std::array::from_fn(|id| format!("stream{id}.invalid:1")));

/// The host's ends of outbound streams, by port.
type Admissions = Rc<RefCell<BTreeMap<u16, Near>>>;

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Open(usize),
    Talk,
    Fault,
    Resume,
    /// That this attachment is over.
    ProxyLearns(u32),
    AgentLearns(u32),
}

#[derive(Clone, Copy)]
enum Party {
    Events,
    Proxy,
    Agent,
    Dialler,
    End(usize, usize),
}

/// Passes everything on, unseen or as private copies.
struct Passing {
    is_seen: bool,
}

impl Filter for Passing {
    fn stream_run(&self) -> u64 {
        if self.is_seen { 0 } else { u64::MAX }
    }
}

pub struct World {
    pub random: Rng,
    pub now: Time,
    pub trace: Trace,
    pub proxy: Side<Device>,
    pub agent: Side<Endpoint<engine::Rings>>,
    /// The attachment that the device serves, and the one that the driver does. Either may have been left.
    pub machine: Option<Machine>,
    pub agents_attachment: Option<u32>,
    pub attachments: u32,
    pub next_dial: Option<Time>,
    pub streams: Vec<Stream>,
    pub admissions: Admissions,
    /// The next is last.
    events: Vec<(Time, Event)>,
}

impl World {
    pub fn run(seed: u64) -> Trace {
        let _ = (LazyLock::force(&NOISE), LazyLock::force(&OFFERS));
        let (mut random, admissions, baseline) =
            (Rng::with_seed(seed), Admissions::default(), heap::live_bytes());
        let (proxy, agent) = (Self::new_proxy(&admissions, &mut random), Self::new_agent(&mut random));
        let (trace, machine, agents_attachment, streams, events) = Default::default();
        let (now, attachments, next_dial) = (0, 0, Some(0));
        let mut world = Self {
            random,
            now,
            trace,
            proxy,
            agent,
            machine,
            agents_attachment,
            attachments,
            next_dial,
            streams,
            admissions,
            events,
        };
        world.plan();
        let steps = (0..MAX_STEPS).find(|_| !world.step()).expect("it never comes to rest");
        world.trace.count("steps", steps);
        world.check_at_end();
        let kept_bytes = heap::live_bytes() - baseline;
        assert!(kept_bytes <= MAX_KEPT_BYTES, "{kept_bytes} bytes are still on the heap");
        world.trace
    }

    fn streams_per_tunnel(random: &mut Rng) -> u32 {
        [2, 5, STREAMS_PER_CONNECTION][random.usize(..3)]
    }

    pub fn new_proxy(admissions: &Admissions, random: &mut Rng) -> Side<Device> {
        let role = Role::Proxy { streams_per_tunnel: Self::streams_per_tunnel(random) };
        let (mut relay, admissions) =
            (Relay::new(vhost_vsock_backend::new_device(VSOCK_PORT), role, 0), admissions.clone());
        relay.admit_by(move |target| {
            let pipe = admissions.borrow_mut().remove(&target.port()).expect("a stream is requested twice");
            Admission::Pipe(pipe, Box::new(Passing { is_seen: target.port() % 2 == 0 }))
        });
        Side::new(relay, random)
    }

    pub fn new_agent(random: &mut Rng) -> Side<Endpoint<engine::Rings>> {
        let mut relay = engine::new_relay();
        relay.roll_over_after(Self::streams_per_tunnel(random));
        Side::new(relay, random)
    }

    /// Events come in bursts, so that faults meet traffic.
    fn plan(&mut self) {
        let mut events = Vec::from_iter((0..STREAMS).map(Event::Open).chain([Event::Talk; 8]));
        events.extend(vec![Event::Fault; self.random.usize(..=MAX_FAULTS)]);
        self.random.shuffle(&mut events);
        let mut time = self.random.u64(..2000);
        for event in events {
            let longest = [50, 500, 500, 500, 5000, 1_500_000][self.random.usize(..6)];
            time += self.random.u64(..longest);
            self.schedule(time, event);
        }
    }

    pub fn schedule(&mut self, time: Time, event: Event) {
        self.events.insert(self.events.partition_point(|(other, _)| *other > time), (time, event));
    }

    /// False if nothing will ever happen again.
    fn step(&mut self) -> bool {
        let dial = self.next_dial.map(|due| due.max(self.agent.stalled_until));
        let mut due =
            vec![(self.events.last().map(|(time, _)| *time), Party::Events), (dial, Party::Dialler)];
        due.extend([(self.proxy.due(), Party::Proxy), (self.agent.due(), Party::Agent)]);
        for (index, stream) in self.streams.iter().enumerate() {
            due.extend([0, 1].map(|end| (stream.due(end), Party::End(index, end))));
        }
        let next = due.iter().filter_map(|(time, _)| *time).min();
        if next.is_none_or(|next| next > self.now) {
            self.check_at_rest();
        }
        let Some(next) = next else { return false };
        self.now = self.now.max(next);
        due.retain(|(time, _)| time.is_some_and(|time| time <= self.now));
        match due[self.random.usize(..due.len())].1 {
            Party::Events => self.events.pop().into_iter().for_each(|(_, event)| self.on_event(event)),
            Party::Dialler => self.dial(),
            Party::Proxy if self.proxy.step(self.now) => self.after_proxy(),
            Party::Agent if self.agent.step(self.now) => self.after_agent(),
            Party::Proxy | Party::Agent => {}
            Party::End(index, end) => {
                self.streams[index].step(end, self.now, &mut self.random, &mut self.trace)
            }
        }
        self.streams.retain(|stream| !stream.is_over());
        self.now += self.random.u64(1..20);
        true
    }

    fn on_event(&mut self, event: Event) {
        self.trace.note(self.now, format_args!("{event:?}"));
        match event {
            Event::Open(id) => self.open(id),
            Event::Talk if self.is_sound() && self.random.bool() => self.proxy.talk(),
            Event::Talk if self.is_sound() => self.agent.talk(),
            Event::Talk => {}
            Event::Fault => self.strike(),
            Event::Resume => self.resume(),
            Event::ProxyLearns(serial) => self.unplug_device(serial),
            Event::AgentLearns(serial) => self.unplug_driver(serial),
        }
    }

    fn open(&mut self, id: usize) {
        let (mut stream, [opener, acceptor]) = Stream::new(id, self.now, &mut self.random);
        stream.has_lost_link = !self.is_sound();
        self.streams.push(stream);
        if self.random.bool() {
            self.agent.relay.offer(&OFFERS[id], acceptor);
            self.proxy.relay.open_own(&mut self.proxy.reactor, opener, &OFFERS[id]);
            self.proxy.wake();
        } else {
            let port = 1 + id as u16;
            self.admissions.borrow_mut().insert(port, acceptor);
            self.agent.relay.open_own(&mut self.agent.reactor, opener, &loopback_authority(port));
            self.agent.wake();
        }
    }

    /// What the agent's engine does when it has no session. The device takes one frontend at a time.
    fn dial(&mut self) {
        self.next_dial = None;
        if self.agents_attachment.is_none() {
            if self.machine.is_some() {
                return self.next_dial = Some(self.later());
            }
            self.attachments += 1;
            let plug = self.agent.relay.link_mut().rings_mut().attach();
            self.machine
                .insert(Machine::new(self.attachments, plug, &mut self.random))
                .copy_descriptors(&mut self.random);
            self.agents_attachment = Some(self.attachments);
            self.schedule(self.now, Event::Resume);
        }
        self.agent.relay.start_session();
        self.agent.turn();
        self.after_agent();
    }

    pub fn is_unharmed(&self) -> bool {
        self.machine.as_ref().is_some_and(|machine| !machine.is_harmed)
    }

    pub fn is_sound(&self) -> bool {
        self.is_unharmed() && self.proxy.is_up && self.agent.is_up
    }

    pub fn after_proxy(&mut self) {
        let (is_unharmed, device) = (self.is_unharmed(), self.proxy.relay.link_mut());
        if let Some(fault) = device.rings_mut().take_fault() {
            assert!(!is_unharmed, "{fault}");
            device.forget_all();
            self.trace.count("broken queues", 1);
        }
        if self.machine.as_ref().is_some_and(|it| it.take_call() && Some(it.serial) == self.agents_attachment)
        {
            self.agent.signal(self.now, &mut self.random);
        }
        let notices = self.proxy.take_notices(is_unharmed);
        self.note("proxy", &notices);
    }

    fn after_agent(&mut self) {
        if let Some(machine) = &mut self.machine {
            machine.copy_descriptors(&mut self.random);
            if machine.take_kick() {
                self.proxy.signal(self.now, &mut self.random);
            }
        }
        let notices = self.agent.take_notices(self.is_unharmed());
        if notices.contains(&Notice::Down) {
            self.next_dial = Some(self.later());
        }
        self.note("agent", &notices);
    }

    fn note(&mut self, who: &str, notices: &[Notice]) {
        let positions = self.machine.as_ref().map(Machine::positions);
        let moved = [self.proxy.relay.counters(), self.agent.relay.counters()];
        let moved = moved.map(|it| [it.received_bytes, it.direct_bytes, it.spilled_bytes]);
        self.trace.note(self.now, format_args!("{who}: queues {positions:?}, bytes {moved:?} {notices:?}"));
    }
}
