//! A sandbox's link, of either kind.

use std::io;
use std::os::fd::BorrowedFd;

use ringway_relay::SocketLink;
use ringway_vsock::{Arrival, Channel, Link, Need, Span};
use vhost_vsock_backend::Device;

use crate::hybrid::HybridSocket;

#[allow(clippy::large_enum_variant, reason = "the device is the fast path, and stays in place")]
pub(crate) enum Wire {
    /// We serve the guest's vsock device.
    Device(Device),
    /// Its VMM does.
    Hybrid(Box<SocketLink<HybridSocket>>),
}

impl Wire {
    /// The descriptors that wake the link's core, by index.
    pub(crate) fn kick(&self, index: usize) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Device(device) => device.rings().kick(index),
            Self::Hybrid(link) => (index == 0).then(|| link.events()),
        }
    }

    pub(crate) fn is_hybrid(&self) -> bool {
        matches!(self, Self::Hybrid(_))
    }
}

macro_rules! on_either {
    ($wire:expr, $link:ident => $call:expr) => {
        match $wire {
            Wire::Device($link) => $call,
            Wire::Hybrid($link) => $call,
        }
    };
}

impl Link for Wire {
    fn connect(&mut self) -> io::Result<Channel> {
        on_either!(self, link => link.connect())
    }

    fn close(&mut self, channel: Channel) {
        on_either!(self, link => link.close(channel))
    }

    fn has_arrival(&self) -> bool {
        on_either!(self, link => link.has_arrival())
    }

    fn receive(&mut self, spans: &mut Vec<Span>) -> Option<Arrival> {
        on_either!(self, link => link.receive(spans))
    }

    fn release(&mut self) {
        on_either!(self, link => link.release())
    }

    fn claim(&mut self, channel: Channel, need: Need, spans: &mut Vec<Span>) -> usize {
        on_either!(self, link => link.claim(channel, need, spans))
    }

    fn commit(&mut self, channel: Channel, used: &[usize]) {
        on_either!(self, link => link.commit(channel, used))
    }

    fn publish(&mut self, signal: &mut dyn FnMut(BorrowedFd<'_>)) {
        on_either!(self, link => link.publish(signal))
    }

    fn arm(&mut self) {
        on_either!(self, link => link.arm())
    }

    fn disarm(&mut self) {
        on_either!(self, link => link.disarm())
    }

    fn peer_write_limit(&self) -> Option<u32> {
        on_either!(self, link => link.peer_write_limit())
    }
}
