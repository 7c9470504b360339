//! The query that goes upstream, and what is believed of the reply.

use std::net::IpAddr;

use hickory_proto::op::{Edns, Header, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::HTTPS;
use hickory_proto::rr::rdata::svcb::{SvcParamKey, SvcParamValue};
use hickory_proto::rr::{DNSClass, RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use crate::limits::{MAX_ALIASES, MAX_TTL_SECONDS, UPSTREAM_UDP_BYTES};
use crate::name::Name;

/// A query with a random id, and nothing of the guest's but its name, in lower case, and its type.
pub struct Asked {
    id: u16,
    question: Query,
    pub bytes: Vec<u8>,
}

pub enum Heard {
    /// It is not the reply to this query.
    Stray,
    Truncated,
    /// What a server that knows no EDNS says to it.
    Puzzled,
    Failed,
    Reply(Box<Reply>),
}

pub struct Reply {
    /// `NoError` or `NXDomain`.
    pub code: ResponseCode,
    pub aliases: Vec<Name>,
    /// The CNAMEs in their order, and then the records that were asked for, of the name that they end at.
    pub answers: Vec<Record>,
    /// Says how long the lack of an answer may be cached.
    pub authority: Option<Record>,
}

impl Asked {
    pub fn new(question: &Query, with_edns: bool) -> Option<Self> {
        let question = Query::query(question.name.to_lowercase(), question.query_type);
        let mut message = Message::query();
        message.metadata.recursion_desired = true;
        message.add_query(question.clone());
        if with_edns {
            message.edns.insert(Edns::new()).set_max_payload(UPSTREAM_UDP_BYTES);
        }
        Some(Self { id: message.metadata.id, question, bytes: message.to_vec().ok()? })
    }

    pub fn hear(&self, bytes: &[u8]) -> Heard {
        let mut decoder = BinDecoder::new(bytes);
        let Ok(Header { metadata, counts }) = Header::read(&mut decoder) else { return Heard::Stray };
        let is_ours = metadata.id == self.id
            && (metadata.message_type, metadata.op_code) == (MessageType::Response, OpCode::Query);
        let has_question = counts.queries == 1 && Query::read(&mut decoder).is_ok_and(|q| q == self.question);
        let code = metadata.response_code;
        let is_answer = matches!(code, ResponseCode::NoError | ResponseCode::NXDomain);
        // An error need not repeat the question.
        if !is_ours || !(has_question || counts.queries == 0 && (!is_answer || metadata.truncation)) {
            return Heard::Stray;
        } else if metadata.truncation {
            return Heard::Truncated;
        } else if matches!(code, ResponseCode::FormErr | ResponseCode::NotImp) {
            return Heard::Puzzled;
        } else if !is_answer {
            return Heard::Failed;
        }
        let mut section = |count: u16| {
            Message::read_records(&mut decoder, count.into(), false, OpCode::Query)
                .map(|(records, ..)| records)
        };
        let Ok(answers) = section(counts.answers) else { return Heard::Puzzled };
        let mut authorities = section(counts.authorities).into_iter().flatten();
        let authority = authorities.find(|record| record.record_type() == RecordType::SOA);
        self.follow(code, answers, authority).map(Box::new).map_or(Heard::Failed, Heard::Reply)
    }

    /// Fails for a chain that is too long, as a loop is.
    fn follow(
        &self,
        code: ResponseCode,
        mut records: Vec<Record>,
        authority: Option<Record>,
    ) -> Option<Reply> {
        records.retain_mut(|record| record.dns_class == DNSClass::IN && withhold_ech(&mut record.data));
        for record in &mut records {
            // RFC 2181, 8. No guest is to cache an address for longer than it stays open.
            record.ttl = if record.ttl > i32::MAX as u32 { 0 } else { record.ttl.min(MAX_TTL_SECONDS) };
        }
        let (mut owner, mut aliases, mut answers) = (self.question.name.clone(), Vec::new(), Vec::new());
        while let Some((record, next)) = records.iter().find_map(|record| match &record.data {
            RData::CNAME(next) if record.name == owner => Some((record, next.0.clone())),
            _ => None,
        }) {
            if aliases.len() == MAX_ALIASES {
                return None;
            }
            aliases.push(Name::from_labels(&next));
            answers.push(record.clone());
            owner = next;
        }
        let wanted = self.question.query_type;
        let is_wanted = |record: &Record| record.record_type() == wanted || wanted == RecordType::ANY;
        if code == ResponseCode::NoError {
            answers.extend(records.into_iter().filter(|record| record.name == owner && is_wanted(record)));
        }
        let authority = authority.filter(|_| answers.len() == aliases.len());
        Some(Reply { code, aliases, answers, authority })
    }
}

/// With the keys of Encrypted Client Hello, a browser would show another name than the one that is allowed. False
/// if the record is of no use without them (RFC 9460, 8).
fn withhold_ech(data: &mut RData) -> bool {
    let (RData::SVCB(service) | RData::HTTPS(HTTPS(service))) = data else { return true };
    service.svc_params.retain(|(key, _)| *key != SvcParamKey::EchConfigList);
    !service.svc_params.iter().any(|(_, value)| {
        matches!(value, SvcParamValue::Mandatory(keys) if keys.0.contains(&SvcParamKey::EchConfigList))
    })
}

impl Reply {
    /// Each with its TTL.
    pub fn addresses(&self) -> impl Iterator<Item = (IpAddr, u32)> {
        self.answers.iter().filter_map(|record| Some((record.data.ip_addr()?, record.ttl)))
    }
}
