//! The memory that a sandbox's connections share.

use ringway_inspect::Budget;
use ringway_inspect::limits::{BUDGET_BYTES, UNBUDGETED_BYTES};

use crate::hellos::{hello, named, records};
use crate::wire::Wire;

#[test]
fn unfinished_heads_share_a_bound_that_spares_small_ones() {
    const CHARGED_BYTES: usize = 32 << 10;
    let mut head = b"GET / HTTP/1.1\r\nCookie: ".to_vec();
    head.resize(UNBUDGETED_BYTES + CHARGED_BYTES, b'a');
    let budget = Budget::default();
    let start = |new: fn() -> Wire, bytes: &[u8]| {
        let mut wire = new().sharing(&budget);
        wire.client(bytes);
        wire
    };
    let mut wires = Vec::from_iter((0..BUDGET_BYTES / CHARGED_BYTES).map(|_| start(Wire::egress, &head)));
    assert!(!wires.iter().any(Wire::is_cut));

    assert!(start(Wire::identity, &head).is_cut());
    assert!(start(Wire::egress, &records(&hello(&[0; 40_000]), [3, 1], 1 << 14)[..30_000]).is_cut());
    assert_eq!(
        start(Wire::egress, &named("good")[..20]).client(&named("good")[20..]).to_server,
        named("good")
    );

    // Room comes back when a head is finished, and when a connection is dropped.
    wires[0].client("\r\n\r\n");
    wires.pop();
    let later = [(); 3].map(|()| start(Wire::egress, &head));
    assert_eq!(later.each_ref().map(Wire::is_cut), [false, false, true]);
}
