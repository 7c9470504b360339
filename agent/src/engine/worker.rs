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

/// The wait before dialling again doubles from the first of these to the second.
const FIRST_RETRY: Duration = Duration::from_millis(5);
const LAST_RETRY: Duration = Duration::from_secs(1);

/// Only a session that lasted this long starts that wait afresh. A proxy that cannot dial back ends each at once.
const STEADY_SESSION: Duration = Duration::from_millis(250);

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
    outbox: Arc<Outbox>,
    on_message: F,
    up_since: Option<Instant>,
    is_awake: bool,
    /// The outbox may hold something unsent.
    has_mail: bool,
    is_stopped: bool,
    retry: Duration,
    next_dial: Option<Instant>,
    next_tick: Option<Instant>,
}

impl<L: Carrier, F: FnMut(Message)> EngineWorker<L, F> {
    pub(super) fn new(
        reactor: &mut Reactor,
        link: L,
        Reach { guard, offers }: Reach,
        outbox: Arc<Outbox>,
        on_message: F,
    ) -> Self {
        reactor.watch(outbox.doorbell.as_fd(), Token::only(Kind::Doorbell));
        let mut relay = Relay::new(link, Role::Agent, 0);
        relay.link_mut().start(reactor);
        if let Some(guard) = guard {
            relay.guard_dials(guard);
        }
        offers.into_iter().for_each(|(authority, pipe)| relay.offer(authority, pipe));
        Self {
            relay,
            outbox,
            on_message,
            up_since: None,
            is_awake: false,
            has_mail: false,
            is_stopped: false,
            retry: FIRST_RETRY,
            next_dial: Some(Instant::now()),
            next_tick: None,
        }
    }

    fn dial_later(&mut self) {
        self.next_dial = Some(Instant::now() + self.retry);
        self.retry = (self.retry * 2).min(LAST_RETRY);
    }

    fn take_notices(&mut self) {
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
                    if self.up_since.take().is_some_and(|since| since.elapsed() >= STEADY_SESSION) {
                        self.retry = FIRST_RETRY;
                    }
                    self.dial_later();
                }
                Notice::Knock => self.next_dial = Some(Instant::now()),
                Notice::Answer { .. } => {}
                Notice::Message(message) => (self.on_message)(message),
            }
        }
    }
}

impl<L: Carrier, F: FnMut(Message)> Worker for EngineWorker<L, F> {
    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        match completion.token.kind {
            Kind::Doorbell => {
                (self.has_mail, self.is_stopped) = (true, self.outbox.is_closed());
                if !completion.continues {
                    reactor.watch(self.outbox.doorbell.as_fd(), completion.token);
                }
            }
            Kind::Link => self.relay.link_mut().on_completion(reactor, completion),
            _ => self.relay.on_completion(reactor, completion),
        }
    }

    fn turn(&mut self, reactor: &mut Reactor) -> bool {
        if !std::mem::replace(&mut self.is_awake, true) {
            self.relay.link_mut().disarm();
        }
        if self.has_mail && self.up_since.is_some() {
            self.has_mail = !self.outbox.send(|message| self.relay.send(message));
        }
        let has_work = self.relay.has_work();
        if has_work {
            self.relay.turn(reactor);
            self.take_notices();
        }
        if self.is_stopped {
            self.relay.shut_down(reactor);
        } else if self.next_tick.is_none() && self.relay.wants_tick() {
            self.next_tick = Some(Instant::now() + TICK);
        }
        has_work
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.is_awake = false;
        self.relay.link_mut().arm();
        !self.relay.has_work()
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_dial.into_iter().chain(self.next_tick).min()
    }

    fn on_deadline(&mut self, reactor: &mut Reactor, now: Instant) {
        if self.next_tick.take_if(|due| *due <= now).is_some() {
            self.relay.tick(now);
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
            self.take_notices();
        }
    }

    fn is_finished(&self) -> bool {
        self.is_stopped
    }
}
