//! An HTTP server, what to ask it, and what it must answer.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use http::uri::Authority;
use http::{HeaderName, HeaderValue, Uri};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::deadline::name_stall;
use crate::lanes::tls::Certificate;
use crate::protocol::dial;
use crate::web::HOST;

/// Where the usual distributions keep the authorities that they trust.
const SYSTEM_ROOTS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
/// A request's head then fits one HTTP/2 frame.
const MAX_REQUEST_BYTES: usize = 8 << 10;

#[derive(Clone)]
pub struct Site {
    pub address: SocketAddr,
    pub host: String,
    /// `None` for the app, which is asked for serials and whose bodies are known.
    pub path: Option<String>,
    /// With names in lower case.
    pub fields: Vec<(String, String)>,
    /// `None` admits any 2xx.
    pub status: Option<u16>,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
}

fn provider() -> CryptoProvider {
    #[allow(deprecated, reason = "rustls warns that `ring` has no post-quantum key exchange")]
    ring::default_provider()
}

fn usual_fields() -> Vec<(String, String)> {
    vec![("user-agent".into(), "ringway-perf".into()), ("accept".into(), "*/*".into())]
}

impl Site {
    /// The app behind a lane's TLS listener. One cipher is offered, so that all lanes do the same work.
    pub fn app(address: SocketAddr, certificate: &Certificate) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(certificate.der.clone().into())?;
        let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        let one_cipher = CryptoProvider { cipher_suites, ..provider() };
        let settings = ClientConfig::builder_with_provider(one_cipher.into())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let tls = Some((settings.into(), HOST.try_into()?));
        Ok(Self { address, host: HOST.into(), path: None, fields: usual_fields(), status: Some(200), tls })
    }

    /// Each of `headers` is `Name: value`. One for `Host` also sets the name that TLS asks for and checks.
    pub fn at(url: &str, headers: &[String], ca_file: Option<&Path>, status: Option<u16>) -> Result<Self> {
        let url: Uri = url.parse().context("--url is not a URL")?;
        let (is_tls, authority) = match (url.scheme_str(), url.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority)) => (scheme == "https", authority),
            _ => bail!("--url must start with http:// or https://"),
        };
        ensure!(!authority.as_str().contains('@'), "give credentials with --header, not in --url");
        let mut fields = headers.iter().map(|header| parse_field(header)).collect::<Result<Vec<_>>>()?;
        let host = fields.extract_if(.., |(name, _)| name == "host").last();
        let host = host.map_or_else(|| authority.to_string(), |(_, value)| value);
        for usual in usual_fields() {
            if fields.iter().all(|(name, _)| *name != usual.0) {
                fields.push(usual);
            }
        }
        let path = url.query().map_or_else(|| url.path().into(), |query| format!("{}?{query}", url.path()));
        let field_bytes: usize = fields.iter().map(|(name, value)| name.len() + value.len() + 8).sum();
        ensure!(host.len() + path.len() + field_bytes <= MAX_REQUEST_BYTES, "the request is over 8 KiB");
        let mut tls = None;
        if is_tls {
            let name: Authority = host.parse().context("the Host header is not a host")?;
            tls = Some((trusting(ca_file)?.into(), bare_host(&name).to_owned().try_into()?));
        }
        let has_port = authority.as_str() != authority.host();
        let port = if has_port { authority.port_u16() } else { Some(if is_tls { 443 } else { 80 }) };
        let address = reach((bare_host(authority), port.context("--url has a bad port")?))?;
        Ok(Self { address, host, path: Some(path), fields, status, tls })
    }

    /// The same site, for a client that offers these protocols in its handshake.
    pub fn offering(&self, protocols: &[&str]) -> Self {
        let mut site = self.clone();
        if let Some((settings, _)) = &mut site.tls {
            Arc::make_mut(settings).alpn_protocols = protocols.iter().map(|&name| name.into()).collect();
        }
        site
    }

    pub fn start_tls(&self) -> Result<Option<ClientConnection>> {
        let start = |(settings, name)| ClientConnection::new(settings, name);
        Ok(self.tls.clone().map(start).transpose()?)
    }

    /// Whether a handshake that offers HTTP/2 ends in it.
    pub fn chooses_http2(&self) -> Result<bool> {
        let Some(mut tls) = self.offering(&["h2", "http/1.1"]).start_tls()? else { return Ok(false) };
        tls.complete_io(&mut dial(self.address)?).map_err(name_stall).context("TLS")?;
        Ok(tls.alpn_protocol() == Some(b"h2"))
    }

    pub fn check_status(&self, status: u16) -> Result<()> {
        ensure!(self.status.map_or(status / 100 == 2, |expected| status == expected), "status {status}");
        Ok(())
    }
}

/// The first of a name's addresses that takes a connection.
pub fn reach(name: impl ToSocketAddrs) -> Result<SocketAddr> {
    let mut outcome = Err(anyhow::anyhow!("the name has no address"));
    for address in name.to_socket_addrs().context("resolving the address")? {
        outcome = outcome.or_else(|_| dial(address).map(|_| address));
    }
    outcome
}

fn bare_host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}

fn parse_field(header: &str) -> Result<(String, String)> {
    let (name, value) = header.split_once(':').context("a --header must be `Name: value`")?;
    let name: HeaderName = name.parse().context("a --header has a bad name")?;
    HeaderValue::from_str(value).with_context(|| format!("--header {name} has a bad value"))?;
    Ok((name.to_string(), value.trim().to_owned()))
}

fn trusting(ca_file: Option<&Path>) -> Result<ClientConfig> {
    let path = ca_file.or_else(|| SYSTEM_ROOTS.iter().map(Path::new).find(|path| path.exists()));
    let path = path.context("this machine has no list of authorities: name one with --ca-file")?;
    let certificates = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates.with_context(|| format!("reading {}", path.display()))?);
    ensure!(!roots.is_empty(), "{} holds no certificate", path.display());
    let settings = ClientConfig::builder_with_provider(provider().into());
    Ok(settings.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
}
