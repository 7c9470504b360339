//! What becomes of one request: it is checked, routed and authorised, in that order.

use std::time::SystemTime;

use crate::access::{Gate, Grant, link};
use crate::answer::{Answer, Manner};
use crate::body::Body;
use crate::exchange::{Exchange, Passage};
use crate::head::{Request, with_request};
use crate::record::Record;
use crate::refusal::{Refusal, quote};
use crate::route::{self, Caller, Door, Found, Naming, Route};
use crate::site::{Backend, Policy, Sites};
use crate::view::{Client, View};

pub struct Context<'a> {
    pub policy: &'a Policy,
    pub sites: &'a dyn Sites,
    pub now: SystemTime,
    pub keeps_records: bool,
}

pub enum Verdict {
    Answer(Box<Answer>),
    Pass(Box<Exchange>),
    /// A call for the API itself, which came by its door.
    NotOurs,
}

impl Context<'_> {
    fn record(&self, caller: &Caller) -> Option<Box<Record>> {
        self.keeps_records.then(|| Box::new(Record::new(self.now, caller.address.to_canonical())))
    }

    /// The answer to a client whose request cannot be read. Its connection ends.
    pub fn turn_away(&self, caller: &Caller, refusal: Refusal) -> Answer {
        Answer::refuse(refusal, Manner::default()).recorded(self.record(caller))
    }
}

/// Decides on the request whose head is the first `head_bytes` of `bytes`. The verdict takes the rest with it.
pub fn admit(bytes: &[u8], head_bytes: usize, caller: &Caller, context: &Context<'_>) -> Verdict {
    let (head, rest) = bytes.split_at(head_bytes);
    with_request(head, |request| {
        let mut record = context.record(caller);
        record.iter_mut().for_each(|record| record.note_request(request.method, request.target));
        let mut answer = match decide(request, caller, context, &mut record) {
            Ok(Verdict::Pass(exchange)) => return exchange.begin(rest, record),
            Ok(Verdict::NotOurs) => return Verdict::NotOurs,
            Ok(Verdict::Answer(answer)) => *answer,
            Err(refusal) => Answer::refuse(refusal, request.manner()),
        };
        // The connection goes on only if we know where the next request starts.
        let body = request.host().and(request.check_target()).and_then(|()| request.body());
        match body.ok().and_then(|mut body| body.feed(rest, |_| {}).ok().filter(|_| body.is_done())) {
            Some(body_bytes) if !request.upgrades() || rest.is_empty() => {
                answer.following = rest[body_bytes..].into()
            }
            _ => answer.manner.keeps_alive = false,
        }
        Verdict::Answer(Box::new(answer.recorded(record)))
    })
    .unwrap_or_else(|refusal| Verdict::Answer(Box::new(context.turn_away(caller, refusal))))
}

fn decide(
    request: &Request<'_>,
    caller: &Caller,
    context: &Context<'_>,
    record: &mut Option<Box<Record>>,
) -> Result<Verdict, Refusal> {
    if matches!(caller.door, Door::Api { .. }) && !route::is_expose(request.target.as_bytes()) {
        return Ok(Verdict::NotOurs);
    }
    request.check_target()?;
    let (host, body, manner) = (request.host()?, request.body()?, request.manner());
    let route = match route::find(request, host, &caller.door, &context.policy.domain)? {
        Found::Route(route) => route,
        Found::Health => return Ok(Verdict::Answer(Box::new(Answer::health(manner)))),
    };
    let client = Client::new(request, host, caller, context.policy);
    if let Some(record) = record {
        (record.client, record.sandbox, record.port) =
            (client.address, Some(quote(&route.id).into()), Some(route.port));
    }
    let site = context.sites.find(&route.id).ok_or_else(|| Refusal::unknown_sandbox(&route.id))?;
    if matches!(caller.door, Door::Own { place, .. } if site.backend != Backend::Guest(place)) {
        // The door may belong to an earlier sandbox of that name, or to one that is still starting.
        return Err(if site.backend == Backend::Starting {
            Refusal::not_connected()
        } else {
            Refusal::deleted()
        });
    }
    let gate = Gate { request, site, context, client: &client };
    let grant = gate.check(&route)?;
    pass(&gate, &route, grant, host, body, manner)
}

/// Sends a visitor who may come in to the app, or first to a better URL.
fn pass(
    gate: &Gate<'_>,
    route: &Route<'_>,
    grant: Grant<'_>,
    host: &str,
    body: Body,
    manner: Manner,
) -> Result<Verdict, Refusal> {
    let rest = grant.after_signature.unwrap_or(route.rest);
    let view = view(gate, route, rest);
    let cookie = grant.link.filter(|_| route.naming == Naming::Host).map(|link| link.cookie(view.is_https));
    if manner.wants_page && (manner.is_get || manner.is_head) && !gate.request.upgrades() {
        if let Some(cookie) = cookie {
            // The page's scripts could read a token that stayed in the address bar.
            let answer = Answer::redirect(view.relative_url(&link::without_token(rest)), manner);
            return Ok(Verdict::Answer(Box::new(answer.with("Set-Cookie", cookie))));
        }
        if !route.prefix.is_empty() && !rest.starts_with('/') {
            // Without the slash, relative links would leave the prefix.
            return Ok(Verdict::Answer(Box::new(Answer::redirect(
                format!("{}/{rest}", view.prefix),
                manner,
            ))));
        }
    }
    let place = match gate.site.backend {
        Backend::Guest(place) => place,
        Backend::Starting => return Err(Refusal::not_connected()),
        Backend::Mock => return Err(Refusal::mock()),
    };
    let kept_prefix = if gate.site.options.keep_prefix { route.prefix } else { "" };
    let passage = Passage { gate, host, kept_prefix, rest, view, cookie, knows_ports: grant.is_whole };
    Ok(Verdict::Pass(Box::new(Exchange::new(place, passage, body, manner))))
}

/// `rest` is what the route leaves of the target.
fn view(gate: &Gate<'_>, route: &Route<'_>, rest: &str) -> View {
    let (client, port) = (gate.client, route.port);
    let shown_host = if gate.site.options.rewrite_host || client.host.is_empty() {
        Some(format!("localhost:{port}"))
    } else if route.signature.is_some() && route.naming == Naming::Host {
        let parent = client.host.find('.').map_or("", |dot| &client.host[dot..]);
        Some(format!("{}-{port}{parent}", route.id))
    } else {
        None
    };
    let target = gate.request.target;
    View {
        is_https: client.is_https,
        host: client.host.into(),
        shown_host,
        prefix: [client.prefix, &target[..target.len() - rest.len()]].concat(),
        shown_prefix_bytes: client.prefix.len() + route.prefix.len(),
        port,
    }
}
