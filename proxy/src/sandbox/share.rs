//! A sandbox's share of its core. It is handed the time.
//!
//! Sandboxes take turns, and a turn has a bounded size. That is fair among those that move payload. Beyond it:
//!
//! - Each turn is priced by what it had to read and do. Traffic earns more than it costs, and a little is free. A
//!   sandbox that overdraws is wasting the core, and *rests* for many times as long as its turn took.
//! - A turn that does real work can still be long. If a neighbour has had one since the last of those, the sandbox
//!   rests for as long again.
//!
//! Prices come from counts, so that a thread which loses its CPU in mid-turn does not blame the sandbox.

use std::time::{Duration, Instant};

use ringway_relay::Tally;

use crate::limits::{FREE_WASTE, LONG_TURN, MAX_REST, MIN_REST, REST_PER_WASTE, TIME_PER_FREE_WASTE};

/// Rough costs in nanoseconds.
const TURN_NS: u64 = 2_000;
const KICK_NS: u64 = 10_000;
const DESCRIPTOR_NS: u64 = 100;
const ARRIVAL_NS: u64 = 100;
const FRAME_BYTE_NS: u64 = 50;
const WOKEN_STREAM_NS: u64 = 500;
const SHIFTED_BYTES_PER_NS: u64 = 10;

/// Those of system calls, which are work and not waste.
const SEND_NS: u64 = 2_000;
const DIAL_NS: u64 = 32_000;

/// Earnings, beside a nanosecond for each byte. The guest can cut payload as finely as it likes, so a piece earns
/// little more than its headers cost.
const EVENT_EARNS_NS: u64 = 40_000;
const PAYLOAD_EARNS_NS: u64 = 1_000;

/// A turn that earns nothing costs what it took, up to this or so many times its price. That covers waste that has
/// no price, and slow machines.
const MAX_TIMED_COST: Duration = Duration::from_millis(1);
const MAX_TIMED_PRICES: u32 = 32;

/// Kicks that bring no work are paid for after this many.
const MAX_UNPAID_KICKS: u64 = 3;

pub(crate) struct Share {
    savings: Duration,
    last_turn: Instant,
    /// Since then.
    kicks: u64,
    socket_events: u64,
    /// Since the last long turn.
    has_neighbour_worked: bool,
    rests_until: Option<Instant>,
    rests: u64,
}

