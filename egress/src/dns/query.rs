//! A guest's query, and the answer to it.

use hickory_proto::ProtoError;
use hickory_proto::op::{Header, HeaderCounts, Message, MessageType, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::{Name as WireName, Record};
use hickory_proto::serialize::binary::{BinDecodable, BinEncodable, BinEncoder};

use super::Framing;
use crate::limits::MAX_UDP_ANSWER_BYTES;

const HEADER_BYTES: usize = 12;
const OPT_BYTES: usize = 11;

/// The top bits of a pointer to an earlier name, and the first offset that it cannot hold (RFC 1035, 4.1.4).
const POINTER: u16 = 0xc000;
const POINTER_RANGE: usize = 0x4000;

/// All that is kept of a message. The rest of it goes nowhere.
pub struct Request {
    id: u16,
    op_code: OpCode,
    wants_recursion: bool,
    has_edns: bool,
    max_answer_bytes: u16,
    /// In the guest's letter case. If there is none to answer, the error that says why.
    pub question: Result<Query, ResponseCode>,
    pub has_newer_edns: bool,
}

impl Request {
    /// What has no header, or is itself an answer, gets none.
    pub fn parse(bytes: &[u8], framing: Framing) -> Option<Self> {
        let header = Header::from_bytes(bytes).ok()?.metadata;
        if header.message_type != MessageType::Query {
            return None;
        }
        let message = Message::from_vec(bytes).ok();
        let edns = message.as_ref().and_then(|message| message.edns.as_ref());
        Some(Self {
            id: header.id,
            op_code: header.op_code,
            wants_recursion: header.recursion_desired,
            has_edns: edns.is_some(),
            has_newer_edns: edns.is_some_and(|edns| edns.version() > 0),
            max_answer_bytes: match framing {
                Framing::Tcp => u16::MAX,
                Framing::Capsules => {
                    edns.map_or(0, |edns| edns.max_payload()).clamp(512, MAX_UDP_ANSWER_BYTES)
                }
            },
            question: match message.as_ref().map(|message| &message.queries[..]) {
                _ if header.op_code != OpCode::Query => Err(ResponseCode::NotImp),
                Some([question]) => Ok(question.clone()),
                _ => Err(ResponseCode::FormErr),
            },
        })
    }

    /// Holds as many records as fit, and says if those are not all the answers.
    pub fn answer(
        &self,
        code: ResponseCode,
        answers: &[Record],
        authority: Option<&Record>,
    ) -> Option<Vec<u8>> {
        let room = usize::from(self.max_answer_bytes) - if self.has_edns { OPT_BYTES } else { 0 };
        let mut bytes = Vec::new();
        let mut encoder = BinEncoder::new(&mut bytes);
        encoder.emit_vec(&[0; HEADER_BYTES]).ok()?;
        let mut owner = None;
        if let Ok(question) = &self.question {
            question.emit(&mut encoder).ok()?;
            owner = Some((&question.name, HEADER_BYTES));
        }
        let (mut records, mut end) = (0, encoder.offset());
        for record in answers.iter().chain(authority) {
            if emit(record, &mut owner, &mut encoder).is_err() || encoder.offset() > room {
                break;
            }
            (records, end) = (records + 1, encoder.offset());
        }
        bytes.truncate(end);
        if self.has_edns {
            // The root, OPT, our size, the code's high bits, version 0, no flags, no options (RFC 6891, 6.1.2).
            let [high, low] = MAX_UDP_ANSWER_BYTES.to_be_bytes();
            bytes.extend([0, 0, 41, high, low, code.high(), 0, 0, 0, 0, 0]);
        }

        let mut metadata = Metadata::new(self.id, MessageType::Response, self.op_code);
        (metadata.recursion_desired, metadata.recursion_available) = (self.wants_recursion, true);
        (metadata.response_code, metadata.truncation) = (code, records < answers.len());
        let counts = HeaderCounts {
            queries: self.question.is_ok().into(),
            answers: records.min(answers.len()) as u16,
            authorities: (records > answers.len()).into(),
            additionals: self.has_edns.into(),
        };
        bytes[..HEADER_BYTES].copy_from_slice(&Header { metadata, counts }.to_bytes().ok()?);
        Some(bytes)
    }
}

/// Points to the last `owner` whenever it can. The library's own encoder stops compressing after 120 names, and a
/// large answer would then no longer fit in the size that it came in.
fn emit<'a>(
    record: &'a Record,
    owner: &mut Option<(&'a WireName, usize)>,
    encoder: &mut BinEncoder<'_>,
) -> Result<(), ProtoError> {
    match *owner {
        Some((name, offset)) if *name == record.name && offset < POINTER_RANGE => {
            encoder.emit_u16(POINTER | offset as u16)?;
        }
        _ => {
            *owner = Some((&record.name, encoder.offset()));
            record.name.emit(encoder)?;
        }
    }
    record.record_type().emit(encoder)?;
    record.dns_class.emit(encoder)?;
    encoder.emit_u32(record.ttl)?;
    let length = encoder.place::<u16>()?;
    record.data.emit(encoder)?;
    let bytes = encoder.len_since_place(&length) as u16;
    length.replace(encoder, bytes)
}
