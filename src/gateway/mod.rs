//! The gateway's listeners, and what the control plane does for them. The data plane carries their requests.

mod access_log;
mod certificates;
mod public;

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::num::NonZeroU16;

use ringway_http::{Door, Policy};
use ringway_proxy::{OwnPort, Proxy, Tls, Web, WebConfig, prepare_listener};

pub use self::access_log::AccessLog;
pub use self::public::Public;
use crate::error::{Context, Error, Result};
use crate::sandbox::listen_ungranted;
use crate::settings::{DEFAULT_GATEWAY_PORT, GatewaySettings};
use crate::store::GatewayPorts;
use crate::upgrade::listeners;

/// What the API's listener, whose `expose` route the data plane serves, has to tell it.
pub struct ApiSide {
    pub key: String,
    pub on_request: WayBack,
}

/// Takes back a connection whose next request is not an `expose`, with the bytes read. It must not block.
pub type WayBack = Box<dyn Fn(std::net::TcpStream, Vec<u8>) + Send + Sync>;

pub struct Gateway {
    pub web: Web,
    pub address: SocketAddr,
    pub tls_address: Option<SocketAddr>,
    pub public: Public,
    pub access_log: Option<AccessLog>,
}

/// The gateway's sockets, at which clients wait until they are opened.
pub struct Doors {
    plain: TcpListener,
    secure: Option<(Tls, TcpListener)>,
    /// No guest may be among those clients.
    _claims: Vec<OwnPort>,
}

impl Doors {
    pub async fn open(self, web: &Web) -> Result<()> {
        web.listen(self.plain, Door::Gateway).await?;
        if let Some((tls, listener)) = self.secure {
            web.listen_tls(listener, tls.clone()).await?;
            certificates::keep_fresh(tls)?;
        }
        Ok(())
    }
}

impl Gateway {
    pub async fn start(proxy: &Proxy, settings: &GatewaySettings, api: Option<ApiSide>) -> Result<Self> {
        let (gateway, doors) = Self::bind(proxy, settings, api, GatewayPorts::default())?;
        doors.open(&gateway.web).await.map(|()| gateway)
    }

    /// Where `settings` leave a port open, it tries the `earlier` one first.
    pub fn bind(
        proxy: &Proxy,
        settings: &GatewaySettings,
        api: Option<ApiSide>,
        earlier: GatewayPorts,
    ) -> Result<(Self, Doors)> {
        // First, so that the default address gives way to it.
        let secure = match &settings.tls {
            Some(tls) => Some((certificates::load(tls)?, bind(tls.address, earlier.tls, "--gateway-tls")?)),
            None => None,
        };
        let listener = match settings.address {
            Some(address) => bind(address, earlier.plain, "--gateway")?,
            None => bind_default(earlier.plain)?,
        };
        let address_of = |listener: &TcpListener| listener.local_addr().context("find the gateway's address");
        let address = address_of(&listener)?;
        let tls_address = secure.as_ref().map(|(_, listener)| address_of(listener)).transpose()?;
        // A client that comes before the doors are opened inherits its options too.
        for listener in [&listener].into_iter().chain(secure.iter().map(|(_, listener)| listener)) {
            prepare_listener(listener).context("prepare the gateway's socket")?;
        }
        let access_log = AccessLog::open(&settings.access_log)?;

        let (api_key, on_api_request) = api.map(|api| (api.key, api.on_request)).unzip();
        let (domain, trusted_proxies) = (settings.domain.clone(), settings.trusted_proxies.clone());
        let web = proxy.start_web(WebConfig {
            policy: Policy { domain, trusted_proxies, api_key },
            head_timeout: settings.head_timeout,
            idle_timeout: settings.idle_timeout,
            body_timeout: settings.body_timeout,
            on_record: access_log.clone().map(|log| Box::new(move |record| log.add(record)) as _),
            on_api_request,
        });
        let public = Public::new(settings, address, tls_address);
        let _claims = [address].iter().chain(&tls_address).map(|it| OwnPort::claim(it.port())).collect();
        Ok((
            Self { web, address, tls_address, public, access_log },
            Doors { plain: listener, secure, _claims },
        ))
    }

    /// Those of its ports that `settings` did not decide.
    pub fn chosen_ports(&self, settings: &GatewaySettings) -> GatewayPorts {
        let chosen =
            |asked: u16, bound: SocketAddr| NonZeroU16::new(bound.port()).filter(|port| port.get() != asked);
        let tls = settings.tls.as_ref().zip(self.tls_address);
        GatewayPorts {
            plain: chosen(settings.address.map_or(DEFAULT_GATEWAY_PORT, |asked| asked.port()), self.address),
            tls: tls.and_then(|(tls, bound)| chosen(tls.address.port(), bound)),
        }
    }
}

/// The `earlier` port of `address`, if there was one and it is free.
fn bind_again(mut address: SocketAddr, earlier: Option<NonZeroU16>) -> Option<TcpListener> {
    address.set_port(earlier?.get());
    let warn = |error: &io::Error| {
        tracing::warn!(
            "the gateway cannot have port {} again, so its old links are broken: {error}",
            address.port()
        );
    };
    listeners::tcp(address).inspect_err(warn).ok()
}

fn bind(address: SocketAddr, earlier: Option<NonZeroU16>, flag: &str) -> Result<TcpListener> {
    let earlier = earlier.filter(|_| address.port() == 0);
    let bind = || bind_again(address, earlier).map_or_else(|| listeners::tcp(address), Ok);
    listeners::door(flag, Some(address), bind).map_err(|error| {
        Error::invalid(
            format!("cannot listen on {address}: {error}"),
            format!("Choose another address with `{flag}`."),
        )
    })
}

fn bind_default(earlier: Option<NonZeroU16>) -> Result<TcpListener> {
    let on = |port| listen_ungranted((Ipv4Addr::LOCALHOST, port).into()).map(|(listener, ..)| listener);
    let anywhere = |error: io::Error| match error.kind() {
        ErrorKind::AddrInUse => on(0),
        _ => Err(error),
    };
    let again = || bind_again((Ipv4Addr::LOCALHOST, 0).into(), earlier);
    let bind = || again().map_or_else(|| on(DEFAULT_GATEWAY_PORT).or_else(anywhere), Ok);
    listeners::door("--gateway", None, bind).context("open the gateway")
}
