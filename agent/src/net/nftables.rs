//! Spells nftables rules as netlink messages.
//!
//! The attributes' numbers are those of `linux/netfilter/nf_tables.h`. Their values are big-endian.

use crate::netlink::{attributes, message};

const NESTED: u16 = libc::NLA_F_NESTED as u16;

/// Each step of a rule loads this register, and then tests it.
const REGISTER: [u8; 4] = number(libc::NFT_REG_1);

const fn number(value: i32) -> [u8; 4] {
    value.to_be_bytes()
}

fn text(name: &str) -> Vec<u8> {
    [name.as_bytes(), &[0]].concat()
}

/// `struct nfgenmsg`, and then `rest`.
pub(super) fn body(family: i32, resource: u16, rest: &[u8]) -> Vec<u8> {
    [&[family as u8, 0], &resource.to_be_bytes(), rest].concat()
}

/// What a rule can look at.
#[derive(Clone, Copy)]
pub(super) enum Field {
    /// One of the `NFT_META_` keys. Its value is in this machine's byte order.
    Meta(i32),
    /// The bytes at this offset of the IP header.
    Network(i32),
    /// Likewise, of the TCP or UDP header.
    Transport(i32),
    /// Of the socket that would get the packet. If there is none, the rule does not match.
    SocketIsTransparent,
}

/// A list of expressions.
#[derive(Clone, Default)]
pub(super) struct Rule(Vec<u8>);

impl Rule {
    fn step(mut self, name: &str, data: &[(u16, &[u8])]) -> Self {
        let expression = attributes(&[(1, &text(name)), (NESTED | 2, &attributes(data))]);
        self.0.extend(attributes(&[(NESTED | 1, &expression)]));
        self
    }

    fn load(self, field: Field, bytes: usize) -> Self {
        let (base, offset) = match field {
            Field::Meta(key) => return self.step("meta", &[(1, &REGISTER), (2, &number(key))]),
            Field::SocketIsTransparent => return self.step("socket", &[(1, &number(0)), (2, &REGISTER)]),
            Field::Network(offset) => (libc::NFT_PAYLOAD_NETWORK_HEADER, offset),
            Field::Transport(offset) => (libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset),
        };
        let (base, offset, bytes) = (number(base), number(offset), number(bytes as i32));
        self.step("payload", &[(1, &REGISTER), (2, &base), (3, &offset), (4, &bytes)])
    }

    fn compare(self, operator: i32, value: &[u8]) -> Self {
        self.step("cmp", &[(1, &REGISTER), (2, &number(operator)), (NESTED | 3, &attributes(&[(1, value)]))])
    }

    fn set(self, register: i32, data: (u16, &[u8])) -> Self {
        self.step("immediate", &[(1, &number(register)), (NESTED | 2, &attributes(&[data]))])
    }

    pub fn when(self, field: Field, value: &[u8]) -> Self {
        self.load(field, value.len()).compare(libc::NFT_CMP_EQ, value)
    }

    pub fn unless(self, field: Field, value: &[u8]) -> Self {
        self.load(field, value.len()).compare(libc::NFT_CMP_NEQ, value)
    }

    /// Of the bits of `mask` in one byte, just those of `value` are set.
    pub fn when_bits(self, field: Field, mask: u8, value: u8) -> Self {
        let [mask, xor] = [mask, 0].map(|byte| attributes(&[(1, &[byte])]));
        let data: [(_, &[u8]); _] =
            [(1, &REGISTER), (2, &REGISTER), (3, &number(1)), (NESTED | 4, &mask), (NESTED | 5, &xor)];
        self.load(field, 1).step("bitwise", &data).compare(libc::NFT_CMP_EQ, &[value])
    }

    /// Sends a copy to whoever has bound this nflog group.
    pub fn log(self, group: u16) -> Self {
        self.step("log", &[(1, &group.to_be_bytes())])
    }

    /// Gives the packet to its transparent connection, or else to the transparent socket at this address.
    pub fn tproxy(self, family: u8, address: &[u8], port: u16) -> Self {
        self.set(libc::NFT_REG_1, (1, address))
            .set(libc::NFT_REG_2, (1, &port.to_be_bytes()))
            .step("tproxy", &[(1, &number(family.into())), (2, &REGISTER), (3, &number(libc::NFT_REG_2))])
    }

    fn verdict(self, verdict: &[(u16, &[u8])]) -> Self {
        self.set(libc::NFT_REG_VERDICT, (NESTED | 2, &attributes(verdict)))
    }

    pub fn accept(self) -> Self {
        self.verdict(&[(1, &number(libc::NF_ACCEPT))])
    }

    pub fn drop(self) -> Self {
        self.verdict(&[(1, &number(libc::NF_DROP))])
    }

    pub fn goto(self, chain: &str) -> Self {
        self.verdict(&[(1, &number(libc::NFT_GOTO)), (2, &text(chain))])
    }
}

/// Changes to one `inet` table, of which the kernel makes all or none.
pub(super) struct Transaction {
    table: Vec<u8>,
    messages: Vec<u8>,
}

impl Transaction {
    pub fn new(table: &str) -> Self {
        Self { table: text(table), messages: bracket(libc::NFNL_MSG_BATCH_BEGIN) }
    }

    fn push(&mut self, kind: i32, flags: i32, list: &[(u16, &[u8])]) {
        // Every kind of message has the table's name as its attribute 1.
        let rest = [attributes(&[(1, &self.table)]), attributes(list)].concat();
        let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
        self.messages.extend(message(kind, flags, &body(libc::NFPROTO_INET, 0, &rest)));
    }

    pub fn delete_table(&mut self) {
        self.push(libc::NFT_MSG_DELTABLE, 0, &[]);
    }

    /// It must not exist.
    pub fn add_table(&mut self) {
        self.push(libc::NFT_MSG_NEWTABLE, libc::NLM_F_CREATE | libc::NLM_F_EXCL, &[]);
    }

    /// Add a chain before any rule that leads to it.
    pub fn add_chain(&mut self, name: &str, rules: &[Rule]) {
        self.push(libc::NFT_MSG_NEWCHAIN, libc::NLM_F_CREATE, &[(3, &text(name))]);
        self.add_rules(name, rules);
    }

    /// The chain where packets enter. It accepts those that no rule decides.
    pub fn add_prerouting(&mut self, rules: &[Rule]) {
        let name = "prerouting";
        let hook =
            attributes(&[(1, &number(libc::NF_INET_PRE_ROUTING)), (2, &number(libc::NF_IP_PRI_MANGLE))]);
        let list: [(_, &[u8]); _] = [(3, &text(name)), (NESTED | 4, &hook), (7, &text("filter"))];
        self.push(libc::NFT_MSG_NEWCHAIN, libc::NLM_F_CREATE, &list);
        self.add_rules(name, rules);
    }

    fn add_rules(&mut self, chain: &str, rules: &[Rule]) {
        for Rule(expressions) in rules {
            let flags = libc::NLM_F_CREATE | libc::NLM_F_APPEND;
            self.push(libc::NFT_MSG_NEWRULE, flags, &[(2, &text(chain)), (NESTED | 4, expressions)]);
        }
    }

    pub fn finish(self) -> Vec<u8> {
        [self.messages, bracket(libc::NFNL_MSG_BATCH_END)].concat()
    }
}

fn bracket(kind: i32) -> Vec<u8> {
    message(kind as u16, 0, &body(libc::AF_UNSPEC, libc::NFNL_SUBSYS_NFTABLES as u16, &[]))
}
