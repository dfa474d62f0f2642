//! Calls that turned out, after a gap, to have been made inside another call.
//!
//! Only a clause's outermost calls count. An exit whose entry was lost shows that all that the
//! thread did before it was nested, so the instances made of those calls must not be reported.

use rustc_hash::FxHashMap;

use super::{call::Instance, clock::Slot};

#[derive(PartialEq, Eq, Hash)]
struct ClauseInThread {
    clause: usize,
    slot: Slot,
}

/// For each clause and thread, the position before which its calls were nested.
#[derive(Default)]
pub(super) struct NestedCalls(FxHashMap<ClauseInThread, u64>);

impl NestedCalls {
    pub(super) fn add(&mut self, clause: usize, slot: Slot, before: u64) {
        self.0.insert(ClauseInThread { clause, slot }, before);
    }

    /// Whether the instance started with a nested call, and so does not count.
    pub(super) fn covers(&self, clause: usize, instance: &Instance) -> bool {
        let start = instance.first().start.moment;
        let before = self.0.get(&ClauseInThread { clause, slot: start.slot });
        before.is_some_and(|&before| start.position < before)
    }
}
