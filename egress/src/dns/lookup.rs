//! One query, from the guest's bytes to those of its answer.

use std::net::{Ipv4Addr, Ipv6Addr};

use hickory_proto::op::{Query, ResponseCode};
use hickory_proto::rr::{DNSClass, RData, Record, RecordType};

use super::query::Request;
use super::reply::Reply;
use super::{Framing, upstream};
use crate::egress::Egress;
use crate::limits::{LOOKUP_TIMEOUT, MIN_TTL_SECONDS};
use crate::memory::Chain;
use crate::name::{HOST_NAME, Name};

pub async fn answer(egress: &Egress, message: Vec<u8>, framing: Framing) -> Option<Vec<u8>> {
    let request = Request::parse(&message, framing)?;
    drop(message);
    let outcome = match &request.question {
        Ok(_) if request.has_newer_edns => Err(ResponseCode::BADVERS),
        Ok(question) => resolve(egress, question).await,
        Err(code) => Err(*code),
    };
    match outcome {
        Ok(reply) => request.answer(reply.code, &reply.answers, reply.authority.as_ref()),
        Err(code) => request.answer(code, &[], None),
    }
}

/// A denied name does not exist: any other error would make a resolver give up its search list, or try again.
/// With no SOA, that is not cached, so a new rule works at once.
async fn resolve(egress: &Egress, question: &Query) -> Result<Reply, ResponseCode> {
    let mut chain = Chain { name: Name::from_labels(&question.name), aliases: Vec::new() };
    if chain.name.is_localhost() || chain.name.as_str() == HOST_NAME {
        return Ok(loopback(question, &chain.name));
    } else if !egress.may_resolve(&chain) {
        return Err(ResponseCode::NXDomain);
    }
    // OPT, and TKEY to MAILA, which include the zone transfers, are no records of a name (RFC 6895, 3.1).
    if question.query_class != DNSClass::IN || matches!(question.query_type.into(), 0u16 | 41 | 249..=254) {
        return Err(ResponseCode::NotImp);
    }

    let asking = async {
        let lookups = &egress.quota.lookups;
        if lookups.available_permits() == 0 {
            egress.deny_for_cap("DNS lookups at once");
        }
        let _slot = lookups.acquire().await.ok()?;
        upstream::ask(&egress.authority.resolver.servers, question).await
    };
    let reply = tokio::time::timeout(LOOKUP_TIMEOUT, asking).await;
    let mut reply = reply.ok().flatten().ok_or(ResponseCode::ServFail)?;

    chain.aliases = std::mem::take(&mut reply.aliases);
    if !egress.may_resolve(&chain) {
        return Err(ResponseCode::NXDomain);
    }
    // Most names lack some other type of record, and a resolver does not search on for that.
    let lacks_address = question.query_type == RecordType::A && reply.addresses().next().is_none();
    if lacks_address || reply.code == ResponseCode::NXDomain {
        egress.note_missing(&chain.name);
    }
    egress.remember(chain, reply.addresses());
    Ok(reply)
}

/// Host ports are at `127.0.0.1`, so the host's name has no other address.
fn loopback(question: &Query, name: &Name) -> Reply {
    let data = match question.query_type {
        RecordType::A => Some(RData::A(Ipv4Addr::LOCALHOST.into())),
        RecordType::AAAA if name.is_localhost() => Some(RData::AAAA(Ipv6Addr::LOCALHOST.into())),
        _ => None,
    };
    let record = data.map(|data| Record::from_rdata(question.name.clone(), MIN_TTL_SECONDS, data));
    Reply {
        code: ResponseCode::NoError,
        aliases: Vec::new(),
        answers: Vec::from_iter(record),
        authority: None,
    }
}
