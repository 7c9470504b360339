//! Follows the server's HTTP/1.x answers, which pass unaltered, to learn whether one of them leaves HTTP.

use std::collections::VecDeque;

use ringway_http::head::{blank_bytes, find_end};

use crate::Want;
use crate::framing::{Follower, Framing};
use crate::head::{lines, split_field};
use crate::limits::{HEAD_READ_BYTES, LINE_READ_BYTES, MAX_HEAD_BYTES, MAX_UNANSWERED_REQUESTS};
use crate::reader::{take, take_line};

/// What a request means for its answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Asked {
    is_head: bool,
    is_connect: bool,
    pub(crate) upgrades: bool,
}

impl Asked {
    pub(crate) fn by(method: &[u8]) -> Self {
        Self { is_head: method == b"HEAD", is_connect: method == b"CONNECT", upgrades: false }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Heard {
    #[default]
    Nothing,
    Http,
    /// The server spoke before it was asked, or not with a status line.
    AnotherProtocol,
    /// A 101, or a 2xx to `CONNECT`.
    Switch {
        was_asked_for: bool,
    },
}

#[derive(Default)]
pub(crate) struct Answers {
    stage: Stage,
    heard: Heard,
    /// The requests whose final answer has not begun, oldest first.
    unanswered: VecDeque<Asked>,
    has_been_asked: bool,
    /// The newest request may leave HTTP, and its answer is worth waiting for.
    awaits_switch: bool,
    follows_long_run: bool,
}

enum Stage {
    Head(Vec<u8>),
    Body(Follower),
    /// Where an answer starts is not known, or no longer matters.
    Unfollowed,
}

impl Default for Stage {
    fn default() -> Self {
        Self::Head(Vec::new())
    }
}

impl Answers {
    pub(crate) fn heard(&self) -> Heard {
        self.heard
    }

    pub(crate) fn has_been_asked(&self) -> bool {
        self.has_been_asked
    }

    pub(crate) fn awaits_switch(&self) -> bool {
        self.awaits_switch
    }

    pub(crate) fn kept_bytes(&self) -> usize {
        if let Stage::Head(head) = &self.stage { head.len() } else { 0 }
    }

    /// Whether so many answers are owed, and the client is not in the middle of one.
    pub(crate) fn owes_just(&self, answers: usize) -> bool {
        let is_between = !self.has_been_asked || matches!(&self.stage, Stage::Head(head) if head.is_empty());
        is_between && self.unanswered.len() == answers
    }

    /// Notes a request whose head goes to the server.
    pub(crate) fn expect(&mut self, asked: Asked) {
        self.has_been_asked = true;
        if self.unanswered.len() == MAX_UNANSWERED_REQUESTS {
            self.stop();
        } else if !matches!(self.stage, Stage::Unfollowed) {
            self.unanswered.push_back(asked);
            self.awaits_switch = asked.upgrades || asked.is_connect;
        }
    }

    pub(crate) fn stop_waiting(&mut self) {
        self.awaits_switch = false;
    }

    pub(crate) fn stop(&mut self) {
        (self.stage, self.unanswered, self.awaits_switch) = (Stage::Unfollowed, VecDeque::new(), false);
    }

    pub(crate) fn want(&self) -> Want {
        match &self.stage {
            Stage::Unfollowed => Want::Run(u64::MAX),
            Stage::Body(body) if body.run() > 0 => Want::Run(body.run()),
            Stage::Body(_) if self.follows_long_run => Want::Copy(LINE_READ_BYTES),
            _ => Want::Copy(HEAD_READ_BYTES),
        }
    }

    pub(crate) fn pass(&mut self, bytes: usize) {
        if let Stage::Body(body) = &mut self.stage {
            body.pass(bytes);
            self.follows_long_run = bytes >= HEAD_READ_BYTES;
            if body.is_done() {
                self.stage = Stage::default();
            }
        }
    }

    pub(crate) fn read(&mut self, mut bytes: &[u8]) {
        self.follows_long_run = false;
        while !bytes.is_empty() {
            match &mut self.stage {
                Stage::Unfollowed => return,
                Stage::Body(body) => match body.follow(&mut bytes, u64::MAX) {
                    Ok(()) if body.is_done() => self.stage = Stage::default(),
                    Ok(()) => {}
                    Err(_) => self.stop(),
                },
                Stage::Head(head)
                    if head.is_empty() && self.heard == Heard::Http && blank_bytes(bytes) > 0 =>
                {
                    take(&mut bytes, 1);
                }
                Stage::Head(head) => {
                    let seen = head.len();
                    head.extend_from_slice(take_line(&mut bytes));
                    if self.unanswered.is_empty()
                        || head.iter().zip(b"HTTP/").any(|(one, other)| one != other)
                    {
                        self.lose_track();
                    } else if head.len() > MAX_HEAD_BYTES {
                        self.stop();
                    } else if find_end(head, seen).is_some() {
                        let head = std::mem::take(head);
                        self.on_head(&head);
                    }
                }
            }
        }
    }

    fn lose_track(&mut self) {
        if self.heard == Heard::Nothing {
            self.heard = Heard::AnotherProtocol;
        }
        self.stop();
    }

    /// RFC 9112 §6.3.
    fn on_head(&mut self, head: &[u8]) {
        let mut lines = lines(head);
        let (Some(status), Some(&asked)) = (lines.next().and_then(status), self.unanswered.front()) else {
            return self.lose_track();
        };
        self.heard = Heard::Http;
        if status == 101 || asked.is_connect && status / 100 == 2 {
            self.heard = Heard::Switch { was_asked_for: asked.upgrades || asked.is_connect };
            return self.stop();
        } else if status / 100 == 1 {
            return;
        }
        self.unanswered.pop_front();
        self.awaits_switch &= !self.unanswered.is_empty();
        if !asked.is_head && status != 204 && status != 304 {
            let mut framing = Framing::default();
            lines.filter_map(split_field).for_each(|(name, value)| framing.note(name, value));
            match framing.of_answer() {
                Some(body) if body.is_done() => {}
                Some(body) => self.stage = Stage::Body(Follower::new(body)),
                None => self.stop(),
            }
        }
    }
}

fn status(line: &[u8]) -> Option<u16> {
    let digits = str::from_utf8(line.split(|&byte| byte == b' ').nth(1)?).ok()?;
    digits.parse().ok().filter(|status| (100..1000).contains(status))
}
