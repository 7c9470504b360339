//! What the engine's thread does: runs the relay, and starts a new session whenever there is none.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringway_relay::limits::TICK;
use ringway_relay::{Completion, Kind, Notice, Reactor, Relay, Role, Token, Worker};
use ringway_tunnel::control::Message;
use ringway_vsock::Link;

use super::Reach;
use super::outbox::Outbox;
use crate::limits::MAX_REPORT_DELAY_TURNS;
use crate::net::Outbound;

/// The wait before dialling again doubles from the first of these to the second.
const FIRST_RETRY: Duration = Duration::from_millis(5);
const LAST_RETRY: Duration = Duration::from_secs(1);

/// Only a session that lasted this long starts that wait afresh. A proxy that cannot dial back ends each at once.
const STEADY_SESSION: Duration = Duration::from_millis(250);

const SWEEP: Duration = Duration::from_secs(1);

/// A link, and the watches that wake its thread.
pub(super) trait Carrier: Link {
    /// Sets the watches that last as long as the link.
    fn start(&mut self, _reactor: &mut Reactor) {}

    /// Makes sure that the link can dial.
    fn attach(&mut self, reactor: &mut Reactor) -> io::Result<()>;

    /// Takes a completion of kind `Link`.
    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion);
}

pub(super) struct EngineWorker<L, F> {
    relay: Relay<L>,
    outbound: Option<Outbound>,
    /// The answer to the newest list of host ports, until it has been sent.
    host_ports_open: Option<Message>,
    outbox: Arc<Outbox>,
    on_message: F,
    up_since: Option<Instant>,
    is_awake: bool,
    /// The outbox may hold something unsent.
    has_mail: bool,
    /// For how many more turns an exit status in it may wait behind what the apps have sent.
    mail_delay: usize,
    is_stopped: bool,
    retry: Duration,
    next_dial: Option<Instant>,
    next_tick: Option<Instant>,
    next_sweep: Option<Instant>,
}

impl<L: Carrier, F: FnMut(Message)> EngineWorker<L, F> {
    pub(super) fn new(
        reactor: &mut Reactor,
        link: L,
        Reach { guard, datagram_guard, network, offers }: Reach,
        outbox: Arc<Outbox>,
        on_message: F,
    ) -> Self {
        reactor.watch(outbox.doorbell.as_fd(), Token::only(Kind::Doorbell));
        let mut relay = Relay::new(link, Role::Agent, 0);
        relay.link_mut().start(reactor);
        if let Some(guard) = guard {
            relay.guard_dials(guard);
        }
        if let Some(guard) = datagram_guard {
            relay.guard_datagram_dials(guard);
        }
        let outbound = network.map(|(network, own)| Outbound::new(reactor, &mut relay, network, own));
        offers.into_iter().for_each(|(authority, pipe)| relay.offer(authority, pipe));
        Self {
            relay,
            outbound,
            host_ports_open: None,
            outbox,
            on_message,
            up_since: None,
            is_awake: false,
            has_mail: false,
            mail_delay: 0,
            is_stopped: false,
            retry: FIRST_RETRY,
            next_dial: Some(Instant::now()),
            next_tick: None,
            next_sweep: None,
        }
    }

    fn dial_later(&mut self) {
        self.next_dial = Some(Instant::now() + self.retry);
        self.retry = (self.retry * 2).min(LAST_RETRY);
    }

    fn take_notices(&mut self, reactor: &mut Reactor) {
        if let Some(complaint) = self.relay.take_complaint() {
            tracing::warn!("{complaint}");
        }
        while let Some(notice) = self.relay.next_notice() {
            match notice {
                Notice::Up => {
                    (self.up_since, self.has_mail) = (Some(Instant::now()), true);
                    self.outbox.mark_unsent();
                }
                Notice::Down => {
                    self.host_ports_open = None;
                    if self.up_since.take().is_some_and(|since| since.elapsed() >= STEADY_SESSION) {
                        self.retry = FIRST_RETRY;
                    }
                    self.dial_later();
                }
                Notice::Knock => self.next_dial = Some(Instant::now()),
                Notice::Answer { ticket, status } => {
                    if let Some(outbound) = &mut self.outbound {
                        outbound.on_answer(reactor, &mut self.relay, ticket, status);
                    }
                }
                Notice::Message(message) => {
                    if let (Message::HostPorts { id, ports }, Some(outbound)) = (&message, &mut self.outbound)
                    {
                        self.host_ports_open = Some(outbound.set_host_ports(reactor, *id, ports));
                    }
                    (self.on_message)(message);
                }
            }
        }
    }

