//! The one certificate that every TLS lane serves.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use tempfile::TempDir;

use crate::web::HOST;

/// Self-signed for [`HOST`], with an ECDSA P-256 key. The files are PEM, and go when this is dropped.
pub struct Certificate {
    /// For a client to trust.
    pub der: Vec<u8>,
    pub cert: PathBuf,
    pub key: PathBuf,
    /// Both in one file.
    pub combined: PathBuf,
    _folder: TempDir,
}

impl Certificate {
    pub fn new() -> Result<Self> {
        let made = rcgen::generate_simple_self_signed([HOST.to_owned()])?;
        let folder = TempDir::with_prefix("ringway-perf-")?;
        let [cert, key, combined] = ["cert.pem", "key.pem", "combined.pem"].map(|it| folder.path().join(it));
        let (cert_text, key_text) = (made.cert.pem(), made.signing_key.serialize_pem());
        fs::write(&cert, &cert_text)?;
        fs::write(&key, &key_text)?;
        fs::write(&combined, cert_text + &key_text)?;
        Ok(Self { der: made.cert.der().to_vec(), cert, key, combined, _folder: folder })
    }
}
