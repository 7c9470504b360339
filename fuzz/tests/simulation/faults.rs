//! What goes wrong with the link, and how each end learns of it. The streams' own faults are in `stream.rs`.

use ringway_vsock::Link;
use vhost_vsock_backend::{QUEUES, direct};

use crate::trace::Time;
use crate::world::{Event, World};

/// Turns given to the packets that a departed frontend left in its queue, as by a proxy's core.
const LAST_TURNS: usize = 32;

type Fault = fn(&mut World);

pub const KINDS: [(&str, Fault); 7] = [
    ("stalls of the proxy", |world| world.proxy.stalled_until = world.later()),
    ("stalls of the agent", |world| world.agent.stalled_until = world.later()),
    ("pauses", World::pause),
    ("losses of the proxy", World::lose_proxy),
    ("losses of the agent", World::lose_agent),
    ("hang-ups", World::hang_up),
    ("corrupted descriptors", World::corrupt),
];

impl World {
    /// Soon, as often as not.
    pub fn later(&mut self) -> Time {
        let longest = [100, 3000, 100_000, 700_000][self.random.usize(..4)];
        self.now + self.random.u64(1..longest)
    }

    pub fn strike(&mut self) {
        // Those that the session survives come more often.
        let count = if self.random.bool() { 3 } else { KINDS.len() };
        let (name, fault) = KINDS[self.random.usize(..count)];
        self.trace.note(self.now, format_args!("one of the {name}"));
        self.trace.count(name, 1);
        fault(self);
    }

    /// Has the present attachment end, for each side that `learns`, at a time of its own.
    fn doom(&mut self, learns: &[fn(u32) -> Event]) {
        self.streams.iter_mut().for_each(|stream| stream.has_lost_link = true);
        self.machine.iter_mut().for_each(|machine| machine.is_harmed = true);
        for event in learns {
            let time = self.later();
            self.schedule(time, event(self.attachments));
        }
    }

    fn pause(&mut self) {
        let Some(machine) = &mut self.machine else { return };
        let first = self.random.usize(..QUEUES);
        for index in (first..QUEUES).take(self.random.usize(1..=QUEUES)) {
            machine.stop(self.proxy.relay.link_mut(), index);
        }
        self.after_change();
        let time = self.later();
        self.schedule(time, Event::Resume);
    }

    pub fn resume(&mut self) {
        if let Some(machine) = &mut self.machine {
            machine.start(self.proxy.relay.link_mut(), &mut self.random);
            self.after_change();
        }
    }

    fn lose_proxy(&mut self) {
        self.doom(&[Event::AgentLearns]);
        self.trace.count("roll-overs", self.proxy.relay.counters().roll_overs_total);
        (self.proxy, self.machine) = (Self::new_proxy(&self.admissions, &mut self.random), None);
    }

    fn lose_agent(&mut self) {
        self.doom(&[Event::ProxyLearns]);
        (self.agent, self.agents_attachment) = (Self::new_agent(&mut self.random), None);
        self.next_dial = Some(self.later());
    }

    /// The frontend's socket breaks, and both ends live on.
    fn hang_up(&mut self) {
        self.doom(&[Event::ProxyLearns, Event::AgentLearns]);
    }

    /// The guest resets its device some time after.
    fn corrupt(&mut self) {
        self.machine.iter_mut().for_each(|machine| machine.sabotage = Some(self.random.usize(..QUEUES)));
        self.doom(&[]);
        let time = self.later() + 10_000;
        self.schedule(time, Event::ProxyLearns(self.attachments));
        self.schedule(time, Event::AgentLearns(self.attachments));
    }

    pub fn unplug_device(&mut self, serial: u32) {
        if self.machine.as_ref().is_some_and(|machine| machine.serial == serial) {
            for _ in 0..LAST_TURNS {
                if self.proxy.relay.link().has_arrival() {
                    self.proxy.turn();
                    self.after_proxy();
                }
            }
            direct::reset(self.proxy.relay.link_mut());
            self.machine = None;
            self.after_change();
        }
    }

    pub fn unplug_driver(&mut self, serial: u32) {
        if self.agents_attachment.take_if(|own| *own == serial).is_some() {
            self.agent.relay.link_mut().rings_mut().detach();
            self.agent.relay.link_mut().forget_all();
            self.agent.wake();
        }
    }

    fn after_change(&mut self) {
        self.proxy.relay.link_mut().disarm();
        self.proxy.turn();
        self.after_proxy();
    }
}
