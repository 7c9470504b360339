//! Makes a terminal in the guest like one on the host.

use std::io;
use std::os::fd::AsFd;

use ringway_tunnel::stdio::{Size, Terminal};
use rustix::termios::{
    InputModes, LocalModes, OptionalActions, OutputModes, SpecialCodeIndex as Code, Winsize, tcgetattr,
    tcgetwinsize, tcsetattr, tcsetwinsize,
};

/// In the order of [`Terminal::special_codes`].
const CODES: [Code; 16] = [
    Code::VINTR,
    Code::VQUIT,
    Code::VERASE,
    Code::VKILL,
    Code::VEOF,
    Code::VTIME,
    Code::VMIN,
    Code::VSTART,
    Code::VSTOP,
    Code::VSUSP,
    Code::VEOL,
    Code::VREPRINT,
    Code::VDISCARD,
    Code::VWERASE,
    Code::VLNEXT,
    Code::VEOL2,
];

pub fn describe(terminal: impl AsFd) -> io::Result<Terminal> {
    let modes = tcgetattr(&terminal)?;
    Ok(Terminal {
        size: size(&terminal)?,
        input_modes: modes.input_modes.bits(),
        output_modes: modes.output_modes.bits(),
        local_modes: modes.local_modes.bits(),
        special_codes: CODES.map(|code| modes.special_codes[code]).into(),
    })
}

pub fn imitate(terminal: impl AsFd, model: &Terminal) -> io::Result<()> {
    let mut modes = tcgetattr(&terminal)?;
    modes.input_modes = InputModes::from_bits_retain(model.input_modes);
    modes.output_modes = OutputModes::from_bits_retain(model.output_modes);
    modes.local_modes = LocalModes::from_bits_retain(model.local_modes);
    CODES.into_iter().zip(&model.special_codes).for_each(|(code, &byte)| modes.special_codes[code] = byte);
    tcsetattr(&terminal, OptionalActions::Now, &modes)?;
    resize(terminal, model.size)
}

pub fn size(terminal: impl AsFd) -> io::Result<Size> {
    let window = tcgetwinsize(terminal)?;
    Ok(Size { rows: window.ws_row, columns: window.ws_col })
}

/// If that is a change, the kernel signals the terminal's foreground job.
pub fn resize(terminal: impl AsFd, Size { rows, columns }: Size) -> io::Result<()> {
    Ok(tcsetwinsize(terminal, Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 })?)
}
