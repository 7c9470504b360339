//! The schedule of a fixed-rate load. It takes no notice of answers.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::time::{self, ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags};

/// Its descriptor becomes readable at each beat. Unlike a poll's timeout, that has no slack.
pub struct Metronome {
    timer: OwnedFd,
    start: Instant,
    interval_ns: u64,
    /// The requests in the whole schedule.
    pub total: u64,
}

impl Metronome {
    /// The first request is due at once.
    pub fn start(rate: u32, duration: Duration) -> Result<Self> {
        let interval = Duration::from_secs(1) / rate;
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        // In this order, the timer never fires before a request is due.
        let (start, it_value) = (Instant::now(), time::clock_gettime(ClockId::Monotonic));
        let beats = Itimerspec { it_interval: interval.try_into()?, it_value };
        time::timerfd_settime(&timer, TimerfdTimerFlags::ABSTIME, &beats)?;
        let total = (duration.as_nanos() / interval.as_nanos()).max(1) as u64;
        Ok(Self { timer, start, interval_ns: interval.as_nanos() as u64, total })
    }

    /// How many requests should have been sent by now.
    pub fn due(&self) -> u64 {
        (self.start.elapsed().as_nanos() as u64 / self.interval_ns + 1).min(self.total)
    }

    /// When the request with this number should be sent.
    pub fn time_of(&self, number: u64) -> Instant {
        self.start + Duration::from_nanos(number * self.interval_ns)
    }

    /// Makes the descriptor wait for the next beat.
    pub fn acknowledge(&self) {
        // It fails only if there was no beat.
        let _ = rustix::io::read(&self.timer, &mut [0; 8]);
    }
}

impl AsFd for Metronome {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}
