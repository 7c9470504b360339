//! One guest, as its core holds it: the device, the relay on top of it, the forwards that feed that, and its way out.

mod attention;
mod seeking;
mod share;

use std::cell::RefCell;
use std::mem::take;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use ringway_relay::{Completion, Counters, Kind, Notice, Reactor, Relay, Role, Token};
use ringway_tunnel::control::{Message, Port};
use ringway_vsock::Link;
use tokio::sync::oneshot::error::TryRecvError;
use tokio::sync::{oneshot, watch};
use vhost_vsock_backend::QUEUES;

use crate::agent_wait::AgentWait;
use crate::forwards::{Bound, Forwards};
use crate::outbound::{Announcer, Exit, NoEgress, Outbound};
use crate::status::{Reports, Status};
use crate::wire::Wire;
use share::Share;

/// Errors that list the guest's ports share one scan for this long.
const SCAN_LIFE: Duration = Duration::from_millis(250);

pub(crate) struct Sandbox {
    /// Names the sandbox in logs.
    span: tracing::Span,
    owner: u16,
    pub(crate) relay: Relay<Wire>,
    pub(crate) forwards: Forwards,
    pub(crate) agent_wait: AgentWait,
    /// Shared with the relay, which has it decide.
    exit: Option<Rc<RefCell<Exit>>>,
    announcer: Announcer,
    no_egress: NoEgress,
    /// The watch on each running queue's kick.
    kicks: [Option<Token>; QUEUES],
    share: Share,
    reports: Reports,
    /// The guest may not know that its last proxy is gone.
    is_seeking: bool,
    /// A knock waits for a turn to send its first packet.
    owes_turn: bool,
    /// The last such scan, and when it was asked for.
    scan: Option<(Instant, oneshot::Receiver<Vec<Port>>)>,
}

impl Sandbox {
    pub(crate) fn new(
        name: &str,
        owner: u16,
        wire: Wire,
        streams_per_tunnel: u32,
        status: watch::Sender<Status>,
    ) -> Self {
        let mut relay = Relay::new(wire, Role::Proxy { streams_per_tunnel }, owner);
        relay.enforce_caps(name);
        Self {
            span: tracing::warn_span!("sandbox", id = name),
            owner,
            relay,
            forwards: Forwards::new(owner),
            agent_wait: AgentWait::new(status.clone()),
            exit: None,
            announcer: Announcer::default(),
            no_egress: NoEgress::default(),
            kicks: [None; QUEUES],
            share: Share::new(Instant::now()),
            reports: Reports::new(status),
            is_seeking: false,
            owes_turn: false,
            scan: None,
        }
    }

    pub(crate) fn owner(&self) -> u16 {
        self.owner
    }

    pub(crate) fn relay(&mut self) -> &mut Relay<Wire> {
        &mut self.relay
    }

