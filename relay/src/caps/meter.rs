//! Sums over all cores of things that change with every message.
//!
//! A core adds up its own changes, its *drift*, and passes them on only when they have grown to a step. Most cancel
//! before that. So a sum may be short by a step for each core. A core that sleeps first passes on what it has
//! released, so a sum is never too high for long, and nothing stays refused once its load has gone.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

use super::{Apart, Cap};
use crate::limits::{MAX_METER_STEP, METER_STEPS};

/// Bytes in memory that wait for a slow peer.
pub type Held = Charge<0>;
/// Bytes that windows allow beyond their base.
pub(crate) type Promised = Charge<1>;
/// Open streams of HTTP/2 clients.
pub type Streams = Charge<2>;

/// Bytes are held back from the moment that their sum is full. A stream is reported when it is refused.
const REPORTED: [Option<Cap>; 3] = [Some(Cap::Buffer), Some(Cap::Buffer), None];

static METERS: [Meter; 3] = [const { Meter::new() }; 3];

thread_local! {
    static DRIFTS: [Cell<isize>; 3] = const { [const { Cell::new(0) }; 3] };
    static MAY_DRIFT: Cell<bool> = const { Cell::new(false) };
}

struct Meter {
    sum: Apart<AtomicIsize>,
    cap: AtomicIsize,
    step: AtomicIsize,
    /// It seldom changes, so asking it first spares a look at the sum.
    may_be_full: AtomicBool,
}

impl Meter {
    const fn new() -> Self {
        Self {
            sum: Apart(AtomicIsize::new(0)),
            cap: AtomicIsize::new(isize::MAX),
            step: AtomicIsize::new(MAX_METER_STEP as isize),
            may_be_full: AtomicBool::new(false),
        }
    }

    fn set_cap(&self, cap: usize) {
        self.cap.store(cap.try_into().unwrap_or(isize::MAX), Relaxed);
        self.step.store((cap / METER_STEPS).min(MAX_METER_STEP) as isize, Relaxed);
    }

    /// Says whether that has filled it.
    fn add(&self, change: isize) -> bool {
        let is_full = self.sum.0.fetch_add(change, Relaxed) + change >= self.cap.load(Relaxed);
        self.may_be_full.load(Relaxed) != is_full && !self.may_be_full.swap(is_full, Relaxed) && is_full
    }

    fn is_full(&self) -> bool {
        self.may_be_full.load(Relaxed) && self.sum.0.load(Relaxed) >= self.cap.load(Relaxed)
    }
}

fn pass_on(meter: usize, change: isize) {
    if METERS[meter].add(change) {
        REPORTED[meter].map(|cap| cap.report(None));
    }
}

/// For a thread that calls [`give_back_drift`] before it sleeps. Any other passes each change on at once.
pub(crate) fn allow_drift(is_allowed: bool) {
    MAY_DRIFT.set(is_allowed);
    DRIFTS.with(|drifts| drifts.iter().enumerate().for_each(|(meter, drift)| pass_on(meter, drift.take())));
}

pub(crate) fn give_back_drift() {
    DRIFTS.with(|drifts| {
        for (meter, drift) in drifts.iter().enumerate().filter(|(_, drift)| drift.get() < 0) {
            pass_on(meter, drift.take());
        }
    });
}

/// One holder's part of a sum, which is taken out when this is dropped.
#[derive(Debug, Default)]
pub struct Charge<const METER: usize>(usize);

impl<const METER: usize> Charge<METER> {
    pub fn of(amount: usize) -> Self {
        let mut charge = Self(0);
        charge.set(amount);
        charge
    }

    #[inline]
    pub fn set(&mut self, amount: usize) {
        if amount != self.0 {
            Self::change(amount as isize - std::mem::replace(&mut self.0, amount) as isize);
        }
    }

    fn change(change: isize) {
        DRIFTS.with(|drifts| {
            let drift = &drifts[METER];
            drift.set(drift.get() + change);
            if drift.get().abs() > METERS[METER].step.load(Relaxed) || !MAY_DRIFT.get() {
                pass_on(METER, drift.take());
            }
        });
    }

    #[inline]
    pub fn is_full() -> bool {
        METERS[METER].is_full()
    }

    pub fn sum() -> usize {
        METERS[METER].sum.0.load(Relaxed).max(0) as usize
    }

    pub(super) fn set_cap(cap: usize) {
        METERS[METER].set_cap(cap);
    }
}

impl<const METER: usize> Drop for Charge<METER> {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filling_is_told_once_and_a_stale_hint_refuses_nothing() {
        let meter = Meter::new();
        meter.set_cap(10);
        assert_eq!([9, 1, 5, -6, 1].map(|change| meter.add(change)), [false, true, false, false, true]);
        assert!(meter.is_full());
        // As when two cores cross the cap in opposite directions at once.
        meter.sum.0.store(9, Relaxed);
        assert!(!meter.is_full());
    }

    /// No other test of this crate has streams.
    #[test]
    fn a_core_passes_on_whole_steps_and_whatever_it_has_released_before_it_sleeps() {
        Streams::set_cap(4 * METER_STEPS);
        allow_drift(true);
        let mut charge = Streams::of(4);
        assert_eq!(Streams::sum(), 0);
        charge.set(5);
        assert_eq!(Streams::sum(), 5);
        charge.set(2);
        assert_eq!(Streams::sum(), 5);
        give_back_drift();
        assert_eq!(Streams::sum(), 2);
        std::thread::spawn(|| drop(charge)).join().unwrap();
        assert_eq!(Streams::sum(), 0);
    }
}
