//! The name that an operation carries through the ring.

const GENERATION_BITS: u32 = 28;
const INDEX_BITS: u32 = 20;
const OWNER_BITS: u32 = 13;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The reactor's own: a result that nobody needs.
    Ignored,
    /// The reactor's own: one receive or send of a batch.
    Transfer,
    /// A splice's socket has bytes, an end or an error.
    Readable,
    /// A splice's socket has room, or its dial is over.
    Writable,
    Listener,
    /// A link's peer wants attention.
    Link,
    Doorbell,
    /// A task has been woken, or its socket has changed.
    Task,
}

const KINDS: [Kind; 8] = [
    Kind::Ignored,
    Kind::Transfer,
    Kind::Readable,
    Kind::Writable,
    Kind::Listener,
    Kind::Link,
    Kind::Doorbell,
    Kind::Task,
];

/// Slab slots are reused, so a token names its slot's generation too: a late completion matches nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub kind: Kind,
    /// Which of the thread's relays it concerns.
    pub owner: u16,
    pub index: u32,
    /// From [`Reactor::next_generation`](super::Reactor::next_generation).
    pub generation: u32,
}

impl Token {
    pub const MAX_OWNERS: usize = 1 << OWNER_BITS;
    pub const MAX_INDEXES: usize = 1 << INDEX_BITS;
    pub(super) const MAX_GENERATIONS: u32 = 1 << GENERATION_BITS;

    /// The token of something that a thread has only one of.
    pub const fn only(kind: Kind) -> Self {
        Self { kind, owner: 0, index: 0, generation: 0 }
    }

    pub(super) fn encode(self) -> u64 {
        let high = (self.kind as u64) << OWNER_BITS | u64::from(self.owner);
        (high << INDEX_BITS | u64::from(self.index)) << GENERATION_BITS | u64::from(self.generation)
    }

    pub(super) fn decode(mut word: u64) -> Self {
        let mut take = |bits: u32| {
            let field = word & ((1 << bits) - 1);
            word >>= bits;
            field as u32
        };
        let (generation, index, owner) = (take(GENERATION_BITS), take(INDEX_BITS), take(OWNER_BITS) as u16);
        Self { kind: KINDS[word as usize], owner, index, generation }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_survives_at_its_extremes() {
        for kind in KINDS {
            let least = Token::only(kind);
            for token in [
                least,
                Token { owner: Token::MAX_OWNERS as u16 - 1, ..least },
                Token { index: Token::MAX_INDEXES as u32 - 1, ..least },
                Token { generation: Token::MAX_GENERATIONS - 1, ..least },
            ] {
                assert_eq!(Token::decode(token.encode()), token);
            }
        }
    }
}
