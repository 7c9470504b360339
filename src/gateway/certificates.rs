//! The TLS gateway's certificate, and its renewal.

use std::thread;

use ringway_proxy::Tls;

use crate::error::{Context, Error, Result};
use crate::limits::CERTIFICATE_POLL;
use crate::settings::TlsSettings;

pub(super) fn load(TlsSettings { cert, key, .. }: &TlsSettings) -> Result<Tls> {
    Tls::load(cert, key).map_err(|error| {
        Error::invalid(
            error.to_string(),
            "Give a certificate chain as `--tls-cert` and its private key as `--tls-key`, both in PEM.",
        )
    })
}

/// Watches the files for as long as the process lives, on a thread that a slow disk may block.
pub(super) fn keep_fresh(tls: Tls) -> Result<()> {
    let watch = move || {
        loop {
            thread::sleep(CERTIFICATE_POLL);
            match tls.reload_if_changed() {
                Ok(true) => tracing::info!("the TLS certificate is reloaded"),
                Ok(false) => {}
                Err(error) => tracing::warn!("the old TLS certificate stays in use: {error}"),
            }
        }
    };
    thread::Builder::new().name("ringway-tls".into()).spawn(watch).map(drop).context("watch the certificate")
}