    fn outbound_has_work(&self) -> bool {
        self.outbound.as_ref().is_some_and(Outbound::has_work)
    }

    /// The host may leave once it has the exit status, so the command's last connections and datagrams go first.
    fn send_mail(&mut self) {
        let is_behind = self.outbound_has_work() || self.relay.holds_datagrams();
        self.mail_delay = if is_behind { self.mail_delay.saturating_sub(1) } else { 0 };
        let must_wait = |message: &Message| self.mail_delay > 0 && matches!(message, Message::Exit { .. });
        self.has_mail = !self.outbox.send(|message| !must_wait(message) && self.relay.send(message));
    }

    fn set_timers(&mut self) {
        let outbound = self.outbound.as_ref();
        if self.next_tick.is_none() && (self.relay.wants_tick() || outbound.is_some_and(Outbound::is_stalled))
        {
            self.next_tick = Some(Instant::now() + TICK);
        }
        if self.next_sweep.is_none()
            && (self.relay.wants_sweep() || outbound.is_some_and(Outbound::wants_sweep))
        {
            self.next_sweep = Some(Instant::now() + SWEEP);
        }
    }
}

impl<L: Carrier, F: FnMut(Message)> Worker for EngineWorker<L, F> {
    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        match completion.token.kind {
            Kind::Doorbell => {
                (self.has_mail, self.is_stopped) = (true, self.outbox.is_closed());
                self.mail_delay = MAX_REPORT_DELAY_TURNS;
                self.next_dial = self.next_dial.map(|_| Instant::now());
                self.outbound.iter_mut().for_each(Outbound::look_again);
                if !completion.continues {
                    reactor.watch(self.outbox.doorbell.as_fd(), completion.token);
                }
            }
            Kind::Link => self.relay.link_mut().on_completion(reactor, completion),
            Kind::Listener => self.outbound.iter_mut().for_each(|it| it.on_completion(reactor, completion)),
            _ => self.relay.on_completion(reactor, completion),
        }
    }

    fn turn(&mut self, reactor: &mut Reactor) -> bool {
        if !std::mem::replace(&mut self.is_awake, true) {
            self.relay.link_mut().disarm();
        }
        if self.has_mail && self.up_since.is_some() {
            self.send_mail();
        }
        self.host_ports_open.take_if(|answer| self.relay.send(answer));
        let has_work = self.relay.has_work() || self.outbound_has_work();
        if has_work {
            if let Some(outbound) = self.outbound.as_mut().filter(|outbound| outbound.has_work()) {
                outbound.turn(reactor, &mut self.relay);
            }
            self.relay.turn(reactor);
            self.take_notices(reactor);
        }
        if self.is_stopped {
            self.relay.shut_down(reactor);
        } else {
            self.set_timers();
        }
        has_work
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.is_awake = false;
        self.relay.link_mut().arm();
        !self.relay.has_work() && !self.outbound_has_work()
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_dial.into_iter().chain(self.next_tick).chain(self.next_sweep).min()
    }

    fn on_deadline(&mut self, reactor: &mut Reactor, now: Instant) {
        if self.next_tick.take_if(|due| *due <= now).is_some() {
            self.relay.tick(now);
            self.outbound.iter_mut().filter(|outbound| outbound.is_stalled()).for_each(Outbound::look_again);
        }
        if self.next_sweep.take_if(|due| *due <= now).is_some() {
            self.relay.sweep(now);
            self.outbound.iter_mut().for_each(|outbound| outbound.sweep(reactor, &mut self.relay));
        }
        if self.next_dial.take_if(|due| *due <= now).is_some() {
            match self.relay.link_mut().attach(reactor) {
                Ok(()) => self.relay.start_session(),
                Err(error) => {
                    if self.retry == FIRST_RETRY {
                        tracing::warn!("cannot reach the proxy, and will keep trying: {error}");
                    }
                    self.dial_later();
                }
            }
            self.relay.turn(reactor);
            self.take_notices(reactor);
        }
    }

    fn is_finished(&self) -> bool {
        self.is_stopped
    }
}
