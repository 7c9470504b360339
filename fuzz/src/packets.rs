//! The host's vsock endpoint, against a guest that sends any packets while the host dials, writes and closes.
//!
//! - Payload reaches only the connection that its header names, unchanged, and never after that has ended.
//! - The host keeps within the guest's credit and its own limit on connections.
//! - A bystander's connection is unharmed.
//! - How the buffers are cut into spans changes nothing.

use std::collections::BTreeMap;

use ringway_vsock::limits::MAX_CONNECTIONS;
use ringway_vsock::packet::{Address, HEADER_BYTES, Header, TYPE_STREAM, op};
use ringway_vsock::{Arrival, Channel, Endpoint, GUEST_CID, Link};

use crate::input::Input;
use crate::rigs::rings::MemoryRings;
use crate::rigs::script::{Script, packet};
use crate::rigs::{GUEST, HOST};

const BUFFER_BYTES: usize = HEADER_BYTES + 64;
const BYSTANDER: u32 = 3000;

/// A connection's addresses, as the guest writes them.
type Ends = [(u64, u32); 2];

fn ends(src: Address, dst: Address) -> Ends {
    [src, dst].map(|address| (address.cid, address.port))
}

#[derive(Default)]
struct Credit {
    buf_alloc: u32,
    fwd_cnt: u32,
    sent: u32,
}

struct Flow {
    channel: Channel,
    ends: Ends,
    has_ended: bool,
}

struct Run {
    script: Script,
    /// The connections that the host knows, and has not closed.
    flows: Vec<Flow>,
    credits: BTreeMap<Ends, Credit>,
    log: Vec<(Vec<Arrival>, Vec<Header>)>,
}

pub fn check(mut input: Input<'_>) {
    let mut cuts = [0; 3].map(|_| input.below(BUFFER_BYTES + 1));
    cuts.sort_unstable();
    let pieces = vec![cuts[0], cuts[1] - cuts[0], cuts[2] - cuts[1], BUFFER_BYTES - cuts[2]];
    let buffers = 1 + input.below(4);
    let [whole, cut] =
        [vec![BUFFER_BYTES], pieces].map(|layout| play(&vec![layout; buffers], Input(input.0)));
    assert_eq!(whole, cut, "the layout of the buffers made a difference");
}

fn play(layouts: &[Vec<usize>], mut input: Input<'_>) -> Vec<(Vec<Arrival>, Vec<Header>)> {
    let [host, guest] = MemoryRings::pair([layouts, layouts]);
    let mut script = Script { host: Endpoint::new(host, HOST, GUEST), guest, received: Vec::new() };
    let bystander = script.accept(BYSTANDER);
    let mut run = Run { script, flows: Vec::new(), credits: BTreeMap::new(), log: Vec::new() };
    while !input.is_empty() {
        let (action, choice) = (input.below(8), usize::from(input.byte()));
        let chosen = choice.checked_rem(run.flows.len());
        match (action, chosen) {
            (0, _) => run.post(input.bytes(choice % (BUFFER_BYTES + 1))),
            (1, _) => run.dial(),
            (2, Some(index)) => _ = run.script.write(run.flows[index].channel, 1 + usize::from(input.byte())),
            (3, Some(index)) if input.byte() & 1 == 0 => run.script.host.end(run.flows[index].channel),
            (3, Some(index)) => run.script.host.close(run.flows.remove(index).channel),
            (4, Some(index)) => run.post(&plausible(run.flows[index].ends, &mut input)),
            _ => run.post(&plausible([(GUEST_CID, choice as u32), (HOST.cid, HOST.port)], &mut input)),
        }
        run.settle(None);
    }
    run.script.received.clear();
    assert_eq!(run.script.send(BYSTANDER, b"unharmed"), [Arrival::Data(bystander)]);
    assert_eq!(run.script.received, b"unharmed");
    assert_eq!(run.script.write(bystander, 5), 5);
    run.log
}

