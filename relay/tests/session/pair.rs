//! A proxy's relay and an agent's, joined in memory, with real sockets at their far ends.

use std::time::{Duration, Instant};

use ringway_relay::{Completion, Notice, Reactor, Relay, RingSize, Role, Worker};
use ringway_vsock::{Arrival, Channel};

use crate::PROXY;
use crate::link::ScriptedLink;

pub const PATIENCE: Duration = Duration::from_secs(30);

pub struct Ends {
    pub proxy: Relay<ScriptedLink>,
    pub agent: Relay<ScriptedLink>,
    /// The agent's.
    pub notices: Vec<Notice>,
    /// While it is set, nothing reaches the agent.
    pub is_paused: bool,
    /// The proxy's and the agent's name for each connection.
    channels: Vec<[Channel; 2]>,
}

pub struct Pair {
    pub ends: Ends,
    pub reactor: Reactor,
}

impl Pair {
    pub fn new() -> Self {
        let proxy = Relay::new(ScriptedLink::default(), PROXY, 0);
        let mut agent = Relay::new(ScriptedLink::default(), Role::Agent, 1);
        agent.start_session();
        let ends = Ends { proxy, agent, notices: Vec::new(), is_paused: false, channels: Vec::new() };
        let mut pair = Self { ends, reactor: Reactor::new(RingSize::Small).unwrap() };
        pair.until(|ends| !ends.proxy.awaits_agent());
        assert_eq!(std::mem::take(&mut pair.ends.notices), [Notice::Up]);
        pair
    }

    /// Runs both relays until the condition holds.
    pub fn until(&mut self, is_done: impl FnMut(&mut Ends) -> bool) {
        let mut run = Run { ends: &mut self.ends, is_done, is_finished: false, start: Instant::now() };
        ringway_relay::run(&mut self.reactor, &mut run);
    }

    /// Runs both relays while another thread uses their sockets.
    pub fn during<T: Send>(&mut self, work: impl FnOnce() -> T + Send) -> T {
        std::thread::scope(|scope| {
            let thread = scope.spawn(work);
            self.until(|_| thread.is_finished());
            thread.join().unwrap()
        })
    }
}

impl Ends {
    fn carry(&mut self) {
        let mut links = [self.proxy.link_mut(), self.agent.link_mut()];
        for (from, to) in [(0, 1), (1, 0)] {
            for dialled in std::mem::take(&mut links[from].dialled) {
                let mut names = [dialled; 2];
                names[to] = links[to].open(Arrival::Accepted);
                self.channels.push(names);
            }
            for names in self.channels.iter().filter(|_| !(self.is_paused && to == 1)) {
                let arrival = match links[from].sent.get_mut(&names[from]).map(std::mem::take) {
                    _ if !links[to].sent.contains_key(&names[to]) => continue,
                    Some(bytes) if bytes.is_empty() => continue,
                    Some(bytes) => (Arrival::Data(names[to]), bytes),
                    None => (Arrival::Closed(names[to]), Vec::new()),
                };
                links[to].arrivals.push_back(arrival);
            }
        }
        links.iter_mut().for_each(|link| link.arrivals.push_back((Arrival::Room, Vec::new())));
    }
}

struct Run<'a, F> {
    ends: &'a mut Ends,
    is_done: F,
    is_finished: bool,
    start: Instant,
}

impl<F: FnMut(&mut Ends) -> bool> Worker for Run<'_, F> {
    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        [&mut self.ends.proxy, &mut self.ends.agent][usize::from(completion.token.owner)]
            .on_completion(reactor, completion);
    }

    fn turn(&mut self, reactor: &mut Reactor) -> bool {
        assert!(self.start.elapsed() < PATIENCE, "the condition never held");
        self.ends.carry();
        for relay in [&mut self.ends.proxy, &mut self.ends.agent] {
            relay.tick(Instant::now());
            relay.turn(reactor);
            // Its turn is cut short after so many frames.
            while !relay.link().arrivals.is_empty() {
                relay.turn(reactor);
            }
        }
        self.ends.notices.extend(std::iter::from_fn(|| self.ends.agent.next_notice()));
        self.is_finished = (self.is_done)(self.ends);
        false
    }

    fn prepare_to_sleep(&mut self) -> bool {
        true
    }

    fn deadline(&self) -> Option<Instant> {
        Some(Instant::now() + Duration::from_micros(100))
    }

    fn on_deadline(&mut self, _: &mut Reactor, _: Instant) {}

    fn is_finished(&self) -> bool {
        self.is_finished
    }
}
