//! Several signals as one stream.

use std::future::poll_fn;
use std::task::Poll;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::error::{Context, Result};

/// What stops the daemon.
pub const STOPPING: [i32; 3] = [libc::SIGHUP, libc::SIGINT, libc::SIGTERM];
/// What has it run the binary that is now at its path.
pub const UPGRADE: i32 = libc::SIGUSR2;

pub struct Signals(Vec<(i32, Signal)>);

impl Signals {
    /// From now on these signals wait for [`Signals::next`], and no longer end the process.
    /// Under `nohup`, SIGHUP stays ignored.
    pub fn catch(numbers: impl IntoIterator<Item = i32>) -> Result<Self> {
        let catch = |number| Ok((number, signal(SignalKind::from_raw(number)).context("catch signals")?));
        let wanted = |&number: &i32| number != libc::SIGHUP || !is_ignored(number);
        numbers.into_iter().filter(wanted).map(catch).collect::<Result<_>>().map(Self)
    }

    pub async fn next(&mut self) -> i32 {
        self.next_that(|_| true).await
    }

    /// Leaves the other signals waiting.
    pub async fn next_of(&mut self, numbers: &[i32]) -> i32 {
        self.next_that(|number| numbers.contains(&number)).await
    }

    async fn next_that(&mut self, is_wanted: impl Fn(i32) -> bool) -> i32 {
        poll_fn(|context| {
            let arrived = |(number, signal): &mut (i32, Signal)| {
                (is_wanted(*number) && signal.poll_recv(context).is_ready()).then_some(*number)
            };
            self.0.iter_mut().find_map(arrived).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

/// Whether whoever started this process asked it to ignore the signal.
fn is_ignored(number: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask & (1 << (number - 1)) != 0)
}
