//! The one place where an address becomes a listening socket: inherited if the last daemon had it, or else bound.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ringway_proxy::OwnPort;
use rustix::net::{SocketType, getsockname, sockopt};

use super::handover::{Door, Doors};
use crate::error::{Context, Result};
use crate::limits::{REBIND_PAUSE, REBIND_TIMEOUT};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Tcp(SocketAddr),
    Udp(SocketAddr),
}

struct State {
    /// Those that nobody has asked for yet. The fallback holds them too.
    inherited: BTreeMap<Place, Arc<OwnedFd>>,
    /// Guests are kept from their ports meanwhile.
    claims: Vec<OwnPort>,
    last_doors: Doors,
    doors: Doors,
    /// How much longer the start may wait for ports that are taken.
    patience: Duration,
}

static STATE: Mutex<State> = Mutex::new(State {
    inherited: BTreeMap::new(),
    claims: Vec::new(),
    last_doors: Doors::new(),
    doors: Doors::new(),
    patience: Duration::ZERO,
});

fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn tcp(address: SocketAddr) -> io::Result<TcpListener> {
    take_or_bind(Place::Tcp(address), || TcpListener::bind(address))
}

pub fn udp(address: SocketAddr) -> io::Result<UdpSocket> {
    take_or_bind(Place::Udp(address), || UdpSocket::bind(address))
}

/// The listener of a `flag` that says `asked`. While that stays the same so does the socket, even if the flag leaves
/// the port open. Otherwise `bind` finds one.
pub fn door(
    flag: &str,
    asked: Option<SocketAddr>,
    bind: impl FnOnce() -> io::Result<TcpListener>,
) -> io::Result<TcpListener> {
    let last = state().last_doors.get(flag).copied().filter(|door| door.asked == asked);
    let listener = last.map_or_else(bind, |door| tcp(door.bound))?;
    state().doors.insert(flag.into(), Door { asked, bound: listener.local_addr()? });
    Ok(listener)
}

fn take_or_bind<T: From<OwnedFd>>(place: Place, bind: impl Fn() -> io::Result<T>) -> io::Result<T> {
    if let Some(socket) = state().inherited.remove(&place) {
        return socket.try_clone().map(T::from);
    }
    loop {
        match bind() {
            Err(error) if error.kind() == ErrorKind::AddrInUse && spend_patience() => {
                std::thread::sleep(REBIND_PAUSE)
            }
            bound => return bound,
        }
    }
}

fn spend_patience() -> bool {
    let patience = &mut state().patience;
    patience.checked_sub(REBIND_PAUSE).map(|left| *patience = left).is_some()
}

/// The kernel closes a killed daemon's listeners a moment after its death, when it takes its rings apart. Until
/// the start is finished, a port that is taken is waited for.
pub(super) fn expect_leftovers() {
    state().patience = REBIND_TIMEOUT;
}

pub(super) fn inherit(sockets: &[Arc<OwnedFd>], doors: Doors) {
    let mut state = state();
    state.last_doors = doors;
    for socket in sockets {
        let address = getsockname(socket).ok().and_then(|address| SocketAddr::try_from(address).ok());
        let place = match (sockopt::socket_type(socket), address) {
            (Ok(SocketType::STREAM), Some(address)) => {
                state.claims.push(OwnPort::claim(address.port()));
                Place::Tcp(address)
            }
            (Ok(SocketType::DGRAM), Some(address)) => Place::Udp(address),
            // A later version may hand over other kinds.
            _ => continue,
        };
        state.inherited.insert(place, Arc::clone(socket));
    }
}

/// For a trial: each door that it would inherit has a stand-in, on another port.
pub(super) fn rehearse(doors: Doors) -> Result<()> {
    let mut state = state();
    for door in doors.values() {
        let stand_in = TcpListener::bind("127.0.0.1:0").context("listen on 127.0.0.1")?;
        state.inherited.insert(Place::Tcp(door.bound), Arc::new(stand_in.into()));
    }
    state.last_doors = doors;
    Ok(())
}

/// Ends the start, and closes what nobody has asked for.
pub(super) fn settle() {
    let mut state = state();
    (state.inherited, state.claims, state.last_doors, state.patience) = Default::default();
}

pub(super) fn doors() -> Doors {
    state().doors.clone()
}
