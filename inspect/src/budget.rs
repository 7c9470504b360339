//! The memory that one sandbox's inspectors may fill with unfinished heads and hellos.

use std::cell::Cell;
use std::rc::Rc;

use crate::limits::{BUDGET_BYTES, UNBUDGETED_BYTES};

/// One for each sandbox.
#[derive(Default)]
pub struct Budget {
    used_bytes: Rc<Cell<usize>>,
}

/// One connection's part of it, which is given back when this is dropped.
pub(crate) struct Share {
    used_bytes: Rc<Cell<usize>>,
    own_bytes: usize,
}

impl Share {
    pub(crate) fn of(budget: &Budget) -> Self {
        Self { used_bytes: Rc::clone(&budget.used_bytes), own_bytes: 0 }
    }

    /// Notes how much the connection keeps now. False if there is no room for that, and then it has no share.
    pub(crate) fn resize(&mut self, kept_bytes: usize) -> bool {
        let others = self.used_bytes.get() - self.own_bytes;
        let wanted = kept_bytes.saturating_sub(UNBUDGETED_BYTES);
        let has_room = others + wanted <= BUDGET_BYTES;
        self.own_bytes = if has_room { wanted } else { 0 };
        self.used_bytes.set(others + self.own_bytes);
        has_room
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.resize(0);
    }
}
