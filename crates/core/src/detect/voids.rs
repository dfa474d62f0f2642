//! Calls that turned out, after a gap, to have been made inside another call.

use rustc_hash::FxHashMap;

use super::{call::Instance, clock::Slot};

/// For each clause and slot, instances that started before this place do not count.
#[derive(Default)]
pub(super) struct Voids(FxHashMap<(usize, Slot), u64>);

impl Voids {
    pub(super) fn add(&mut self, clause: usize, slot: Slot, before: u64) {
        self.0.insert((clause, slot), before);
    }

    pub(super) fn covers(&self, clause: usize, instance: &Instance) -> bool {
        let start = instance.first().start.moment;
        self.0.get(&(clause, start.slot)).is_some_and(|&before| start.position < before)
    }
}
