//! Two sandboxes, and a carrier that moves an exchange's bytes as the relay does.

use std::net::Ipv4Addr;
use std::time::{Duration, UNIX_EPOCH};

use ringway_http::*;

pub const NOW: u64 = 1_900_000_000;

pub struct Bench {
    /// `my-app` and `other`.
    pub sites: [Site; 2],
    pub policy: Policy,
    pub caller: Caller,
}

impl Bench {
    pub fn new(options: SiteOptions) -> Self {
        let backend = Backend::Guest(Place { core: 0, guest: 0 });
        let sites = [("my-app", "the-token"), ("other", "its-token")];
        let address = Ipv4Addr::LOCALHOST.into();
        Self {
            sites: sites.map(|(id, token)| Site::new(id, token, options, backend)),
            policy: Policy::default(),
            caller: Caller { address, door: Door::Gateway, is_tls: false, is_http2: false },
        }
    }

    pub fn open() -> Self {
        Self::new(SiteOptions::default())
    }

    pub fn secure() -> Self {
        Self::new(SiteOptions { secure_access: true, ..SiteOptions::default() })
    }

    /// `None` if the head is not whole.
    pub fn admit(&self, bytes: &[u8]) -> Option<Result<Box<Exchange>, Answer>> {
        let now = UNIX_EPOCH + Duration::from_secs(NOW);
        let context = Context { policy: &self.policy, sites: &self.sites, now, keeps_records: true };
        Some(
            match head::request_end(bytes, 0)
                .transpose()?
                .map(|end| admit(bytes, end, &self.caller, &context))
            {
                Ok(Verdict::Pass(exchange)) => Ok(exchange),
                Ok(Verdict::Answer(answer)) => Err(*answer),
                Ok(Verdict::NotOurs) => panic!("the gateway serves every request"),
                Err(refusal) => Err(context.turn_away(&self.caller, refusal)),
            },
        )
    }

    /// `fields` are whole lines.
    pub fn request(&self, start: &str, host: &str, fields: &str) -> Result<Box<Exchange>, u16> {
        let head = format!("{start} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n");
        self.admit(head.as_bytes()).unwrap().map_err(|answer| answer.status)
    }

    /// The head that the app sees, or our own status.
    pub fn seen(&self, start: &str, host: &str, fields: &str) -> Result<String, u16> {
        self.request(start, host, fields).map(|it| String::from_utf8(it.outgoing().to_vec()).unwrap())
    }
}

pub fn field<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

/// What the app gets while the client sends `bytes`, `step` at a time.
pub fn upload(exchange: &mut Exchange, mut bytes: &[u8], step: usize) -> Vec<u8> {
    let mut output = Vec::new();
    loop {
        output.extend(exchange.outgoing());
        exchange.consume_outgoing(exchange.outgoing().len());
        let most = bytes.len().min(step);
        match exchange.request_want() {
            Want::Run(run) if most > 0 => {
                let run = bytes.split_off(..run.min(most as u64) as usize).unwrap();
                exchange.pass_request(run.len());
                output.extend(run);
            }
            Want::Copy(copy) if most > 0 => exchange.read_request(bytes.split_off(..copy.min(most)).unwrap()),
            _ => return output,
        }
    }
}

/// What the client gets while the app sends `bytes`, `step` at a time.
pub fn download(exchange: &mut Exchange, mut bytes: &[u8], step: usize) -> Vec<u8> {
    let mut output = Vec::new();
    while let piece @ [_, ..] = &bytes[..bytes.len().min(step)] {
        let taken = match exchange.response_run().min(piece.len() as u64) as usize {
            0 => exchange.read_response(piece, &mut output),
            run => {
                exchange.pass_response(run);
                output.extend(&piece[..run]);
                run
            }
        };
        assert!(taken > 0, "the relay would spin");
        bytes = &bytes[taken..];
    }
    output
}
