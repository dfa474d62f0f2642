//! When each thread last made each call, for patterns whose calls bind different variables.
//!
//! In `a(X) b(Y) c(X, Y)`, whether a `b(3)` broke the stretch since `a(1)` is only known once `Y`
//! turns out to be 3. So calls are noted by key, and a run looks back when it binds a variable.

use smallvec::SmallVec;

use super::{
    call::{Instance, Key},
    table::{Table, Weigh},
};

const DEPTH: usize = 16;

struct Calls {
    /// In ascending order.
    positions: SmallVec<[u64; 2]>,
    /// Calls up to here may be missing.
    forgotten_until: u64,
}

impl Weigh for Calls {
    fn weight(&self) -> usize {
        size_of_val(&*self.positions)
    }
}

#[derive(Default)]
pub(super) struct History {
    calls: Table<Key, Calls>,
    forgotten_until: u64,
    /// Questions that could not be answered.
    doubts: u64,
}

impl Weigh for History {
    fn weight(&self) -> usize {
        self.calls.bytes()
    }
}

impl History {
    pub(super) fn note(&mut self, key: Key, position: u64) {
        let calls = self.calls.entry(key, || Calls {
            positions: SmallVec::new(),
            forgotten_until: self.forgotten_until,
        });
        let is_full = calls.positions.len() == DEPTH;
        if is_full {
            calls.forgotten_until = calls.forgotten_until.max(calls.positions.remove(0));
        }
        debug_assert!(calls.positions.last().is_none_or(|&last| last <= position));
        calls.positions.push(position);
        self.calls.charge(if is_full { 0 } else { size_of::<u64>() });
    }

    /// Whether every call under `key` from `from` to `to` is certainly one of the instance's own.
    pub(super) fn has_only(&mut self, key: &Key, instance: &Instance, from: u64, to: u64) -> bool {
        let (positions, forgotten_until) = match self.calls.peek(key) {
            Some(calls) => (&calls.positions[..], calls.forgotten_until),
            None => (&[][..], self.forgotten_until),
        };
        let mut between = positions.iter().filter(|position| (from..=to).contains(position));
        let none_known =
            between.all(|&position| instance.calls.iter().any(|own| own.position() == position));
        let is_complete = forgotten_until < from;
        self.doubts += u64::from(none_known && !is_complete);
        none_known && is_complete
    }

    /// The number of questions that could not be answered since this was last called.
    pub(super) fn take_doubts(&mut self) -> u64 {
        std::mem::take(&mut self.doubts)
    }

    /// For patterns that have no run left to ask about these calls.
    pub(super) fn remove_where(&mut self, is_meant: impl Fn(&Key) -> bool) {
        self.calls.remove_where(is_meant);
    }

    pub(super) fn trim(&mut self, budget: usize) -> u64 {
        self.calls.trim(budget, |calls| {
            self.forgotten_until =
                self.forgotten_until.max(calls.positions.last().copied().unwrap_or(0));
        })
    }
}
