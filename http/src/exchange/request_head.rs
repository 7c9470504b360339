//! A request's head, as the app sees it. Fields keep their case and their order.

use std::io::Write;

use crate::access::{Gate, link};
use crate::field::{self, Name};
use crate::view::View;

/// Room for what we add to a head, and for a small body.
const SPARE_BYTES: usize = 256;

/// A request that has been let in.
pub(crate) struct Passage<'a> {
    pub(crate) gate: &'a Gate<'a>,
    /// As it came to us. The view has the one that a trusted proxy was asked for.
    pub(crate) host: &'a str,
    /// The app's target is these two.
    pub(crate) kept_prefix: &'a str,
    pub(crate) rest: &'a str,
    pub(crate) view: View,
    /// To set with the answer.
    pub(crate) cookie: Option<String>,
    pub(crate) knows_ports: bool,
}

impl Passage<'_> {
    pub(super) fn head(&self) -> Vec<u8> {
        let request = self.gate.request;
        let field_bytes: usize =
            request.fields.iter().map(|(_, it)| it.name.len() + it.value.len() + 4).sum();
        let mut head = Vec::with_capacity(request.target.len() + field_bytes + SPARE_BYTES);

        let rest = link::without_token(self.rest);
        let needs_slash = self.kept_prefix.is_empty() && !rest.starts_with(['/', '*']);
        let version = if request.is_http10 { " HTTP/1.0\r\n" } else { " HTTP/1.1\r\n" };
        for part in
            [request.method, " ", self.kept_prefix, if needs_slash { "/" } else { "" }, &rest, version]
        {
            head.extend_from_slice(part.as_bytes());
        }
        self.write_fields(&mut head);
        self.write_forwarded(&mut head);
        if request.is_http10 {
            field::write(&mut head, "Connection", &[b"keep-alive"]);
        }
        head.extend_from_slice(b"\r\n");
        head
    }

    fn write_fields(&self, head: &mut Vec<u8>) {
        let (request, view) = (self.gate.request, &self.view);
        let (host, upgrades) =
            (view.shown_host.as_deref().unwrap_or(self.host).as_bytes(), request.upgrades());
        if !request.fields.has(Name::Host) {
            field::write(head, "Host", &[host]);
        }
        for (name, header) in request.fields.end_to_end() {
            let mut write = |value: &[u8]| field::write(head, header.name, &[value]);
            match name {
                Name::Host => write(host),
                Name::Origin | Name::Referer => write(&view.inward(header.value, self.gate.context.sites)),
                Name::Cookie => match link::without_cookie(header.value) {
                    kept if kept.is_empty() && !header.value.is_empty() => {}
                    kept => write(&kept),
                },
                Name::Te if request.fields.lists(Name::Te, "trailers") => write(b"trailers"),
                Name::Authorization if self.gate.owns(header.value) => {}
                Name::Upgrade if !upgrades => {}
                Name::Forwarded if !self.gate.client.is_trusted => {}
                Name::ForwardedFor | Name::ForwardedHost | Name::ForwardedProto | Name::ForwardedPrefix => {}
                Name::Te | Name::IngressTo | Name::SecureAccess | Name::ApiKey => {}
                _ => write(header.value),
            }
        }
        if upgrades {
            field::write(head, "Connection", &[b"Upgrade"]);
        }
    }

    fn write_forwarded(&self, head: &mut Vec<u8>) {
        let (client, view) = (self.gate.client, &self.view);
        head.extend_from_slice(b"X-Forwarded-For: ");
        for earlier in self.gate.request.fields.list(Name::ForwardedFor).filter(|_| client.is_trusted) {
            head.extend_from_slice(earlier);
            head.extend_from_slice(b", ");
        }
        // Writing to a vector cannot fail.
        let _ = write!(head, "{}\r\n", client.caller.address.to_canonical());
        // Apps compare this with `Origin`, so the two are mapped together.
        field::write(head, "X-Forwarded-Host", &[view.shown_host.as_ref().unwrap_or(&view.host).as_bytes()]);
        field::write(head, "X-Forwarded-Proto", &[view.scheme().as_bytes()]);
        if !view.prefix.is_empty() {
            field::write(head, "X-Forwarded-Prefix", &[view.shown_prefix().as_bytes()]);
        }
    }
}
