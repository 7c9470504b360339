//! What a guest may reach. Each of its streams is decided here, on its core, whatever its agent has done.

mod announcer;
mod filter;
mod no_egress;

use std::any::Any;
use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use ringway_egress::{Egress, Framing, Pass, Protocol};
use ringway_inspect::{Budget, Inspector};
use ringway_relay::Admission;
use ringway_relay::caps::Cap;
use ringway_relay::pipe::pipe;
use ringway_tunnel::{Target, status};

pub(crate) use announcer::Announcer;
use filter::{Inspected, Lookups, Names, Reason};
pub(crate) use no_egress::NoEgress;

use crate::descriptors::has_room_for_client;
use crate::limits::{MAX_LOOKUP_STREAMS, MAX_OUTBOUND_CONNECTIONS};
use crate::own_ports::is_own_port;

pub struct Outbound {
    pub egress: Arc<Egress>,
    /// The sandbox's id, if HTTP on its host ports is to carry that.
    pub identity: Option<String>,
    pub host_ports: Vec<u16>,
    /// Told of each connection to a host port. It runs on a core, so it must not block.
    pub on_host_port: Box<dyn Fn(u16) + Send>,
}

pub(crate) struct Exit {
    pub(crate) outbound: Outbound,
    /// Each admitted stream holds a clone of one of these.
    connections: Rc<()>,
    lookups: Rc<()>,
    budget: Budget,
}

impl Exit {
    pub(crate) fn new(outbound: Outbound) -> Self {
        Self { outbound, connections: Rc::default(), lookups: Rc::default(), budget: Budget::default() }
    }

    pub(crate) fn admit(&self, target: Target) -> Admission {
        match target {
            Target::Tcp(_) if target.is_dns() => self.resolver(Framing::Tcp),
            Target::Udp(_) if target.is_dns() => self.resolver(Framing::Capsules),
            Target::Loopback(port) => self.host_port(port),
            Target::Tcp(address) => self.connection(address),
            Target::Udp(address) => self.flow(address),
            Target::LoopbackUdp(_) => Err(status::FORBIDDEN),
        }
        .unwrap_or_else(Admission::Refuse)
    }

    /// Whether the stream with this filter or permit must now be cut.
    pub(crate) fn denies(&self, admitted: &dyn Any) -> bool {
        let egress = &self.outbound.egress;
        match admitted.downcast_ref().map(|Inspected { reason, .. }| reason) {
            Some(Reason::HostPort(port)) => !self.outbound.host_ports.contains(port),
            Some(Reason::Egress(pass)) => !egress.still_allows(&pass.borrow()),
            None => admitted.downcast_ref::<Pass>().is_some_and(|pass| !egress.still_allows(pass)),
        }
    }

    fn resolver(&self, framing: Framing) -> Result<Admission, u16> {
        let place = self.place(&self.lookups, MAX_LOOKUP_STREAMS, "DNS streams")?;
        let (near, far) = pipe();
        let is_served = self.outbound.egress.serve_dns(far, framing);
        is_served.then(|| Admission::Pipe(near, Box::new(Lookups { _place: place }))).ok_or(status::TOO_MANY)
    }

    fn host_port(&self, port: u16) -> Result<Admission, u16> {
        let Outbound { egress, identity, host_ports, on_host_port } = &self.outbound;
        // A port that was free when it was granted may since have become a forward of another sandbox.
        if !host_ports.contains(&port) || is_own_port(port) {
            egress.deny_host_port(port);
            return Err(status::FORBIDDEN);
        }
        let _place = self.connection_place()?;
        let inspector = Inspector::host_port(port, identity.as_deref()).sharing(&self.budget);
        on_host_port(port);
        Ok(Admission::Loopback(
            port,
            Box::new(Inspected { inspector, reason: Reason::HostPort(port), _place }),
        ))
    }

    fn connection(&self, address: SocketAddr) -> Result<Admission, u16> {
        let egress = Arc::clone(&self.outbound.egress);
        let pass = egress.admit(Protocol::Tcp, address).ok_or(status::FORBIDDEN)?;
        let (_place, address, pass) = (self.connection_place()?, pass.address(), Rc::new(RefCell::new(pass)));
        let reason = Reason::Egress(Rc::clone(&pass));
        let inspect = if pass.borrow().ignored_names() { Inspector::watching } else { Inspector::egress };
        let inspector = inspect(Box::new(Names { egress, pass }));
        Ok(Admission::Tcp(
            address,
            Box::new(Inspected { inspector: inspector.sharing(&self.budget), reason, _place }),
        ))
    }

    /// The relay bounds these.
    fn flow(&self, address: SocketAddr) -> Result<Admission, u16> {
        let pass = self.outbound.egress.admit(Protocol::Udp, address).ok_or(status::FORBIDDEN)?;
        self.check_descriptors()?;
        Ok(Admission::Udp(pass.address(), Box::new(pass)))
    }

    fn connection_place(&self) -> Result<Rc<()>, u16> {
        self.check_descriptors()?;
        self.place(&self.connections, MAX_OUTBOUND_CONNECTIONS, "outbound connections")
    }

    fn place(&self, places: &Rc<()>, most: usize, cap: &'static str) -> Result<Rc<()>, u16> {
        if Rc::strong_count(places) > most { self.refuse_for(cap) } else { Ok(Rc::clone(places)) }
    }

    /// A guest, like a client, leaves the reserve to the API.
    fn check_descriptors(&self) -> Result<(), u16> {
        if has_room_for_client(rustix::stdio::stderr()) {
            return Ok(());
        }
        Cap::Descriptors.report(None);
        self.refuse_for("descriptors")
    }

    fn refuse_for<T>(&self, cap: &'static str) -> Result<T, u16> {
        self.outbound.egress.deny_for_cap(cap);
        Err(status::TOO_MANY)
    }
}