fn plausible(ends: Ends, input: &mut Input<'_>) -> Vec<u8> {
    let [src, dst] = ends.map(|(cid, port)| Address { cid, port });
    let (op, flags) = (input.below(9) as u16, input.byte().into());
    let (len, buf_alloc, fwd_cnt) = (input.word(), input.word(), input.word());
    let header = Header { src, dst, len, flags, buf_alloc, fwd_cnt, ..packet(0, op) };
    let payload_bytes = input.below(BUFFER_BYTES - HEADER_BYTES + 1);
    [&header.encode(), input.bytes(payload_bytes)].concat()
}

impl Run {
    fn dial(&mut self) {
        if let Ok(channel) = self.script.host.connect() {
            let heard = self.settle(None);
            let request = heard.iter().find(|header| header.op == op::REQUEST).expect("no request was sent");
            self.flows.push(Flow { channel, ends: ends(request.dst, request.src), has_ended: false });
        }
    }

    fn post(&mut self, bytes: &[u8]) {
        let parts = bytes.split_first_chunk().map(|(head, payload)| (Header::decode(head), payload));
        if let Some((header, _)) = parts {
            assert_eq!(header.encode(), bytes[..HEADER_BYTES]);
            if header.src.port == BYSTANDER {
                return;
            } else if header.kind == TYPE_STREAM {
                let credit = self.credits.entry(ends(header.src, header.dst)).or_default();
                credit.buf_alloc = header.buf_alloc;
                credit.fwd_cnt = if header.op == op::REQUEST { 0 } else { header.fwd_cnt };
            }
        }
        assert!(self.script.post(&[bytes]), "the host has kept the guest's buffers");
        self.settle(parts);
    }

    /// Runs the host until it has said all that it has to, after the packet `posted`. Returns what that was.
    fn settle(&mut self, posted: Option<(Header, &[u8])>) -> Vec<Header> {
        let (mut arrivals, mut heard) = (Vec::new(), Vec::new());
        loop {
            arrivals.extend(self.script.run());
            match self.script.heard() {
                headers if headers.is_empty() => break,
                headers => heard.extend(headers),
            }
            assert!(heard.len() < 2 * MAX_CONNECTIONS, "the host talks without end");
        }
        heard.iter().for_each(|header| self.on_heard(header));
        arrivals.iter().for_each(|&arrival| self.on_arrival(arrival, posted));
        assert!(self.script.received.is_empty() && self.script.host.connection_count() <= MAX_CONNECTIONS);
        self.log.push((arrivals, heard.clone()));
        heard
    }

    fn on_heard(&mut self, header: &Header) {
        let credit = self.credits.entry(ends(header.dst, header.src)).or_default();
        match header.op {
            op::REQUEST | op::RESPONSE => credit.sent = 0,
            op::RW => {
                let unread = u64::from(credit.sent.wrapping_sub(credit.fwd_cnt)) + u64::from(header.len);
                assert!(unread <= credit.buf_alloc.into(), "the host sent beyond its credit");
                credit.sent += header.len;
            }
            _ => {}
        }
    }

    fn on_arrival(&mut self, arrival: Arrival, posted: Option<(Header, &[u8])>) {
        let (channel, wanted_op) = match arrival {
            Arrival::Room => return,
            Arrival::Closed(channel) => return self.flows.retain(|flow| flow.channel != channel),
            Arrival::Accepted(channel) => (channel, op::REQUEST),
            Arrival::Connected(channel) => (channel, op::RESPONSE),
            Arrival::Data(channel) => (channel, op::RW),
            Arrival::Ended(channel) => (channel, op::SHUTDOWN),
        };
        let (header, payload) = posted.expect("an arrival has no packet");
        assert_eq!((header.op, header.kind, header.src.cid), (wanted_op, TYPE_STREAM, GUEST_CID));
        let named = ends(header.src, header.dst);
        if wanted_op == op::REQUEST {
            assert!(header.dst == HOST && self.flows.iter().all(|flow| flow.ends != named));
            return self.flows.push(Flow { channel, ends: named, has_ended: false });
        }
        let flow = self.flows.iter_mut().find(|flow| flow.channel == channel).expect("the channel is closed");
        assert!(flow.ends == named && !flow.has_ended, "{arrival:?} for {header:?}");
        flow.has_ended = wanted_op == op::SHUTDOWN;
        if wanted_op == op::RW {
            assert_eq!(std::mem::take(&mut self.script.received), payload[..header.len as usize]);
        }
    }
}