impl Share {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            savings: FREE_WASTE,
            last_turn: now,
            kicks: 0,
            socket_events: 0,
            has_neighbour_worked: false,
            rests_until: None,
            rests: 0,
        }
    }

    pub(crate) fn note_kick(&mut self) {
        self.kicks += 1;
    }

    pub(crate) fn note_socket_event(&mut self) {
        self.socket_events += 1;
    }

    pub(crate) fn note_neighbours_turn(&mut self) {
        self.has_neighbour_worked = true;
    }

    /// Whether a turn is due even if there is no work.
    pub(crate) fn owes_for_kicks(&self) -> bool {
        self.kicks >= MAX_UNPAID_KICKS
    }

    /// The sandbox gets no turn until this is over, and [`end_rest`](Self::end_rest) has been called.
    pub(crate) fn rests_until(&self) -> Option<Instant> {
        self.rests_until
    }

    pub(crate) fn end_rest(&mut self) {
        self.rests_until = None;
    }

    /// How often it has rested for waste.
    pub(crate) fn rests(&self) -> u64 {
        self.rests
    }

    /// Settles a turn. `took` gives its length, and is not called for an ordinary one.
    pub(crate) fn pay(
        &mut self,
        tally: Tally,
        descriptors: u64,
        began: Instant,
        took: impl Fn() -> Duration,
    ) {
        let (kicks, socket_events) =
            (std::mem::take(&mut self.kicks), std::mem::take(&mut self.socket_events));
        let events = socket_events + tally.own_events + tally.payloads.min(1);
        let earned_ns = events * EVENT_EARNS_NS
            + tally.payloads * PAYLOAD_EARNS_NS
            + tally.payload_bytes
            + tally.own_bytes;
        let price_ns = TURN_NS
            + kicks * KICK_NS
            + descriptors * DESCRIPTOR_NS
            + tally.arrivals * ARRIVAL_NS
            + (tally.arrived_bytes - tally.payload_bytes) * FRAME_BYTE_NS
            + tally.woken_streams * WOKEN_STREAM_NS
            + tally.shifted_bytes / SHIFTED_BYTES_PER_NS;
        let calls_ns = (tally.payloads + tally.datagrams) * SEND_NS + tally.dials * DIAL_NS;

        let price = Duration::from_nanos(price_ns);
        let timed = || took().clamp(price, MAX_TIMED_COST.max(price * MAX_TIMED_PRICES));
        let cost = if earned_ns == 0 { timed() } else { price };
        let free = (began - std::mem::replace(&mut self.last_turn, began)) / TIME_PER_FREE_WASTE;
        let left =
            ((self.savings + free).min(FREE_WASTE) + Duration::from_nanos(earned_ns)).checked_sub(cost);
        self.savings = left.unwrap_or_default();
        if left.is_none() {
            self.rests += 1;
            self.rest(began, took(), REST_PER_WASTE);
        } else if Duration::from_nanos(price_ns + calls_ns) >= LONG_TURN
            && took() >= LONG_TURN
            && std::mem::take(&mut self.has_neighbour_worked)
        {
            self.rest(began, took(), 1);
        }
    }

    fn rest(&mut self, began: Instant, took: Duration, times: u32) {
        self.rests_until = Some(began + took + (took * times).clamp(MIN_REST, MAX_REST));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MICROSECOND: Duration = Duration::from_micros(1);

    /// The percentage of a minute that a sandbox gets, if it always has a turn of this kind and length to take.
    fn percentage(tally: Tally, descriptors: u64, took: Duration, has_neighbour: bool) -> u128 {
        let start = Instant::now();
        let (mut share, mut now, mut busy) = (Share::new(start), start, Duration::ZERO);
        while now - start < Duration::from_secs(60) {
            share.note_kick();
            if has_neighbour {
                share.note_neighbours_turn();
            }
            share.pay(tally, descriptors, now, || took);
            (now, busy) = (share.rests_until().unwrap_or(now + took), busy + took);
            share.end_rest();
        }
        100 * busy.as_nanos() / (now - start).as_nanos()
    }

    fn payloads(count: u64, bytes: u64) -> Tally {
        let (arrived_bytes, payload_bytes) = (count * (9 + bytes), count * bytes);
        Tally { arrivals: 1, arrived_bytes, payload_bytes, payloads: count, ..Tally::default() }
    }

    #[test]
    fn waste_gets_a_small_share_even_with_a_byte_of_payload_in_each_turn() {
        for base in [Tally::default(), payloads(1, 1)] {
            for (tally, descriptors, microseconds) in [
                (base, 8192, 500),
                (Tally { arrived_bytes: 65_536, ..base }, 1, 2000),
                (Tally { woken_streams: 30_000, ..base }, 1, 10_000),
                (Tally { shifted_bytes: 4 << 20, ..base }, 1, 400),
            ] {
                let share = percentage(tally, descriptors, MICROSECOND * microseconds, false);
                assert!((1..=6).contains(&share), "{share}% for {tally:?}");
            }
        }
    }

    #[test]
    fn waste_that_has_no_price_is_timed() {
        for microseconds in [5, 100, 1000] {
            assert!(percentage(Tally::default(), 0, MICROSECOND * microseconds, false) <= 6);
        }
    }

    #[test]
    fn kicks_that_bring_no_work_are_paid_for() {
        let now = Instant::now();
        let mut share = Share::new(now);
        for _ in 0..FREE_WASTE.as_nanos() as u64 / KICK_NS + MAX_UNPAID_KICKS {
            share.note_kick();
            if share.owes_for_kicks() {
                share.pay(Tally::default(), 0, now, || MICROSECOND);
            }
        }
        assert!(share.rests_until().is_some());
    }

    #[test]
    fn traffic_never_rests_however_slowly_its_turns_run() {
        let upload = Tally { own_events: 1, own_bytes: 2 << 20, ..Tally::default() };
        for (tally, descriptors) in [(payloads(1, 1), 2), (payloads(128, 64), 256), (upload, 1024)] {
            for took in [MICROSECOND * 200, LONG_TURN * 10] {
                assert_eq!(percentage(tally, descriptors, took, true), 100, "{tally:?}");
            }
        }
    }

    #[test]
    fn long_turns_of_real_work_get_half_beside_a_neighbour_and_all_alone() {
        let dials = Tally { dials: 1000, ..payloads(1000, 100) };
        assert_eq!(percentage(dials, 1, LONG_TURN * 10, true), 50);
        assert_eq!(percentage(dials, 1, LONG_TURN * 10, false), 100);
    }

    #[test]
    fn earnings_cannot_be_hoarded_and_a_debt_is_not_kept() {
        let now = Instant::now();
        let mut share = Share::new(now);
        share.pay(payloads(1, 1 << 40), 1, now, || MICROSECOND);
        share.pay(Tally::default(), FREE_WASTE.as_nanos() as u64 / DESCRIPTOR_NS, now, || MICROSECOND);
        assert_eq!(share.rests(), 1);
        share.end_rest();
        share.pay(payloads(1, 1), 1, now, || MICROSECOND);
        assert_eq!(share.rests_until(), None);
    }
}
