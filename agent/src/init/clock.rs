//! The guest's time of day.
//!
//! The kernel starts with KVM's exact time, with a real-time clock's whole seconds, or with none. Tools such as
//! `make` compare it with the times that the host gives to files, so the proxy says what it is.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, Timespec, clock_settime};

/// The proxy's word is old when it arrives, so a clock that is ahead of it by less than this may be right.
const TRANSIT: Duration = Duration::from_millis(250);

/// Takes a time that is known to have passed.
pub(super) fn set_at_least(unix_us: u64) {
    set_unless_within(Duration::from_micros(unix_us), Duration::MAX);
}

/// Takes the time that the proxy has just sent.
pub(super) fn correct(unix_us: u64) {
    set_unless_within(Duration::from_micros(unix_us), TRANSIT);
}

fn set_unless_within(time: Duration, lead: Duration) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    if now.checked_sub(time).is_none_or(|ahead| ahead > lead)
        && let Ok(time) = Timespec::try_from(time)
    {
        // This fails only for a time that is centuries away.
        let _ = clock_settime(ClockId::Realtime, time);
    }
}
