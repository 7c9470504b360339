//! How a proxy gets a session back where the link does not say that the guest was replaced.
//!
//! A guest that is restored from a snapshot may never be told that its connections are gone, and an idle agent
//! would wait on them for ever. Its listener still works. So a proxy that has no session *knocks*: it dials the
//! agent and asks for [`KNOCK_AUTHORITY`], and the agent drops what it holds and starts a session.

use std::io::ErrorKind;

use ringway_tunnel::control::KNOCK_AUTHORITY;
use ringway_vsock::Link;

use super::tunnel::{Tag, Tunnel};
use super::{Notice, Relay};
use crate::limits::HANDSHAKE_SECONDS;

impl<L: Link> Relay<L> {
    /// For the proxy: whether it lacks a session, or the answer on a fresh tunnel.
    pub fn awaits_agent(&self) -> bool {
        self.session.current.is_none() || self.session.successor.is_some()
    }

    /// Call it once a second while [`awaits_agent`](Self::awaits_agent). It knocks, unless a handshake is under way,
    /// and ends one that has stalled: a VMM may give a dial the port of a connection that the guest still holds, and
    /// the guest then answers nothing.
    pub fn seek_agent(&mut self) {
        if !self.tunnels.0.is_empty() {
            self.session.waited_seconds += 1;
            if self.session.waited_seconds <= HANDSHAKE_SECONDS {
                return;
            }
            self.complain(&format_args!(
                "the guest did not answer within {HANDSHAKE_SECONDS} s; is it paused?"
            ));
            match self.session.successor {
                Some(successor) => self.lose_tunnel(successor),
                None => self.end_session(None),
            }
        }
        self.session.waited_seconds = 0;
        if self.tunnels.0.is_empty() {
            self.knock();
        }
    }

    fn knock(&mut self) {
        match self.link.connect() {
            Ok(channel) => {
                let mut tunnel = Tunnel::new(channel, true);
                tunnel
                    .connection
                    .open(KNOCK_AUTHORITY, Tag::Knock)
                    .expect("a fresh tunnel has a free stream");
                self.tunnels.0.push(tunnel);
            }
            // No VMM runs, which is no fault.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {}
            Err(error) => self.complain(&error),
        }
    }

    pub(super) fn on_knock(&mut self) {
        self.end_session(None);
        self.notices.push_back(Notice::Knock);
    }
}
