//! A token bucket.

use std::time::{Duration, Instant};

pub struct Bucket {
    burst: u32,
    interval: Duration,
    full_at: Instant,
}

impl Bucket {
    /// Holds `burst` tokens, and regains one each `interval`.
    pub fn new(burst: u32, interval: Duration, now: Instant) -> Self {
        Self { burst, interval, full_at: now }
    }

    /// Takes a token if that leaves `reserve`, or says how long it is until then.
    pub fn take(&mut self, reserve: u32, now: Instant) -> Result<(), Duration> {
        let full_at = self.full_at.max(now) + self.interval;
        let wait = (full_at - now).saturating_sub(self.interval * (self.burst - reserve));
        if !wait.is_zero() {
            return Err(wait);
        }
        self.full_at = full_at;
        Ok(())
    }
}
