//! The streams that carry a command's input and output, in a virtual machine that Ringway boots.

use std::ffi::CStr;

use serde::{Deserialize, Serialize};

/// In the root of the guest's share, and not listed. What is written to it goes to the sandbox's log.
pub const LOG_FILE: &CStr = c".ringway-log";

/// Each has bytes in one direction only. The proxy opens it, once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// To standard input, be that a pipe or the terminal.
    Input,
    Output,
    Errors,
    /// All that the terminal shows.
    Terminal,
}

impl Stream {
    pub fn authority(self) -> &'static str {
        match self {
            Self::Input => "stdin.ringway.invalid:1",
            Self::Output => "stdout.ringway.invalid:1",
            Self::Errors => "stderr.ringway.invalid:1",
            Self::Terminal => "terminal.ringway.invalid:1",
        }
    }
}

/// What a command finds at one of its three descriptors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    #[default]
    Null,
    /// A pipe, with a stream of its own.
    Pipe,
    /// For standard output: a pipe that init copies to [`LOG_FILE`], so that it needs no proxy.
    Log,
    Terminal,
    /// For standard error: the same as standard output, so that their bytes stay in order.
    Output,
}

/// The default is `/dev/null` three times.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Wiring {
    pub ends: [End; 3],
    /// Present if one of the ends is the terminal. As standard input, it controls the command's session.
    pub terminal: Option<Terminal>,
}

/// A terminal's first state. The numbers are Linux's, from `termios(3)`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Terminal {
    pub size: Size,
    pub input_modes: u32,
    pub output_modes: u32,
    pub local_modes: u32,
    pub special_codes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    pub rows: u16,
    pub columns: u16,
}
