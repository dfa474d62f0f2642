//! Violations held back after a gap that hid which calls each thread was inside.
//!
//! The calls that seem to violate a contract may be a library's own, made inside a call whose entry
//! was lost. That shows only when the outer call exits. Live recordings restate the enclosing
//! calls after each gap, and never come here.

use std::collections::VecDeque;

use super::{Instance, Violation, table::Weigh};
use crate::trace::Tid;

const MAX_HELD: usize = 4096;

#[derive(Default)]
pub(super) struct Provisional {
    held: VecDeque<Violation>,
    /// The place of the last such gap.
    since: Option<u64>,
}

impl Weigh for Provisional {
    fn weight(&self) -> usize {
        let each = self.held.iter().map(|held| {
            size_of::<Violation>() + held.target.bytes() + held.spoiler().map_or(0, Instance::bytes)
        });
        each.sum()
    }
}

impl Provisional {
    /// Violations are held back from here on.
    pub(super) fn begin(&mut self, position: u64) {
        self.since = Some(position);
    }

    pub(super) fn since(&self) -> Option<u64> {
        self.since
    }

    /// Takes the violations from `first` on, and leaves the oldest there if too many are held.
    #[cold]
    pub(super) fn hold(&mut self, violations: &mut Vec<Violation>, first: usize) {
        self.held.extend(violations.drain(first..));
        violations.extend(self.held.drain(..self.held.len().saturating_sub(MAX_HELD)));
    }

    /// Drops the clause's violations in which the thread's side began at `since` or later.
    pub(super) fn retract(&mut self, clause: usize, tid: Tid, since: u64) {
        let was_inside = |instance: &Instance| {
            instance.first().thread.tid == tid && instance.first().position() >= since
        };
        self.held.retain(|held| {
            held.clause != clause
                || !was_inside(&held.target) && !held.spoiler().is_some_and(was_inside)
        });
    }

    pub(super) fn release(&mut self, violations: &mut Vec<Violation>) {
        violations.extend(self.held.drain(..));
    }
}
