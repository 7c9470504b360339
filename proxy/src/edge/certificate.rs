//! The gateway's certificate and key, and their renewal.

use std::fmt;
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use rustls::crypto::ring;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, ServerConfig};

use super::limits::MAX_PEM_BYTES;
use super::pem::sections;

pub(super) const ALPN_HTTP2: &[u8] = b"h2";

/// It names the file that is at fault, and never quotes it.
#[derive(Clone, Debug, Hash, thiserror::Error)]
#[error("{}: {fault}", file.display())]
pub struct TlsError {
    file: PathBuf,
    fault: String,
}

impl TlsError {
    fn new(file: &Path, fault: impl fmt::Display) -> Self {
        Self { file: file.into(), fault: fault.to_string() }
    }
}

/// What a TLS listener presents. Clones share one certificate.
#[derive(Clone)]
pub struct Tls {
    pub(super) config: Arc<ServerConfig>,
    identity: Arc<Identity>,
}

struct Identity {
    files: Files,
    current: ArcSwap<CertifiedKey>,
    /// A hash of what the last look at the files found, good or bad.
    last_seen: AtomicU64,
}

impl Tls {
    /// `cert` is a PEM chain, leaf first. `key` is an RSA, ECDSA or Ed25519 key in PEM: PKCS #8, PKCS #1 or SEC1.
    /// They may be one file.
    pub fn load(cert: &Path, key: &Path) -> Result<Self, TlsError> {
        let files = Files { cert: cert.into(), key: key.into() };
        let contents = files.read();
        let last_seen = AtomicU64::new(hash(&contents));
        let current = ArcSwap::from_pointee(files.parse(&contents?)?);
        let identity = Arc::new(Identity { files, current, last_seen });

        let unusable = |error| TlsError::new(cert, format_args!("TLS cannot be set up: {error}"));
        #[allow(deprecated, reason = "rustls warns that `ring` has no post-quantum key exchange")]
        let provider = Arc::new(ring::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_no_client_auth()
            .with_cert_resolver(identity.clone());
        config.alpn_protocols = vec![ALPN_HTTP2.into(), b"http/1.1".into(), b"http/1.0".into()];
        // With tickets, a session resumes on any core and costs us no memory.
        config.ticketer = ring::Ticketer::new().map_err(unusable)?;
        Ok(Self { config: Arc::new(config), identity })
    }

    /// Reads the files, and says whether new handshakes now get another certificate. A pair that is bad, or does
    /// not match, leaves the old one in use, and is an error only the first time that it is seen.
    pub fn reload_if_changed(&self) -> Result<bool, TlsError> {
        let Identity { files, current, last_seen } = &*self.identity;
        let contents = files.read();
        let seen = hash(&contents);
        if last_seen.swap(seen, Ordering::Relaxed) == seen {
            return Ok(false);
        }
        current.store(Arc::new(files.parse(&contents?)?));
        Ok(true)
    }
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.cert.fmt(formatter)
    }
}

struct Files {
    cert: PathBuf,
    key: PathBuf,
}

impl Files {
    fn read(&self) -> Result<[Vec<u8>; 2], TlsError> {
        Ok([read(&self.cert)?, read(&self.key)?])
    }

    fn parse(&self, [cert, key]: &[Vec<u8>; 2]) -> Result<CertifiedKey, TlsError> {
        let bad_cert = |fault: &str| TlsError::new(&self.cert, fault);
        let bad_key = |fault: &str| TlsError::new(&self.key, fault);
        let cert = sections(cert).map_err(|fault| TlsError::new(&self.cert, fault))?;
        let key = sections(key).map_err(|fault| TlsError::new(&self.key, fault))?;
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(cert.as_bytes()).collect();
        let chain = chain.map_err(|_| bad_cert("its PEM is damaged or cut short"))?;
        if chain.is_empty() {
            return Err(bad_cert("it holds no certificate in PEM form"));
        }
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|error| match error {
            pem::Error::NoItemsFound => bad_key("it holds no unencrypted private key in PEM form"),
            _ => bad_key("its PEM is damaged or cut short"),
        })?;
        let key = ring::sign::any_supported_type(&key).map_err(|_| {
            bad_key("the key is not RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519")
        })?;
        let pair = CertifiedKey::new(chain, key);
        match pair.keys_match() {
            Ok(()) => Ok(pair),
            Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => Err(bad_key(&format!(
                "the key does not belong to the first certificate in {}",
                self.cert.display()
            ))),
            Err(error) => Err(bad_cert(&format!("its first certificate is not usable X.509 v3 ({error})"))),
        }
    }
}

fn read(path: &Path) -> Result<Vec<u8>, TlsError> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_PEM_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 <= MAX_PEM_BYTES => Ok(bytes),
        Ok(_) => Err(TlsError::new(path, format_args!("it is larger than {MAX_PEM_BYTES} bytes"))),
        Err(error) => Err(TlsError::new(path, format_args!("it cannot be read: {error}"))),
    }
}

fn hash(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
