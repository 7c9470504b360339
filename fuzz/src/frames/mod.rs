//! All that a tunnel's peer can say. The first byte chooses the layer.

mod connection;
mod contents;

use crate::input::Input;

pub fn check(mut input: Input<'_>) {
    let layer = input.below(8);
    let (step, bytes) = input.split_text();
    match layer {
        0 | 1 => connection::check(false, &bytes, step),
        2 | 3 => connection::check(true, &bytes, step),
        4 => contents::check_capsules(&bytes, step),
        5 => contents::check_messages(&bytes, step),
        6 => contents::check_header_block(&bytes),
        _ => contents::check_authority(&bytes),
    }
}