    pub(crate) fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        let (token, index) = (completion.token, completion.token.index as usize);
        match token.kind {
            Kind::Link => self.share.note_kick(),
            _ => self.share.note_socket_event(),
        }
        match token.kind {
            Kind::Listener => self.forwards.on_completion(reactor, completion),
            Kind::Link => {
                if let Wire::Hybrid(link) = self.relay.link_mut() {
                    link.note_events();
                }
                // A kick has done its job by waking us. One that cannot be polled is not tried again.
                if !completion.continues && completion.events.is_ok() && self.kicks[index] == Some(token) {
                    self.watch_kick(reactor, index);
                }
            }
            _ => self.relay.on_completion(reactor, completion),
        }
    }

    pub(crate) fn has_work(&self) -> bool {
        !self.is_resting()
            && (self.relay.has_work()
                || self.owes_turn
                || self.agent_wait.has_work()
                || !self.agent_wait.is_on() && self.forwards.has_work()
                || self.share.owes_for_kicks())
    }

    pub(crate) fn turn(&mut self, reactor: &mut Reactor) {
        let began = Instant::now();
        self.owes_turn = false;
        if !self.agent_wait.is_on() {
            self.forwards.turn(reactor, &mut self.relay);
        }
        self.relay.turn(reactor);
        self.log_faults();
        while let Some(notice) = self.relay.next_notice() {
            if notice == Notice::Up {
                self.is_seeking = false;
                let unix_us = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
                self.relay.send(&Message::Clock { unix_us });
            }
            if self.no_egress.note(&notice)
                && let Some(exit) = &self.exit
            {
                self.no_egress.tell(&exit.borrow().outbound.egress, &self.span);
            }
            self.announcer.note(&notice);
            self.reports.note(notice);
            if self.reports.is_connected() {
                self.agent_wait.end();
            }
        }
        self.announcer.announce(|message| self.relay.send(message));
        self.reports.announce(|message| self.relay.send(message));
        self.pay_for_turn(reactor, began);
    }

    fn log_faults(&mut self) {
        match self.relay.link_mut() {
            Wire::Device(device) => {
                if let Some(fault) = device.rings_mut().take_fault() {
                    device.forget_all();
                    self.relay.complain(&format_args!(
                        "the vsock device has stopped until the guest resets it: {fault}"
                    ));
                }
            }
            Wire::Hybrid(link) => link.take_fault().iter().for_each(|fault| self.relay.complain(fault)),
        }
        if let Some(complaint) = self.relay.take_complaint() {
            tracing::warn!(parent: &self.span, "{complaint}");
        }
    }

    /// Has the guest kick for its next packet, unless there is work already.
    pub(crate) fn try_arm(&mut self) -> bool {
        if self.is_resting() {
            return true;
        }
        self.relay.link_mut().arm();
        let is_idle = !self.has_work();
        if !is_idle {
            self.disarm();
        }
        is_idle
    }

    pub(crate) fn disarm(&mut self) {
        self.relay.link_mut().disarm();
    }

    pub(crate) fn wants_tick(&self) -> bool {
        self.relay.wants_tick() || self.forwards.wants_tick()
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        self.relay.tick(now);
        self.forwards.tick();
    }

    pub(crate) fn wants_sweep(&self) -> bool {
        self.relay.wants_sweep()
            || self.forwards.wants_sweep()
            || self.agent_wait.is_on()
            || (self.relay.link().is_hybrid() && self.relay.awaits_agent())
            || self.knocks_on_device()
    }

    /// Call it once a second while it is wanted.
    pub(crate) fn sweep(&mut self, now: Instant) {
        self.relay.sweep(now);
        self.forwards.sweep(now);
        self.agent_wait.sweep(now);
        self.seek_hybrid_agent();
        self.seek_device_agent();
    }

    pub(crate) fn forward(&mut self, reactor: &mut Reactor, bound: Bound, guest_port: u16) -> Token {
        self.forwards.add(reactor, bound, guest_port)
    }

    pub(crate) fn close_forward(&mut self, reactor: &mut Reactor, token: Token) {
        self.forwards.close(reactor, &mut self.relay, token);
    }

    pub(crate) fn let_out(&mut self, reactor: &mut Reactor, outbound: Outbound) {
        let ports = outbound.host_ports.clone();
        let exit = Rc::clone(self.exit.insert(Rc::new(RefCell::new(Exit::new(outbound)))));
        self.relay.admit_by(move |target| exit.borrow().admit(target));
        self.set_host_ports(reactor, ports);
    }

    /// The answer names the ports that the agent could not bind. It is dropped if there is no session.
    pub(crate) fn set_host_ports(
        &mut self,
        reactor: &mut Reactor,
        ports: Vec<u16>,
    ) -> oneshot::Receiver<Vec<u16>> {
        self.exit.iter().for_each(|exit| exit.borrow_mut().outbound.host_ports.clone_from(&ports));
        self.recheck(reactor);
        let answer = self.announcer.change(ports);
        self.announcer.announce(|message| self.relay.send(message));
        answer
    }

    /// Cuts the outbound streams that are no longer allowed.
    pub(crate) fn recheck(&mut self, reactor: &mut Reactor) {
        if let Some(exit) = &self.exit {
            self.relay.cut(reactor, |admitted| exit.borrow().denies(admitted));
            self.no_egress.tell(&exit.borrow().outbound.egress, &self.span);
        }
    }

    pub(crate) fn scan_ports(&mut self) -> Option<oneshot::Receiver<Vec<Port>>> {
        let is_connected = self.reports.is_connected();
        self.reports.scan(|request| is_connected && self.relay.send(request))
    }

    pub(crate) fn watch_ports(&mut self, is_watched: bool) {
        self.reports.set_watched(is_watched);
        self.reports.announce(|message| self.relay.send(message));
    }

    /// The ports that listen, and whether that is fresh news. If it is not, the agent has been asked.
    pub(crate) fn listening(&mut self, now: Instant) -> (Vec<Port>, bool) {
        if self.scan.as_ref().is_none_or(|(since, _)| now - *since >= SCAN_LIFE) {
            self.scan = self.scan_ports().map(|answer| (now, answer));
        }
        let is_due =
            self.scan.as_mut().is_some_and(|(_, answer)| answer.try_recv() == Err(TryRecvError::Empty));
        (self.reports.ports(), !is_due)
    }

    pub(crate) fn signal(&mut self, number: i32) -> bool {
        self.reports.is_connected() && self.relay.send(&Message::Signal { number })
    }

    pub(crate) fn counters(&self) -> Counters {
        let mut counters = Counters { rests_total: self.share.rests(), ..self.relay.counters() };
        if self.relay.link().is_hybrid() {
            counters.staged_bytes = take(&mut counters.received_bytes) + take(&mut counters.direct_bytes);
        }
        counters
    }

    /// Afterwards its relay has only loans to give back.
    pub(crate) fn close(&mut self, reactor: &mut Reactor) {
        self.agent_wait.end();
        self.forwards.close_all(reactor, &mut self.relay);
        self.relay.shut_down(reactor);
        self.unwatch_kicks(reactor);
        while let Some(notice) = self.relay.next_notice() {
            self.reports.note(notice);
        }
    }
}
