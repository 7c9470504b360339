//! What one sandbox holds, and whether the [caps](crate::caps) let it have more.
//!
//! Bytes are never dropped. Past a cap on them, windows stop growing and new connections are refused.

use ringway_tunnel::Budget;
use ringway_vsock::Link;

use super::Relay;
use crate::caps::{self, Cap, Caps, Held, Permit, Promised, Rank};
use crate::conduit::Conduit;
use crate::limits::{KEPT_SHARE, MODEST_BUFFER_SHARE, MODEST_CONNECTIONS, PIPE_BYTES, WINDOW_SHARE};
use crate::splice::{Key, Splice};

/// What a pipe whose reader is behind stands for: itself, and as much again in the reader's hands.
const FULL_PIPE_BYTES: usize = 2 * PIPE_BYTES;

#[derive(Default)]
pub(super) struct Quota {
    /// With the sandbox's name.
    caps: Option<(Caps, Box<str>)>,
    /// Splices that are counted as no connection.
    pub(super) own_streams: usize,
    /// In spills and filters.
    copied_bytes: usize,
    full_pipes: usize,
    /// Pipes are charged by themselves.
    held: Held,
    promised: Promised,
}

impl Quota {
    fn held_bytes(&self) -> usize {
        self.copied_bytes + self.full_pipes * FULL_PIPE_BYTES
    }

    /// Takes what a splice holds now in place of what it held.
    pub(super) fn note(&mut self, splice: &mut Splice, copied_bytes: usize, has_full_pipe: bool) {
        self.copied_bytes = self.copied_bytes + copied_bytes - splice.copied_bytes as usize;
        self.full_pipes = self.full_pipes + usize::from(has_full_pipe) - usize::from(splice.has_full_pipe);
        (splice.copied_bytes, splice.has_full_pipe) = (copied_bytes as u32, has_full_pipe);
    }

    /// Whether windows must stay at their base.
    pub(super) fn is_tight(&self, budget: &Budget) -> bool {
        let Some((caps, _)) = &self.caps else { return false };
        self.held_bytes() >= caps.sandbox_buffer_bytes
            || (Held::is_full() || Promised::is_full()) && promised_bytes(caps, budget) > modest_bytes(caps)
    }
}

fn promised_bytes(caps: &Caps, budget: &Budget) -> usize {
    caps.sandbox_buffer_bytes / WINDOW_SHARE - budget.unused_bytes()
}

fn modest_bytes(caps: &Caps) -> usize {
    caps.buffer_bytes / MODEST_BUFFER_SHARE
}

impl<L: Link> Relay<L> {
    /// For the proxy, before the first stream. `name` is for reports.
    pub fn enforce_caps(&mut self, name: &str) {
        if let Some(caps) = caps::current() {
            self.budget = Budget::of(caps.sandbox_buffer_bytes / WINDOW_SHARE);
            self.quota.caps = Some((caps, name.into()));
        }
    }

    /// Whether it may have one more connection that has its permit already. `is_kept` says that this came from the
    /// part that is kept for modest sandboxes. Otherwise nothing is read that another core often writes.
    pub fn check_room(&self, is_kept: bool) -> Result<(), Cap> {
        let verdict = self.rank().and_then(|rank| match is_kept && rank == Rank::Common {
            true => caps::crowding().map_or(Ok(()), Err),
            false => Ok(()),
        });
        verdict.map_err(|cap| self.report(cap))
    }

    /// For one more connection. With no caps it needs none.
    pub fn take_permit(&self) -> Result<Option<Permit>, Cap> {
        let permit = self.quota.caps.as_ref().map(|_| self.rank().and_then(Permit::take));
        permit.transpose().map_err(|cap| self.report(cap))
    }

    fn rank(&self) -> Result<Rank, Cap> {
        let Some((caps, _)) = &self.quota.caps else { return Ok(Rank::Modest) };
        let connections = self.splices.len() - self.quota.own_streams + self.flows.slab.len();
        let has_few = connections < (caps.connections / KEPT_SHARE).clamp(1, MODEST_CONNECTIONS);
        if connections >= caps.sandbox_connections {
            Err(Cap::SandboxConnections)
        } else if self.quota.held_bytes() >= caps.sandbox_buffer_bytes {
            Err(Cap::SandboxBuffer)
        } else if Held::is_full() && (!has_few || self.quota.held_bytes() > modest_bytes(caps)) {
            Err(Cap::Buffer)
        } else {
            Ok(if has_few { Rank::Modest } else { Rank::Common })
        }
    }

    fn report(&self, cap: Cap) -> Cap {
        cap.report(self.quota.caps.as_ref().map(|(_, name)| &**name))
    }

    /// Notes what a splice holds once it has been settled.
    pub(super) fn weigh(&mut self, key: Key) {
        let Some(splice) = self.splices.get(key).filter(|splice| !splice.is_own) else { return };
        let copied_bytes = splice.spill.len() + splice.filter.as_ref().map_or(0, |it| it.kept_bytes());
        let has_full_pipe = splice.awaits_room && matches!(splice.socket, Conduit::Pipe(_));
        self.quota.note(splice, copied_bytes, has_full_pipe);
    }

    /// Brings its part of the process's sums up to date.
    pub(super) fn charge(&mut self) {
        if let Some((caps, _)) = &self.quota.caps {
            self.quota.held.set(self.quota.copied_bytes);
            self.quota.promised.set(promised_bytes(caps, &self.budget));
        }
    }
}
