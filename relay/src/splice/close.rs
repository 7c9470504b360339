//! How a splice ends: the FIN/RST table. It does no I/O.
//!
//! | what happens | what is passed on | the other direction |
//! |---|---|---|
//! | FIN from the socket | `END_STREAM`, after the last byte | stays open |
//! | `END_STREAM` | FIN, after the last byte | stays open |
//! | RST from the socket | `RST_STREAM`, after the bytes that the socket had received | is dropped |
//! | `RST_STREAM`, or the tunnel is lost | RST, after the bytes that had arrived | is dropped |
//! | FIN and then RST, from either side | both, in that order | is dropped |
//!
//! A reset cannot wait for ever behind bytes that nobody reads: it *lingers* until they have stopped moving for
//! [`RESET_GRACE`](crate::limits::RESET_GRACE). The exception is a direction that had ended cleanly, whose reader is
//! only slow. That gets every byte, however long that takes, unless it is itself stuck writing.

use rustix::io::Errno;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SocketHealth {
    #[default]
    Sound,
    /// Its peer sent FIN and later RST. What it received is whole.
    ResetAfterFin,
    /// It will read as ended, but that is no FIN.
    Reset,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Closing {
    pub(crate) health: SocketHealth,
    /// The socket has given its last byte.
    pub(crate) socket_drained: bool,
    pub(crate) fin_sent: bool,
    pub(crate) stream_ended: bool,
    pub(crate) stream_failed: bool,
    pub(crate) out_of_grace: bool,
}

/// Facts that cost something to look up.
pub(crate) struct Queues {
    /// The socket's queues in the kernel.
    pub(crate) has_unsent: bool,
    pub(crate) has_unread: bool,
    /// The stream's peer has used up its window.
    pub(crate) is_window_shut: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Wait,
    /// Wait, but count the time.
    Linger,
    SendFin,
    /// Close the socket, which sends FIN if that has not gone.
    Close,
    /// Reset both the socket and the stream.
    Reset,
}

impl Closing {
    /// A socket reports its error once, to whichever call comes first.
    pub(crate) fn note_error(&mut self, error: Errno) {
        if self.health == SocketHealth::Sound {
            self.health =
                if error == Errno::PIPE { SocketHealth::ResetAfterFin } else { SocketHealth::Reset };
        }
    }

    pub(crate) fn socket_failed(&self) -> bool {
        self.health != SocketHealth::Sound
    }

    /// What to do now. `holds_bytes` says that we have something which the socket has yet to take.
    pub(crate) fn next(&self, holds_bytes: bool, mut queues: impl FnMut() -> Queues) -> Step {
        // A reset that waits behind a finished direction is only timed if its reader may be stuck writing.
        let wait_or_linger = |is_whole: bool, may_be_stuck: bool| match is_whole && !may_be_stuck {
            true => Step::Wait,
            false if self.out_of_grace => Step::Reset,
            false => Step::Linger,
        };
        if self.socket_failed() {
            return match self.socket_drained || self.stream_failed {
                true => Step::Reset,
                false => wait_or_linger(self.health == SocketHealth::ResetAfterFin, queues().is_window_shut),
            };
        }
        if self.stream_ended && !holds_bytes {
            // The kernel gives up on a closed socket whose peer pauses for a few minutes, so ours stays open until
            // all is sent. The last ACK wakes us.
            if self.socket_drained && !queues().has_unsent {
                return Step::Close;
            } else if !self.fin_sent {
                return Step::SendFin;
            } else if self.socket_drained {
                return Step::Wait;
            }
        }
        if !self.stream_failed {
            return Step::Wait;
        }
        match queues() {
            Queues { has_unsent: false, .. } if !holds_bytes => Step::Reset,
            Queues { has_unread, .. } => wait_or_linger(self.stream_ended, has_unread),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(facts: &str) -> Step {
        let has = |fact| facts.split(' ').any(|word| word == fact);
        let closing = Closing {
            health: match (has("socket-reset"), has("after-fin")) {
                (false, _) => SocketHealth::Sound,
                (true, false) => SocketHealth::Reset,
                (true, true) => SocketHealth::ResetAfterFin,
            },
            socket_drained: has("drained"),
            fin_sent: has("fin-sent"),
            stream_ended: has("ended"),
            stream_failed: has("stream-reset"),
            out_of_grace: has("late"),
        };
        closing.next(has("held"), || Queues {
            has_unsent: has("unsent"),
            has_unread: has("unread"),
            is_window_shut: has("shut"),
        })
    }

    #[test]
    fn the_table() {
        for (facts, wanted) in [
            ("", Step::Wait),
            ("drained", Step::Wait),
            ("ended held", Step::Wait),
            ("ended", Step::SendFin),
            ("ended fin-sent", Step::Wait),
            ("ended drained held", Step::Wait),
            ("ended drained", Step::Close),
            ("ended drained unsent", Step::SendFin),
            ("ended fin-sent drained unsent", Step::Wait),
            ("ended fin-sent drained", Step::Close),
            ("socket-reset", Step::Linger),
            ("socket-reset drained", Step::Reset),
            ("socket-reset late", Step::Reset),
            ("socket-reset stream-reset", Step::Reset),
            ("socket-reset after-fin late", Step::Wait),
            ("socket-reset after-fin shut", Step::Linger),
            ("socket-reset after-fin shut late", Step::Reset),
            ("socket-reset after-fin drained", Step::Reset),
            ("stream-reset", Step::Reset),
            ("stream-reset drained", Step::Reset),
            ("stream-reset held", Step::Linger),
            ("stream-reset unsent", Step::Linger),
            ("stream-reset held late", Step::Reset),
            ("ended stream-reset", Step::SendFin),
            ("ended fin-sent stream-reset", Step::Reset),
            ("ended stream-reset held late", Step::Wait),
            ("ended fin-sent stream-reset unsent", Step::Wait),
            ("ended stream-reset held unread", Step::Linger),
            ("ended stream-reset held unread late", Step::Reset),
        ] {
            assert_eq!(step(facts), wanted, "{facts}");
        }
    }

    #[test]
    fn the_first_error_decides_whether_a_fin_came() {
        let mut closing = Closing::default();
        closing.note_error(Errno::CONNRESET);
        closing.note_error(Errno::PIPE);
        assert_eq!(closing.health, SocketHealth::Reset);
    }
}
