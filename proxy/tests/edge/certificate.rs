//! Loading and renewing the certificate.

use std::path::Path;
use std::process::Command;

use ringway_proxy::Tls;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::version::{TLS12, TLS13};

use crate::app::Peer;
use crate::client::handshake;
use crate::rig::{Rig, bind, run, write_certificate};

fn openssl(folder: &Path, arguments: &str) {
    let output = Command::new("openssl").args(arguments.split(' ')).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "openssl {arguments}: {}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn chains_and_every_usual_kind_of_key_are_served() {
    if Command::new("openssl").arg("version").output().is_err() {
        assert!(std::env::var_os("CI").is_none(), "openssl is not installed");
        return eprintln!("NOT RUN: openssl is not installed");
    }
    run(async {
        let rig = Rig::new().await;
        let folder = rig.folder.path();
        let read = |name: &str| std::fs::read_to_string(folder.join(name)).unwrap();
        std::fs::write(folder.join("bare.cnf"), "[req]\ndistinguished_name=name\n[name]\n").unwrap();
        let issue = "req -config bare.cnf -x509 -days 2";
        let authority = "-newkey ed25519 -nodes -addext basicConstraints=critical,CA:TRUE";
        openssl(folder, &format!("{issue} {authority} -subj /CN=root -keyout root.key -out root.pem"));
        let by_root = "-CA root.pem -CAkey root.key";
        openssl(folder, &format!("{issue} {authority} {by_root} -subj /CN=middle -keyout m.key -out m.pem"));
        let root = CertificateDer::from_pem_file(folder.join("root.pem")).unwrap();

        for (make_key, label) in [
            ("genrsa -traditional -out leaf.key 2048", "BEGIN RSA PRIVATE KEY"),
            ("genpkey -algorithm RSA -out leaf.key", "BEGIN PRIVATE KEY"),
            ("ecparam -genkey -name prime256v1 -out leaf.key", "BEGIN EC PRIVATE KEY"),
            ("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -out leaf.key", "BEGIN PRIVATE KEY"),
            ("genpkey -algorithm ed25519 -out leaf.key", "BEGIN PRIVATE KEY"),
        ] {
            openssl(folder, make_key);
            assert!(read("leaf.key").contains(label));
            let name = "-subj /CN=leaf -addext subjectAltName=DNS:localhost";
            openssl(folder, &format!("{issue} {name} -key leaf.key -CA m.pem -CAkey m.key -out leaf.pem"));
            let all = folder.join("all.pem");
            std::fs::write(&all, read("leaf.pem") + &read("m.pem") + &read("leaf.key")).unwrap();
            let (listener, address) = bind();
            rig.web.listen_tls(listener, Tls::load(&all, &all).unwrap()).await.unwrap();
            for version in [&TLS12, &TLS13] {
                let stream = handshake(address, &root, version, &[]).await.expect(make_key);
                assert_eq!(stream.get_ref().1.peer_certificates().unwrap().len(), 2);
            }
        }
    });
}

#[test]
fn a_bad_file_is_named() {
    let (folder, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    write_certificate(folder.path());
    write_certificate(other.path());
    let [cert, key, missing, cut] =
        ["cert.pem", "key.pem", "missing", "cut"].map(|it| folder.path().join(it));
    std::fs::write(&cut, &std::fs::read(&cert).unwrap()[..200]).unwrap();
    let foreign = other.path().join("key.pem");
    for (cert, key, culprit, fault) in [
        (&missing, &key, &missing, "cannot be read"),
        (&cert, &missing, &missing, "cannot be read"),
        (&key, &cert, &key, "no certificate"),
        (&cert, &cert, &cert, "no unencrypted private key"),
        (&cut, &key, &cut, "cut short"),
        (&cert, &foreign, &foreign, "does not belong"),
    ] {
        let error = Tls::load(cert, key).err().unwrap().to_string();
        assert!(error.starts_with(culprit.to_str().unwrap()) && error.contains(fault), "{error}");
    }
}

#[test]
fn a_renewal_takes_effect_once_both_files_match_and_spares_open_connections() {
    run(async {
        let (rig, fresh) = (Rig::new().await, tempfile::tempdir().unwrap());
        let mut open = Peer::new(rig.tls_stream("http/1.1").await);
        let renewed = write_certificate(fresh.path());
        let install = |name| std::fs::copy(fresh.path().join(name), rig.folder.path().join(name)).unwrap();
        assert!(!rig.tls.reload_if_changed().unwrap());

        install("cert.pem");
        assert!(rig.tls.reload_if_changed().unwrap_err().to_string().contains("does not belong"));
        assert!(!rig.tls.reload_if_changed().unwrap(), "a fault is reported once");
        handshake(rig.secure, &rig.certificate, &TLS13, &[]).await.unwrap();

        install("key.pem");
        assert!(rig.tls.reload_if_changed().unwrap());
        handshake(rig.secure, &renewed, &TLS13, &[]).await.unwrap();
        assert!(handshake(rig.secure, &rig.certificate, &TLS13, &[]).await.is_err());
        open.send("GET /status.ok HTTP/1.1\r\nHost: localhost\r\n\r\n").await;
        assert!(open.head().await.starts_with("HTTP/1.1 200"));
    });
}
