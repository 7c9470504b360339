//! A sandbox's own ports on the gateway's address: `proxy_port` and `http_port`. They close with its guest.

use std::net::{SocketAddr, TcpListener};

use ringway_http::Door;
use ringway_proxy::{Guest, OwnPort};
use serde::Serialize;

use super::Sandbox;
use crate::error::{Context, Result};
use crate::gateway::Gateway;
use crate::sandbox::listen_ungranted;

/// The guest's port that `http_port` leads to.
pub const HTTP_PORT: u16 = 8080;

#[derive(Clone, Copy, Default, Serialize)]
pub struct OwnPorts {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy_address: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_address: Option<SocketAddr>,
}

impl OwnPorts {
    pub(super) async fn open(gateway: &Gateway, sandbox: &Sandbox, guest: &Guest) -> Result<Self> {
        let door = |port| Door::Own { id: sandbox.id.as_str().into(), place: guest.place(), port };
        let mut ports = Self::default();
        if sandbox.spec.proxy_port {
            let (listener, _claim, address) = bind_beside(gateway.address)?;
            gateway.web.listen(listener, door(None)).await?;
            ports.proxy_address = Some(address);
        }
        if sandbox.spec.http_port {
            let (listener, _claim, address) = bind_beside(gateway.address)?;
            // Raw bytes could not be asked for a credential.
            if sandbox.spec.secure_access {
                gateway.web.listen(listener, door(Some(HTTP_PORT))).await?;
            } else {
                guest.forward(listener, HTTP_PORT).await?;
            }
            ports.http_address = Some(address);
        }
        Ok(ports)
    }
}

fn bind_beside(mut address: SocketAddr) -> Result<(TcpListener, OwnPort, SocketAddr)> {
    address.set_port(0);
    listen_ungranted(address).context(format_args!("listen on {}", address.ip()))
}
