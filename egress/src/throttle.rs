//! Which of a sandbox's denials are reported.
//!
//! A repeat is only counted. The rest share one rate, but part of its burst is kept for the first denials of quiet
//! families, so that a port scan or a run of made-up names does not hide the one denial that matters.

use std::collections::VecDeque;
use std::time::Instant;

use crate::bucket::Bucket;
use crate::denial::{Denial, Kind, Source};
use crate::limits::{
    DENIAL_BURST, DENIAL_INTERVAL, DENIAL_RESERVE, FOLD_WINDOW, MAX_FOLDED, MAX_SEARCH_STEMS, NOISY_REPORTS,
    SEARCH_WINDOW,
};

struct Reported {
    denial: Denial,
    at: Instant,
    repeats: u64,
}

pub struct Throttle {
    bucket: Bucket,
    /// The oldest is first, in both.
    reported: VecDeque<Reported>,
    stems: VecDeque<(String, Instant)>,
    /// Denials that no entry of `reported` counts.
    dropped: u64,
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        let bucket = Bucket::new(DENIAL_BURST, DENIAL_INTERVAL, now);
        Self { bucket, reported: VecDeque::new(), stems: VecDeque::new(), dropped: 0 }
    }

    /// Gives the denial back if it is to be reported.
    pub fn pass(&mut self, denial: Denial, now: Instant) -> Option<Denial> {
        if let (Kind::Dns, Some(name)) = (denial.kind, &denial.name) {
            if denial.rule.source == Source::DefaultAction && self.is_expansion(name, now) {
                self.dropped += 1;
                return None;
            }
            self.note_failed_name(name, now);
        }

        let is_recent = |reported: &Reported| now.duration_since(reported.at) < FOLD_WINDOW;
        if let Some(place) = self.reported.iter().position(|reported| reported.denial == denial) {
            if is_recent(&self.reported[place]) || self.bucket.take(DENIAL_RESERVE, now).is_err() {
                self.reported[place].repeats += 1;
                return None;
            }
            self.forget(place);
        } else {
            let recent = self.reported.iter().rev().take_while(|reported| is_recent(reported));
            let is_noisy =
                recent.filter(|reported| are_kin(&reported.denial, &denial)).count() >= NOISY_REPORTS;
            if self.bucket.take(if is_noisy { DENIAL_RESERVE } else { 0 }, now).is_err() {
                self.dropped += 1;
                return None;
            }
            if self.reported.len() >= MAX_FOLDED {
                self.forget(0);
            }
        }
        self.reported.push_back(Reported { denial: denial.clone(), at: now, repeats: 0 });
        Some(Denial { suppressed: std::mem::take(&mut self.dropped), ..denial })
    }

    /// After a change of the policy, a denial is news again.
    pub fn start_over(&mut self) {
        self.dropped += self.reported.drain(..).map(|reported| reported.repeats).sum::<u64>();
    }

    /// The guest's resolver may now try this name with each domain of its search list.
    pub fn note_failed_name(&mut self, name: &str, now: Instant) {
        if name.contains('.') {
            self.stems.retain(|(stem, _)| stem != name);
            if self.stems.len() >= MAX_SEARCH_STEMS {
                self.stems.pop_front();
            }
            self.stems.push_back((name.into(), now));
        }
    }

    fn is_expansion(&self, name: &str, now: Instant) -> bool {
        let mut recent = self.stems.iter().filter(|(_, at)| now.duration_since(*at) < SEARCH_WINDOW);
        recent.any(|(stem, _)| name.strip_prefix(stem).is_some_and(|rest| rest.starts_with('.')))
    }

    fn forget(&mut self, place: usize) {
        self.dropped += self.reported.remove(place).map_or(0, |reported| reported.repeats);
    }
}

/// Whether one scan would cause both: of a domain's names, an address's ports, or a port's nameless addresses.
fn are_kin(one: &Denial, other: &Denial) -> bool {
    fn domain(name: &str) -> &str {
        name.rmatch_indices('.').nth(1).map_or(name, |(dot, _)| &name[dot + 1..])
    }
    one.kind == other.kind
        && match (&one.name, &other.name) {
            (Some(one), Some(other)) => domain(one) == domain(other),
            (None, None) => one.address == other.address || one.port == other.port,
            _ => false,
        }
}
